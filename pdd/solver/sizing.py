"""Refuses a run that cannot fit in memory, before its mesh is made."""

from pdd._memory import memory_per_rank
from pdd._parallel import Communicator
from pdd.deck.model import Model
from pdd.mesh.build import Admission

# Bytes per node: of a mesh that one rank holds whole, and of a four-field solve with its guides, by dimension.
_WHOLE_MESH, _SOLVE = 1050, (4000, 8000, 9000)


def admission(model: Model, comm: Communicator) -> Admission:
    """Collective. The function that it returns is not."""
    share, machine = memory_per_rank(comm), memory_per_rank(comm, shared=False)

    def admit(nodes: float, dimension: int, is_whole: bool) -> None:
        is_passive = not model.semiconducting().any()
        per_node = _SOLVE[dimension - 1] * (0.3 if is_passive else 1 if model.physics.self_heating else 0.65)
        for needed, free, what, remedy in (
            (nodes * per_node / comm.size, share, "on each rank", "more machines"),
            (nodes * _WHOLE_MESH * is_whole, machine, "on the first rank, to set the mesh up", "a larger machine"),
        ):
            if needed > free:
                estimate = f"about {needed / 1e9:.3g} GB of memory {what}, and {free / 1e9:.3g} GB are free"
                raise model.source.error(
                    ("mesh",), f"{nodes:,.0f} nodes need {estimate}; use {remedy}, or a coarser mesh"
                )

    return admit

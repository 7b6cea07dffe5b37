"""Refuses a run that cannot fit in memory, before its mesh is made."""

from pdd._memory import memory_per_rank
from pdd._parallel import Communicator
from pdd.deck.model import Model
from pdd.mesh.build import Admission, Size

# Bytes per node: of a mesh that one rank holds whole, and of a four-field solve with its guides, by dimension.
_WHOLE_MESH, _SOLVE = 1050, (4000, 7500, 8000)
_PASSIVE, _ISOTHERMAL = 0.3, 0.65  # of that, for a node with no carriers, and for one with no temperature


def admission(model: Model, comm: Communicator) -> Admission:
    """Collective. The function that it returns is not."""
    share, machine = memory_per_rank(comm), memory_per_rank(comm, shared=False)

    def admit(size: Size) -> None:
        nodes, dimension, is_whole, active = size
        with_carriers = 1 if model.physics.self_heating else _ISOTHERMAL
        per_node = _SOLVE[dimension - 1] * (active * with_carriers + (1 - active) * _PASSIVE)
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

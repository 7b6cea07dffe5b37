"""A deck's device as a discrete system."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from pdd._parallel import together, total
from pdd.assembly.assembler import Assembler
from pdd.assembly.blocks import Block
from pdd.assembly.section import Section
from pdd.assembly.term import Term
from pdd.assembly.unknowns import Unknowns
from pdd.deck.model import Model
from pdd.equations.applications import applications
from pdd.equations.connections import Connections
from pdd.equations.layout import Layout
from pdd.equations.ledger import Application
from pdd.equations.state import FERMI, HOLES, TEMPERATURE
from pdd.mesh.distribution.plex import DistributedMesh

if TYPE_CHECKING:
    from pdd.assembly.network import Network


def _network(model: Model) -> "Network | None":
    if not model.wiring.elements:
        return None
    from pdd.assembly.network import Network  # scipy's import would be a tenth of a small run

    return Network(model)


class Device:
    def __init__(
        self, model: Model, mesh: DistributedMesh, extra: Iterable[Application] = (), like: "Device | None" = None
    ) -> None:
        """A device that is `like` another shares its unknowns, has no Jacobian, and needs no closing."""
        self._is_whole = like is None
        self.model, self.mesh, self.comm = model, mesh, mesh.comm
        self.layout = layout = Layout(model, mesh.local)
        self.network = network = _network(model)
        lumped = network.size - len(network.ports) if network else 0
        unknowns = like.unknowns if like else Unknowns(mesh, layout.node, layout.label, lumped)
        self.unknowns: Unknowns = unknowns
        self.section: Section = like.section if like else Section(mesh, unknowns, layout.node)
        self.voltage_dofs = unknowns.dofs[layout.terminals[: len(model.contacts)], FERMI]
        self.face_dofs = unknowns.dofs[layout.terminals, TEMPERATURE]
        # What an analysis sets: the sources too, and the far end of a contact's thermal network in place of its face.
        self.driven_dofs, self.sink_dofs = self.voltage_dofs, self.face_dofs.copy()
        if network:
            ports = [(self.face_dofs if is_heat else self.voltage_dofs)[k] for k, is_heat in network.ports]
            network.dofs[:] = np.insert(unknowns.lumped, network.own, ports)
            self.driven_dofs = np.r_[self.voltage_dofs, network.dofs[network.driven]]
            self.sink_dofs[[k for k, is_heat in network.ports if is_heat]] = network.dofs[network.equations :]
        # A rate is shift[0]·(amount - past), and so 0 in a steady state. The other two are set by `harmonic`.
        self.shift = np.zeros(3)
        self._solution = np.zeros(unknowns.size)
        self._row = np.zeros(len(layout.medium), np.int32)
        self.factors = self.factors_at(0.0)  # on each generation, and on the floating conductors' charges
        connections = Connections(layout, self.comm)
        self.floating_regions = connections.floating_regions()
        with together(self.comm):
            self.blocks = [self._block(k) for k in range(len(layout.media))]
            self.terms = [
                term
                for application in chain(applications(layout, connections), extra)
                for _, term in self.terms_of(application)
            ]
        self.semiconductors = [block for block in self.blocks if HOLES in block.medium.fields]
        self.storage_terms = [term for term in self.terms if term.stores]
        self.trap_terms = [term for term in self.storage_terms if term.stores[0].kind == "trap"]
        self.assembler = Assembler(unknowns, self._solution, self.blocks, self.terms, self.shift)
        if self._is_whole:
            self.assembler.add_jacobian(model.is_time_dependent)

    def has_unknowns_of(self, other: "Device") -> bool:
        own = self.mesh.local.owned_sites
        pairs = ((self.layout.label, other.layout.label), (self.layout.node < 0, other.layout.node < 0))
        return all(np.array_equal(ours[:own], theirs[:own]) for ours, theirs in pairs)

    def factors_at(self, time: float) -> np.ndarray:
        return np.array([*(entry.factor(time) for entry in self.model.generation), 1.0])

    def totals(self) -> dict[str, float]:
        """Collective. The powers that enter and leave as radiation, for the solution that is loaded."""
        names = ["P_absorbed"] * bool(self.model.generation) + ["P_light"] * (
            self.model.physics.light_escape is not None
        )
        sums = dict.fromkeys(names, 0.0)
        for term in (term for term in self.terms if term.ledger.totals and not term.stores):
            for name, values in term.totals().items():
                sums[name] += values[: term.counted].sum()
        return dict(zip(sums, total(self.comm, list(sums.values())).tolist(), strict=True)) if sums else {}

    def stored_power(self) -> np.ndarray:
        """Collective. In a time step, what goes into heat capacities, carriers and fields; and the sum of the sizes."""
        parts = [term.totals().get("stored", np.zeros(0))[: term.counted] for term in self.storage_terms]
        return total(self.comm, [sum(part.sum() for part in parts), sum(np.abs(part).sum() for part in parts)])

    def _block(self, medium: int) -> Block:
        layout = self.layout
        sites = np.flatnonzero(layout.medium == medium)
        self._row[sites] = np.arange(len(sites))
        values = {name: values[sites] for name, values in layout.site_values.items()}
        return Block(
            layout.media[medium], self.model, sites, self.unknowns.dofs[sites], values, self._solution, self._is_whole
        )

    def terms_of(self, application: Application, is_anywhere: bool = False) -> Iterator[tuple[np.ndarray, Term]]:
        """One for each combination of media, and its elements: as a rule, those that touch this rank's nodes."""
        elements = np.stack(np.broadcast_arrays(*application.sites), axis=1)
        node = self.layout.site_node[elements[:, :2]]
        owned = (node >= 0) & ((node < self.mesh.local.owned) | is_anywhere)
        media = self.layout.medium[elements[:, :3]]
        kind = media @ len(self.blocks) ** np.arange(media.shape[1])
        for value in np.unique(kind[owned.any(axis=1)]):
            counted = np.flatnonzero((kind == value) & owned[:, 0])
            chosen = np.r_[counted, np.flatnonzero((kind == value) & ~owned[:, 0] & owned[:, -1])]
            blocks = [self.blocks[k] for k in self.layout.medium[elements[chosen[0]]]]
            data = {
                name: np.ascontiguousarray(array[chosen] if np.ndim(array) else np.full(len(chosen), array), float)
                for name, array in application.data.items()
            }
            yield (
                chosen,
                Term(
                    application.formula,
                    blocks,
                    self._row[elements[chosen]],
                    len(counted),
                    data,
                    self.shift,
                    self.factors,
                ),
            )

    @contextmanager
    def harmonic(self, angular_frequency: float, with_real_part: bool) -> Iterator[None]:
        """Within, the storage terms' derivatives about the loaded steady state are their imaginary part at this ω.

        Traps that lag have a real part too, which may be added to it.
        """
        for term in self.storage_terms:
            for k, amount in term.amounts().items():
                term.stores[k].past[:] = amount
        self.shift[:] = angular_frequency, 1, with_real_part
        try:
            yield
        finally:
            self.shift[:] = 0

    def close(self) -> None:
        self.assembler.close()
        self.unknowns.close()
        self.section.close()
        self.mesh.close()

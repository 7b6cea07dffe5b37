"""A deck's device as a discrete system: which formula applies to which sites."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pdd._parallel import together
from pdd.deck.model import Model
from pdd.mesh.distribution import DistributedMesh
from pdd.system import bulk, surfaces
from pdd.system.assembler import Assembler
from pdd.system.blocks import Block
from pdd.system.layout import Layout
from pdd.system.state import FERMI, HOLES, POTENTIAL, TEMPERATURE
from pdd.system.term import Term
from pdd.system.unknowns import Unknowns


class Device:
    def __init__(self, model: Model, mesh: DistributedMesh) -> None:
        self.model, self.mesh, self.comm = model, mesh, mesh.comm
        self.layout = layout = Layout(model, mesh.local)
        self.unknowns = unknowns = Unknowns(mesh, layout.node, layout.label)
        self.voltage_dofs, self.sink_dofs = unknowns.dofs[layout.terminals][:, [FERMI, TEMPERATURE]].T
        self._solution = np.zeros(unknowns.size)
        self._row = np.zeros(len(layout.medium), np.int32)
        self.terms: list[Term] = []
        with together(self.comm):
            self.blocks = [self._block(k) for k in range(len(layout.media))]
            self._add_bulk()
            self._add_contacts()
        self.semiconductors = [block for block in self.blocks if HOLES in block.medium.fields]
        self.assembler = Assembler(unknowns, self._solution, self.blocks, self.terms)

    def _block(self, medium: int) -> Block:
        layout = self.layout
        sites = np.flatnonzero(layout.medium == medium)
        self._row[sites] = np.arange(len(sites))
        values = {name: values[sites] for name, values in layout.site_values.items()}
        return Block(layout.media[medium], self.model.physics, sites, self.unknowns.dofs[sites], values, self._solution)

    def add(self, formula: Callable[..., None], *sites: np.ndarray | int, **data: np.ndarray | float) -> list[Term]:
        """Apply a formula to elements, given by one array of sites for each of the formula's states."""
        elements = np.stack(np.broadcast_arrays(*sites), axis=1)
        node = self.layout.site_node[elements[:, :2]]
        owned = (node >= 0) & (node < self.mesh.local.owned)
        medium = self.layout.medium[elements[:, :2]]
        kind = np.where(owned.any(axis=1), medium[:, 0] * len(self.blocks) + medium[:, -1], -1)
        terms = []
        for value in np.flatnonzero(np.bincount(kind + 1)[1:]):
            counted = np.flatnonzero((kind == value) & owned[:, 0])
            chosen = np.r_[counted, np.flatnonzero((kind == value) & ~owned[:, 0])]
            blocks = [self.blocks[k] for k in self.layout.medium[elements[chosen[0]]]]
            arrays = {
                name: np.ascontiguousarray(array[chosen] if np.ndim(array) else np.full(len(chosen), array), float)
                for name, array in data.items()
            }
            terms.append(Term(formula, blocks, self._row[elements[chosen]], len(counted), arrays))
        self.terms += terms
        return terms

    def _add_bulk(self) -> None:
        mesh = self.mesh.local
        self.add(bulk.semiconductor_site, np.flatnonzero(self.layout.has[:, HOLES]))
        open_ = mesh.coupling != 0
        formula = partial(bulk.edge, self.model.physics)
        self.edge_terms = self.add(formula, *mesh.edges[open_].T, coupling=mesh.coupling[open_])

    def _add_contacts(self) -> None:
        layout = self.layout
        self.electrodes: list[np.ndarray] = []  # for each contact, the sites whose potential it sets
        for contact, surface, terminal in zip(
            self.model.contacts.values(), self.mesh.local.contacts, layout.terminals, strict=True
        ):
            touched = surface.sites[:, 0]
            sites = layout.one_per_node(layout.sites_at(touched))
            sites = sites[layout.has[sites, POTENTIAL] & contact.is_electrical]
            neutral = layout.has[sites, HOLES] & (contact.type == "ohmic")
            self.add(surfaces.neutrality, sites[neutral], net_doping=layout.net_doping(sites[neutral]))
            if contact.work_function is not None:
                self.add(surfaces.electrode, sites[~neutral], terminal, work_function=contact.work_function)
            self.electrodes.append(sites if contact.work_function is not None else sites[neutral])
            if self.model.physics.self_heating and contact.is_heat_sink and contact.thermal_resistance:
                self.add(surfaces.thermal_boundary, touched, terminal, conductance=surface.area / contact.thermal_resistance)

    def close(self) -> None:
        self.assembler.close()
        self.unknowns.close()
        self.mesh.close()

"""Which fields each site has, and which sites share them."""

import numpy as np

from pdd.deck.model import Model
from pdd.mesh.voronoi import VoronoiMesh
from pdd.system.state import CARRIERS, FERMI, FIELDS, HOLES, POTENTIAL, TEMPERATURE, Medium
from pdd.system.unknowns import ABSENT

_ELECTRICAL = {"semiconductor": (POTENTIAL, *CARRIERS), "insulator": (POTENTIAL,), "metal": (FERMI,)}


class Layout:
    """Arrays by site: the mesh's sites, then a terminal for each contact."""

    def __init__(self, model: Model, mesh: VoronoiMesh) -> None:
        self.model, self.mesh = model, mesh
        heat = (TEMPERATURE,) if model.physics.self_heating else ()
        by_region = []
        for region in model.regions.values():
            material = model.material(region.material)
            composition = None if region.grading else model.composition(region) or 0.0
            by_region.append(Medium(material, _ELECTRICAL[material.kind] + heat, composition))
        by_region.append(Medium(None, (FERMI, *heat), 0.0))
        self.media = [medium for k, medium in enumerate(by_region) if medium not in by_region[:k]]

        count = len(model.contacts)
        self.terminals = len(mesh.site_node) + np.arange(count)
        self.site_node = np.r_[mesh.site_node, np.full(count, -1, np.int32)]
        self.medium = np.array([self.media.index(m) for m in by_region])[np.r_[mesh.site_region, [-1] * count]]
        self.has = np.array([[f in medium.fields for f in range(len(FIELDS))] for medium in self.media])[self.medium]
        self.node = np.repeat(self.site_node[:, None], len(FIELDS), axis=1)
        self.label = np.where(self.has, np.arange(len(FIELDS)), ABSENT)
        self.label[self.terminals] += self.has[self.terminals] * len(FIELDS) * np.arange(count)[:, None]

        conducting = self.sum_by_node(self.has[:, FERMI]) > 1
        for k, contact in enumerate(model.contacts.values()):
            sites = self.sites_at(mesh.contacts[k].sites[:, 0])
            if contact.type == "ohmic":
                for field in CARRIERS:
                    self._join(sites, field, self.terminals[k], FERMI)
                conducting[sites] = True
            if heat and contact.thermal_resistance == 0:
                self._join(sites, TEMPERATURE, self.terminals[k], TEMPERATURE)
        self.site_values = {name: np.r_[values, np.zeros(count)] for name, values in mesh.site_values.items()}
        self.site_values["is_junction"] = conducting.astype(float)

    def _join(self, sites: np.ndarray, field: int, terminal: int, terminal_field: int) -> None:
        sites = sites[self.has[sites, field]]
        self.node[sites, field], self.label[sites, field] = -1, self.label[terminal, terminal_field]

    def unknown_count(self) -> int:
        """The number of fields at this rank's nodes, counting those that a contact holds."""
        count = self.mesh.owned_sites
        return sum(len(np.unique(self.site_node[:count][has])) for has in self.has[:count].T)

    def sites_at(self, sites: np.ndarray) -> np.ndarray:
        """All sites at the nodes of these."""
        marked = np.zeros(len(self.mesh.points), bool)
        marked[self.site_node[sites]] = True
        return np.flatnonzero(marked[self.mesh.site_node])

    def sum_by_node(self, values: np.ndarray) -> np.ndarray:
        """For each site, the sum over all sites at its node."""
        return np.bincount(self.site_node + 1, values)[self.site_node + 1]

    def one_per_node(self, sites: np.ndarray) -> np.ndarray:
        """At each node a semiconductor's site if there is one, and of those the largest."""
        volume = self.site_values["volume"][sites].astype(np.float32)  # so that rounding breaks no tie
        sites = sites[np.lexsort((-volume, ~self.has[sites, HOLES], self.site_node[sites]))]
        return sites[np.unique(self.site_node[sites], return_index=True)[1]]

    def net_doping(self, sites: np.ndarray) -> np.ndarray:
        """Averaged over the sites of the same medium at each one's node."""
        values, near = self.site_values, self.sites_at(sites)
        keys = self.site_node.astype(np.int64) * len(self.media) + self.medium
        unique, group = np.unique(keys[near], return_inverse=True)
        volume, net = values["volume"][near], values["donors"][near] - values["acceptors"][near]
        return (np.bincount(group, volume * net) / np.bincount(group, volume))[np.searchsorted(unique, keys[sites])]

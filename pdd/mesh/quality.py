"""Whether the mesh resolves the device's junctions."""

from collections.abc import Iterator

import numpy as np

from pdd.deck.model import Model
from pdd.mesh.cells import CellMesh
from pdd.mesh.voronoi import VoronoiMesh
from pdd.physics.constants import CHARGE, MICRON, VACUUM_PERMITTIVITY


def unresolved_junctions(model: Model, cells: CellMesh, mesh: VoronoiMesh) -> Iterator[str]:
    """Edges across a p-n junction that are longer than what 1 V would deplete on its lighter side."""
    values = mesh.site_values
    by_site = values["donors"] - values["acceptors"]
    net = mesh.node_mean(by_site)
    nodes = mesh.site_node[mesh.edges]
    # A node on an abrupt junction may be exactly compensated.
    across = np.flatnonzero((np.sign(net)[nodes[:, 0]] != np.sign(net)[nodes[:, 1]]) & (mesh.coupling > 0))
    across = across[model.semiconducting()[mesh.site_region[mesh.edges[across, 0]]]]
    doping = np.abs(net[nodes[across]])
    is_compensated = (doping == 0) & ((values["donors"] + values["acceptors"])[mesh.edges[across]] > 0)
    is_compensated |= (doping == 0) & (by_site[mesh.edges[across]] != 0)
    lighter = np.where(is_compensated.any(axis=1), doping.max(axis=1), doping.min(axis=1))
    width = np.sqrt(2 * 12 * VACUUM_PERMITTIVITY / (CHARGE * (lighter + 1)))
    ends = mesh.points[nodes[across]]
    length = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    if (coarse := length > width).any():
        k = (length / width).argmax()
        yield (
            f"the mesh does not resolve a p-n junction on {coarse.sum():,} edge(s): "
            f"at {cells.place(ends[k].mean(axis=0) / MICRON)} an edge is {length[k] / MICRON:.2g} um long "
            f"and the depletion layer about {width[k] / MICRON:.2g} um; refine there"
        )

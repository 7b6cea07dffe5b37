"""From a deck to the whole mesh of its device, on one rank."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdd.deck.device import AXES
from pdd.deck.model import Model
from pdd.deck.source import Key, Problem
from pdd.mesh.cells import CellMesh
from pdd.mesh.contacts import extent, find_contacts
from pdd.mesh.geometry import Geometry
from pdd.mesh.grid import grid_size, make_grid
from pdd.mesh.profiles import site_profiles
from pdd.mesh.voronoi import Surface, VoronoiMesh
from pdd.physics.constants import MICRON

MAX_NODES = 50_000_000


@dataclass
class DeviceMesh:
    cells: CellMesh
    voronoi: VoronoiMesh
    warnings: list[str]


def build_mesh(model: Model) -> DeviceMesh:
    warnings: list[str] = []
    if (nodes := grid_size(model)) > MAX_NODES:
        problem = f"the grid has {float(nodes):.3g} nodes, and the limit is {MAX_NODES:,}; use larger spacings"
        raise model.source.error(("mesh",), problem)
    cells = make_grid(model)
    model.source.refuse(_missing_axes(model, cells.dimension))
    cells = _with_regions(model, cells)
    geometry = Geometry(cells, False)
    contacts = find_contacts(model, geometry)
    between = [(f.nodes[f.regions[:, 1] >= 0], f.regions[f.regions[:, 1] >= 0]) for f in cells.facets]

    # Each dimension that is not simulated is 1 µm long, so in µm the measures are already those of the device.
    factor = model.mesh.area_factor

    def in_cm(surface: Surface) -> Surface:
        return Surface(surface.sites, surface.area * factor * MICRON**2)

    voronoi = VoronoiMesh(
        cells.points * MICRON,
        np.arange(len(cells.points)),
        len(cells.points),
        geometry.site_node,
        geometry.site_region,
        np.arange(len(geometry.site_node)),
        {"volume": geometry.volume * factor * MICRON**3} | site_profiles(model, geometry, warnings),
        geometry.edges,
        geometry.coupling * factor * MICRON,
        [in_cm(contact) for contact in contacts],
        in_cm(geometry.surface(between, 2)),
    )
    return DeviceMesh(cells, voronoi, warnings)


def _missing_axes(model: Model, dimension: int) -> Iterator[Problem]:
    tables: list[tuple[Key, object]] = [(("doping", k), entry) for k, entry in enumerate(model.doping)]
    tables += [(("regions", name), region) for name, region in model.regions.items()]
    tables += [(("contacts", name), contact) for name, contact in model.contacts.items()]
    for key, table in tables:
        for part in ("box", "grading"):
            for axis in AXES[dimension:]:
                if getattr(getattr(table, part, None), axis, None):
                    yield (*key, part, axis), f"the mesh is {dimension}D and has no axis {axis}; remove it"


def _with_regions(model: Model, mesh: CellMesh) -> CellMesh:
    for cells in mesh.cells:
        centres = sum(mesh.points[corner] for corner in cells.nodes.T) / cells.nodes.shape[1]
        for k, region in enumerate(model.regions.values()):
            cells.region[mesh.inside(centres, region.box) if region.box else slice(None)] = k
    present = set(np.concatenate([np.unique(cells.region) for cells in mesh.cells]))
    problem = f"has no cells: it lies outside the mesh ({extent(mesh)}), or later regions cover it"
    model.source.refuse((("regions", name), problem) for k, name in enumerate(model.regions) if k not in present)
    return mesh.without_void()

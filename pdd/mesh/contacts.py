"""Finds the contacts on a mesh."""

from collections.abc import Iterator

import numpy as np

from pdd.deck.device import AXES
from pdd.deck.model import Model
from pdd.deck.source import Problem
from pdd.mesh.cells import CellMesh, Facets
from pdd.mesh.geometry import Geometry
from pdd.mesh.voronoi import Surface


def extent(mesh: CellMesh) -> str:
    ends = zip(AXES, mesh.points.min(axis=0), mesh.points.max(axis=0), strict=False)
    return ", ".join(f"{axis} = {low:g} to {high:g}" for axis, low, high in ends) + " um"


def place(point: np.ndarray) -> str:
    return ", ".join(f"{axis} = {value:.6g}" for axis, value in zip(AXES, point, strict=False)) + " um"


def _chosen(model: Model, mesh: CellMesh, name: str, facets: Facets) -> tuple[np.ndarray, np.ndarray]:
    box = model.contacts[name].box
    assert box
    chosen = (facets.regions[:, 1] < 0) & mesh.inside(mesh.points[facets.nodes], box).all(axis=1)
    return facets.nodes[chosen], facets.regions[chosen]


def find_contacts(model: Model, geometry: Geometry) -> list[Surface]:
    mesh = geometry.mesh
    surfaces = [geometry.surface([_chosen(model, mesh, name, f) for f in mesh.facets], 1) for name in model.contacts]
    model.source.refuse(_problems(model, geometry, surfaces))
    return surfaces


def _problems(model: Model, geometry: Geometry, surfaces: list[Surface]) -> Iterator[Problem]:
    kinds, taken = np.array(model.region_kinds()), np.full(len(geometry.mesh.points), -1)
    for k, ((name, contact), surface) in enumerate(zip(model.contacts.items(), surfaces, strict=True)):
        key, touched = ("contacts", name), set(kinds[geometry.site_region[surface.sites[:, 0]]])
        if not surface.area.sum() > 0:
            remedy = f"it must cover a part of the device's surface, which spans {extent(geometry.mesh)}"
            yield (*key, "box" if contact.box else "group"), f"touches nothing; {remedy}"
        elif contact.type == "gate" and "semiconductor" in touched:
            yield key, 'a gate must lie on an insulator; on a semiconductor use type = "schottky"'
        elif contact.type in ("ohmic", "schottky") and not touched & {"semiconductor", "metal"}:
            yield key, 'touches nothing that conducts; on an insulator use type = "gate" or "thermal"'
        if contact.is_electrical:
            nodes = geometry.site_node[surface.sites[:, 0]]
            for shared in nodes[taken[nodes] >= 0][:1]:
                other, where = list(model.contacts)[taken[shared]], place(geometry.mesh.points[shared])
                yield key, f'is shorted to contact "{other}" at {where}; leave a gap between them'
            taken[nodes] = k

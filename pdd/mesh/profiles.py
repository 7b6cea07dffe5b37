"""Doping and composition at each site."""

import numpy as np

from pdd.deck.device import Box, Doping
from pdd.deck.model import Model
from pdd.mesh.cells import Cells
from pdd.mesh.geometry import Geometry


def share_inside(geometry: Geometry, spans: dict[int, tuple[float, float]]) -> np.ndarray:
    """1 for a site inside a box, 0 outside, and on a face the share of its volume that lies inside."""
    mesh = geometry.mesh
    inside, on_face = np.ones(len(mesh.points), bool), np.zeros(len(mesh.points), bool)
    for axis, (low, high) in spans.items():
        depth = np.minimum(mesh.points[:, axis] - low, high - mesh.points[:, axis])
        inside &= depth >= -mesh.tolerance
        on_face |= depth <= mesh.tolerance
    on_face &= inside
    within, whole = np.zeros((2, len(geometry.site_node)))
    for cells in mesh.cells:
        near = on_face[cells.nodes].any(axis=1)
        for sites, part in geometry.chunks(Cells(cells.shape, cells.nodes[near], cells.region[near])):
            corners = mesh.points[geometry.site_node[sites]]
            nudged = corners + 0.01 * (corners.mean(axis=1, keepdims=True) - corners)
            volume = np.abs(part.volume)
            np.add.at(whole, sites.ravel(), volume.ravel())
            for axis, (low, high) in spans.items():
                volume = volume * ((nudged[..., axis] > low) & (nudged[..., axis] < high))
            np.add.at(within, sites.ravel(), volume.ravel())
    return np.where(on_face[geometry.site_node], within / np.maximum(whole, 1e-300), inside[geometry.site_node])


def _dopant_density(model: Model, geometry: Geometry, entry: Doping) -> np.ndarray:
    box = entry.box or Box()
    decay = (entry.decay.x, entry.decay.y, entry.decay.z) if entry.decay else (0, 0, 0)
    density = entry.concentration * share_inside(geometry, {a: span for a, span in box.spans().items() if not decay[a]})
    distance = geometry.mesh.outside(geometry.mesh.points, box)
    for axis in box.spans():
        if decay[axis]:
            density *= np.exp(-((distance[:, axis] / decay[axis]) ** 2))[geometry.site_node]
    if entry.region is not None:
        density *= geometry.site_region == list(model.regions).index(entry.region)
    return density


def site_profiles(model: Model, geometry: Geometry, warnings: list[str]) -> dict[str, np.ndarray]:
    values = {name: np.zeros(len(geometry.site_node)) for name in ("donors", "acceptors", "composition")}
    semiconductor = np.array([kind == "semiconductor" for kind in model.region_kinds()])[geometry.site_region]
    for k, entry in enumerate(model.doping):
        density = _dopant_density(model, geometry, entry) * semiconductor
        if entry.concentration and not density.any():
            warnings.append(model.source.describe(("doping", k), "reaches no semiconductor node"))
        values[entry.type + "s"] += density
    for k, region in enumerate(model.regions.values()):
        here = geometry.site_region == k
        if region.grading:
            axis, pairs = region.grading.profile()
            position = geometry.mesh.points[geometry.site_node[here], axis]
            values["composition"][here] = np.interp(position, *np.transpose(pairs))
        else:
            values["composition"][here] = model.composition(region) or 0.0
    return values

"""A first mesh from the deck alone. It resolves what the device shows at rest, which lets a trial run find the rest."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from pdd.deck.model import Model
from pdd.deck.shapes import AXES, SAME_PLACE
from pdd.mesh.build import DeviceMesh, build_mesh
from pdd.mesh.families import Family, Locator, families, with_pins
from pdd.mesh.shapes.patches import sides_of, turning
from pdd.mesh.spacing import TRIAL, Spacing
from pdd.physics.constants import BOLTZMANN, CHARGE, MICRON, VACUUM_PERMITTIVITY

_AT_FACES = 0.3  # of the nearest other face's distance
_AT_CONTACT_EDGES = 0.1  # the same where the current crowds
_ACROSS_DEVICE, _ACROSS_UNKNOWN = 6, 24  # cells; more where a table or a function may hide a thin layer
_DOPING_STEP = 2.0  # in ln N along an edge
_DEBYE_LENGTHS = 1.5  # of the mean doping, across a larger step
_LEAST_DOPING = 1e13  # cm⁻³: less has no layer of its own
_AT_GATES, _AT_BARRIERS = 1e-3, 4e-3  # µm: an inversion layer's depth, and about that of a heterojunction's charge
_MOST_PASSES, _MOST_SHRINKING = 4, 5.0


def _angle(model: Model) -> float:
    """That of most of the regions' sides, if the extents cut none of them."""
    ends = np.array([(pins[0][0], pins[-1][0]) for pins in model.mesh.pins()[:2]]).T
    polygons = [np.array(region.polygon) for region in model.regions.values() if region.polygon]
    if len(polygons) < len(model.regions) or not all(math.isinf(pins[0][1]) for pins in model.mesh.pins()[:2]):
        return 0.0
    corners = np.concatenate(polygons)
    if len(ends.T) < 2 or (corners < ends[0] - SAME_PLACE).any() or (corners > ends[1] + SAME_PLACE).any():
        return 0.0
    x, y = np.diff(np.concatenate(list(map(sides_of, polygons))), axis=1)[:, 0].T
    angles, lengths = np.r_[0, (np.degrees(np.arctan2(y, x)) + 45) % 90 - 45], np.r_[0, np.hypot(x, y)]
    order = np.r_[0, np.argsort(-lengths)]
    along = (np.abs(np.sin(np.radians(2 * (angles[order, None] - angles)))) * lengths <= 2 * SAME_PLACE) @ lengths
    return float(angles[order][along.argmax()]) if along.max() > 1.01 * along[0] else 0.0


def _framed(model: Model) -> Model:
    """With pins at the ends in place of the extents."""
    ends = [(pins[0][0], pins[-1][0]) for pins in model.mesh.pins()]
    if angle := _angle(model):
        corners = np.concatenate([region.polygon or [] for region in model.regions.values()]) @ turning(angle)
        ends[:2] = np.sort(corners, axis=0)[[0, -1]].T.tolist()
    axes = {
        axis: [(low, high - low), (high, high - low)]
        for axis, pins, (low, high) in zip(AXES, model.mesh.pins(), ends, strict=False)
        if math.isinf(pins[0][1])
    }
    return model.with_mesh(**axes, angle=angle or model.mesh.angle, accuracy=model.mesh.goal)


def _from_faces(model: Model, family: Family) -> Spacing:
    faces, is_hidden = family.faces, any(entry.table or callable(entry.concentration) for entry in model.doping)
    gaps = np.pad(np.diff(faces), 1, constant_values=np.inf)
    gaps, span = np.minimum(gaps[1:], gaps[:-1]), faces[-1] - faces[0]
    share = np.r_[np.inf, np.full(len(faces) - 2, _AT_FACES), np.inf]
    places, sizes = [faces], []
    for contact in model.contacts.values():
        span_there = contact.box and not model.mesh.angle and contact.box.spans().get(family.across)  # type: ignore[arg-type]
        for end in span_there if span_there and span_there[1] > span_there[0] else ():
            share[1:-1][np.abs(faces[1:-1] - end) <= SAME_PLACE] = _AT_CONTACT_EDGES
    sizes.append(share * gaps)
    for entry in (*model.doping, *model.traps, *model.heat_sources) if isinstance(family.across, int) else ():
        lengths = [found.by_axis()[family.across] for found in (entry.decay, entry.straggle) if found]  # type: ignore[index]
        if entry.box and any(lengths):
            places.append(np.array(entry.box.spans().get(family.across, ())))  # type: ignore[arg-type]
            sizes.append(np.full(len(places[-1]), max(lengths)))
        if getattr(entry, "table", None) and getattr(entry, "direction", "  ")[1] == AXES[family.across]:  # type: ignore[index]
            places.append(np.array([getattr(entry, "surface", 0.0)]))
            sizes.append(np.array([_AT_BARRIERS]))
    widest = span / (_ACROSS_UNKNOWN if is_hidden else _ACROSS_DEVICE)
    at = np.r_[np.linspace(faces[0], faces[-1], 25), (faces[1:] + faces[:-1]) / 2]
    return Spacing(np.sort(at), np.full(len(at), widest)).with_places(np.concatenate(places), np.concatenate(sizes))


def _surface_depths(model: Model, mesh: DeviceMesh) -> np.ndarray:
    """By site, the spacing that a layer on its surface needs, if it has one."""
    voronoi, kinds = mesh.voronoi, model.region_kinds()
    depths, regions = np.full(len(voronoi.site_node), np.inf), list(model.regions.values())
    needs = np.full((len(kinds),) * 2, np.inf)
    for (j, a), (k, b) in itertools.product(enumerate(regions), repeat=2):
        if kinds[j] == "semiconductor" and (a.material, a.composition) != (b.material, b.composition):
            needs[j, k] = {"insulator": _AT_GATES, "heat-only": np.inf}.get(kinds[k], _AT_BARRIERS)
    for apart in (1, 2):
        first = np.flatnonzero(voronoi.site_node[apart:] == voronoi.site_node[:-apart])
        for own, other in ((first, first + apart), (first + apart, first)):
            np.minimum.at(depths, own, needs[voronoi.site_region[own], voronoi.site_region[other]])
    for contact, surface in zip(model.contacts.values(), voronoi.contacts, strict=True):
        np.minimum.at(depths, surface.sites[:, 0], _AT_BARRIERS if contact.type == "schottky" else np.inf)
    return depths


def _demands(model: Model, mesh: DeviceMesh) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Edges by their two sites, and how long they may be, in µm."""
    voronoi, values = mesh.voronoi, mesh.voronoi.site_values
    k, l = voronoi.edges[model.semiconducting()[voronoi.site_region[voronoi.edges[:, 0]]] & (voronoi.coupling > 0)].T
    net = values["donors"] - values["acceptors"]
    weight = values["volume"] * model.semiconducting()[voronoi.site_region]
    by_node = np.bincount(voronoi.site_node, weight * net) / (np.bincount(voronoi.site_node, weight) + 1e-300)
    ends = by_node[voronoi.site_node[[k, l]]]
    is_steep = np.abs(np.subtract(*np.arcsinh(ends / _LEAST_DOPING))) > _DOPING_STEP
    mean = np.sqrt((np.abs(ends) + _LEAST_DOPING).prod(axis=0))
    debye = np.sqrt(12 * VACUUM_PERMITTIVITY * BOLTZMANN * model.physics.temperature / (CHARGE * mean)) / MICRON
    yield k[is_steep], l[is_steep], _DEBYE_LENGTHS * debye[is_steep]
    depths = _surface_depths(model, mesh)
    for on, off in ((k, l), (l, k)):
        leaves = np.isfinite(depths[on]) & np.isinf(depths[off])
        yield on[leaves], off[leaves], depths[on[leaves]]


def with_first_mesh(model: Model, build: Callable[[Model], DeviceMesh]) -> Model:
    """Collective if `build` is. Axes that have pins keep their spacing. The result's `refine` is `TRIAL`."""
    given = [not math.isinf(pins[0][1]) for pins in model.mesh.pins()]
    refine, model = model.mesh.refine * all(given), _framed(model)
    kinds = families(model)
    given += [model.mesh.layers is not None] * (len(kinds) - len(given))
    spacings = [
        Spacing.of(family.lines(refine + TRIAL - 1)) if is_given else _from_faces(model, family)
        for family, is_given in zip(kinds, given, strict=True)
    ]
    for count in itertools.count():
        model = with_pins(model, [s.pins(family) for s, family in zip(spacings, kinds, strict=True)], TRIAL)
        if all(given) or count == _MOST_PASSES or not model.semiconducting().any():
            break
        mesh, locator = build(model), Locator(model)
        factors, points = np.ones(locator.starts[-1]), mesh.voronoi.points[mesh.voronoi.site_node] / MICRON
        for k, l, longest in _demands(model, mesh):
            length = np.linalg.norm(points[l] - points[k], axis=1)
            np.minimum.at(factors, locator.intervals(points[k], points[l]), longest / length)
        factors = np.min(mesh.part.gathered(factors), axis=0).clip(1 / _MOST_SHRINKING)
        is_done = True
        for n, (lines, factor) in enumerate(zip(locator.lines, np.split(factors, locator.starts[1:-1]), strict=True)):
            if not given[n] and (short := np.flatnonzero(factor < 1 / 1.5)).size:
                now, is_done = Spacing.of(lines), False
                is_at_face = locator.is_at_face()[locator.starts[n] + short]
                # Beside a face, the layer is at the face. Elsewhere it may be anywhere in the interval.
                ends = np.c_[lines[short], lines[short + 1]][is_at_face | ~is_at_face.any(axis=1, keepdims=True)]
                sizes = np.repeat(
                    (now.size * factor)[short], np.maximum(is_at_face.sum(axis=1), 2 * ~is_at_face.any(axis=1))
                )
                spacings[n] = spacings[n].with_places(now.at).with_places(ends, sizes)
        if is_done:
            break
    return model


def shown_mesh(model: Model) -> DeviceMesh:
    """The whole mesh, as far as it is known without a run."""
    if not model.mesh.has_extents:
        return build_mesh(model)
    mesh = build_mesh(with_first_mesh(model, build_mesh))
    mesh.notes.append(
        f"mesh: this is the first one; a run refines it to an accuracy of {100 * (model.mesh.goal or 0):g} %"
    )
    return mesh

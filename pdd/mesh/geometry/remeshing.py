"""Makes a mesh of flat cells Delaunay, with the same surfaces.

Where a layer is thinner than its cells are wide, a node's Voronoi cell reaches through to the other side, and no
positive couplings on the old edges are right both along the layer and across it. So each node that close to a surface
gets a twin on it, straight opposite, and all nodes are joined anew.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from pdd.deck.model import Model
from pdd.mesh.cells import SHAPES, CellMesh, Cells, row_hashes
from pdd.mesh.simplices import SIMPLEX, as_simplices, circumcentres, containing, measures, projections

_ALIGNED = 0.02  # of the thickness: a node this near to straight opposite serves as the twin
_NEAREST = 0.3  # of the thickness: twins over shorter distances would crowd into the corners of a curved surface
_BACK = 0.5  # of the way: a twin's twin that lands this near to where it came from is left out
_SHORT = 0.1  # of that nearest distance: a probe stops short of a circumcentre, which may lie on a plane surface
_MOST_GROWTH = 30  # of the number of nodes, which a stack of as many thin layers needs
_REACH, _CROWDED = 1.02, 0.8  # of a facet's smallest sphere: a node within gets a twin, or else has the facet halved
_MOST_HALVINGS = 6  # each halves a curved surface's facets where they are still too wide for its thickness
_CREASE = np.cos(np.radians(20))  # a sharper bend between facets is an edge of the device, not a curved surface
_TIE_BREAK, _MOST_TIE_BREAK = 1e-4, 1e-2  # of a spacing squared: decides between nodes on one sphere
_LEAST_LIFT = 1e-8  # of the device's size squared: a million times what Qhull takes for a tie
_FLAT, _MOST_DRAWS = 1e-11, 4  # a simplex this flat comes from a tie all the same, and its nodes draw again
_OFF_SURFACE = 0.3  # of a facet's size: how far a new one on a curved surface may be from it
_SAME_MEASURE = 0.02  # a curved surface may get other diagonals, which changes volumes and areas by less


def _surfaces(model: Model, mesh: CellMesh) -> tuple[np.ndarray, np.ndarray]:
    """The facets, and what each lies between and belongs to."""
    (facets,) = mesh.facets
    hashes = row_hashes(facets.nodes)
    groups = [np.isin(hashes, np.concatenate([row_hashes(f) for f in found])) for found in mesh.groups.values()]
    shapes = [table for table in (*model.interfaces.values(), *model.contacts.values()) if table.is_placed]
    inside = [mesh.lies_in(facets.nodes, shape) for shape in shapes]
    return facets.nodes, np.column_stack([np.sort(facets.regions, axis=1), *groups, *inside])


def _creases(mesh: CellMesh, labels: np.ndarray) -> np.ndarray:
    """The edges at which a surface bends or ends."""
    (facets,) = mesh.facets
    edges = np.sort(facets.nodes[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    order = np.lexsort(edges.T)
    edges, normals, labels = edges[order], mesh.normals(facets)[order // 3], labels[order // 3]
    differs = (labels[1:] != labels[:-1]).any(axis=1) | (np.abs((normals[1:] * normals[:-1]).sum(axis=1)) < _CREASE)
    return np.unique(edges[1:][differs & (edges[1:] == edges[:-1]).all(axis=1)], axis=0)


def _heights(corners: np.ndarray) -> np.ndarray:
    """The least of each simplex."""
    dimension = corners.shape[1] - 1
    widest = np.max([measures(corners[:, facet]) for facet in SHAPES[SIMPLEX[dimension]].facets], axis=0)
    return dimension * measures(corners) / widest


def _thickness(mesh: CellMesh) -> np.ndarray:
    """By node: the height of its thickest cell in each region, in the thinnest of these."""
    (cells,) = mesh.cells
    height, found = _heights(mesh.points[cells.nodes]), np.full(len(mesh.points), np.inf)
    for region in np.unique(cells.region):
        own, here = np.zeros(len(found)), cells.region == region
        np.maximum.at(own, cells.nodes[here], height[here, None])
        found = np.where(own > 0, np.minimum(found, own), found)
    return found


class _Nodes:
    """The mesh's own, and then those that are added on its surfaces."""

    def __init__(self, mesh: CellMesh, targets: list[np.ndarray]) -> None:
        self.points, self.data, self._targets = mesh.points, mesh.point_data, list(filter(len, targets))
        self._parents = mesh.points  # where each twin has come from
        self.least, self._twinned, self._most = _NEAREST * _thickness(mesh), 0, _MOST_GROWTH * len(mesh.points)

    @property
    def is_full(self) -> bool:
        return len(self.points) > self._most

    def _add(self, nodes: np.ndarray, weights: np.ndarray, near: np.ndarray, parents: np.ndarray) -> None:
        """At these means of nodes, unless that is so near to a node or to another such place."""
        places = np.einsum("pc,pci->pi", weights, self.points[nodes])
        new = np.flatnonzero(KDTree(self.points).query(places)[0] > near)
        others = KDTree(places[new]).query_ball_point(places[new], near[new])
        new = new[[min(found) == k for k, found in enumerate(others)]]
        self.points, self._parents = np.r_[self.points, places[new]], np.r_[self._parents, parents[new]]
        self.least = np.r_[self.least, self.least[nodes[new]].min(axis=1)]
        self.data = {
            name: np.r_[v, np.einsum("pc,pc...->p...", weights[new], v[nodes[new]])] for name, v in self.data.items()
        }

    def _twin(self, targets: np.ndarray, sources: slice) -> None:
        """Those sources that are inside a target's smallest sphere."""
        corners = self.points[targets]
        centre = circumcentres(corners)
        radius = np.linalg.norm(corners[:, 0] - centre, axis=1)
        found = projections(corners, self.points[sources], radius * _REACH, centre)
        target, source, weights, distance = map(np.concatenate, zip(*found, strict=True))
        keep = (weights.min(axis=1) > -1e-9) & (
            distance > 1e-6 * radius[target] + self.least[targets[target]].min(axis=1)
        )
        # Between surfaces that are not quite parallel, twins would go back and forth without end.
        back = np.einsum("pc,pci->pi", weights, corners[target]) - self._parents[sources][source]
        keep &= np.linalg.norm(back, axis=1) > _BACK * distance
        self._add(targets[target[keep]], weights[keep], _ALIGNED * distance[keep], self.points[sources][source[keep]])

    def add_twins(self) -> None:
        while self._twinned < len(self.points) and not self.is_full:
            sources, self._twinned = slice(self._twinned, len(self.points)), len(self.points)
            for simplices in self._targets:
                self._twin(simplices, sources)

    def halve(self, outline: np.ndarray) -> None:
        """The longest edges of the new facets whose spheres still hold a node, on the old surface."""
        corners, facets = self.points[outline], self._targets[-1]
        centre, tree = circumcentres(corners), KDTree(self.points)
        crowded = outline[tree.query(centre)[0] < _CROWDED * np.linalg.norm(corners[:, 0] - centre, axis=1)]
        ends = np.stack([crowded, np.roll(crowded, 1, axis=1)], axis=2)
        longest = np.linalg.norm(np.diff(self.points[ends], axis=2)[:, :, 0], axis=2).argmax(axis=1)
        middles = self.points[np.unique(np.sort(ends[np.arange(len(ends)), longest], axis=1), axis=0)].mean(axis=1)
        origin = containing(self.points[facets], middles, _OFF_SURFACE)
        nodes, middles = facets[origin[origin >= 0]], middles[origin >= 0]
        arms = self.points[nodes[:, 1:]] - self.points[nodes[:, :1]]
        shares = np.einsum("pij,pi->pj", np.linalg.pinv(arms), middles - self.points[nodes[:, 0]])
        weights = np.maximum(np.c_[1 - shares.sum(axis=1), shares], 0)
        self._add(nodes, weights / weights.sum(axis=1, keepdims=True), self.least[nodes].min(axis=1), middles)


def _delaunay(points: np.ndarray) -> np.ndarray | None:
    """As the lower hull of the points on a paraboloid. With each a little off it, no simplex is flat."""
    points = (points - (points.max(axis=0) + points.min(axis=0)) / 2) / np.ptp(points, axis=0).max()
    far = 2 * np.array(list(itertools.product((-1, 1), repeat=points.shape[1])))  # so that no surface is on the hull
    every = np.r_[points, far]
    spacing = KDTree(every).query(every, 2)[0][:, 1]
    most, chance = np.clip(_LEAST_LIFT, _TIE_BREAK * spacing**2, _MOST_TIE_BREAK * spacing**2), np.random.default_rng(0)
    lift = most * chance.random(len(every))
    for _ in range(_MOST_DRAWS):
        try:
            simplices = ConvexHull(np.c_[every, (every**2).sum(axis=1) + lift]).simplices
        except QhullError:
            return None
        simplices = simplices[simplices.max(axis=1) < len(points)]
        arms = points[simplices[:, 1:]] - points[simplices[:, :1]]
        tied = simplices[np.abs(np.linalg.det(arms)) < _FLAT * np.linalg.norm(arms, axis=2).prod(axis=1)]
        if not len(tied):
            return simplices.astype(np.int32)
        lift[tied] = most[tied] * chance.random(tied.shape)
    return None


def _mismatch(old: tuple[np.ndarray, np.ndarray], new: tuple[np.ndarray, np.ndarray]) -> float:
    """The most that the simplices of one label differ in measure."""
    kind = np.unique(np.r_[old[1], new[1]], axis=0, return_inverse=True)[1].ravel()
    before, after = (
        np.bincount(part, measures(corners), kind.max() + 1)
        for part, (corners, _) in zip(np.split(kind, [len(old[1])]), (old, new), strict=True)
    )
    return float((np.abs(after - before) / np.maximum(before, after)).max())


def _regions(mesh: CellMesh, corners: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Of new cells, or -1. A sliver along a curved surface belongs to the side that its circumcentre is on."""
    (old,), probes = mesh.cells, corners.mean(axis=1)
    is_sliver = _heights(corners) < least
    arms = (corners[is_sliver, 1:] - corners[is_sliver, :1])[..., mesh.axes]
    way = corners[is_sliver, 0] - probes[is_sliver]
    way[:, mesh.axes] += np.linalg.solve(arms, (arms**2).sum(axis=2)[..., None] / 2)[..., 0]
    length = np.linalg.norm(way, axis=1) + 1e-300
    probes[is_sliver] += way * (np.clip(length - _SHORT * least[is_sliver], 0, least[is_sliver]) / length)[:, None]
    return np.append(old.region, -1)[containing(mesh.points[old.nodes], probes, 1e-9)]


def remeshings(model: Model, mesh: CellMesh) -> Iterator[CellMesh]:
    """Ever finer ones that keep the regions and contacts. Between plane surfaces, the first is exact."""
    mesh = as_simplices(mesh)
    (old,), (facets, labels) = mesh.cells, _surfaces(model, mesh)
    grown = _Nodes(mesh, [_creases(mesh, labels), facets] if mesh.dimension == 3 else [facets])
    for _ in range(_MOST_HALVINGS):
        grown.add_twins()
        points = grown.points
        if (nodes := _delaunay(points[:, mesh.axes])) is None:
            return
        region = _regions(mesh, points[nodes], grown.least[nodes].min(axis=1))
        nodes, region = nodes[region >= 0], region[region >= 0].astype(np.int32)
        new = CellMesh(points, [Cells(old.shape, nodes, region)], {}, grown.data)
        outline = new.facets[0].nodes
        origin = containing(points[facets], points[outline].mean(axis=1), _OFF_SURFACE)
        new.groups = {
            name: [outline[(origin >= 0) & (labels[origin, 2 + k] > 0)]] for k, name in enumerate(mesh.groups)
        }
        in_volume = _mismatch((points[old.nodes], old.region), (points[nodes], region))
        in_area = _mismatch((points[facets], labels), (points[outline], _surfaces(model, new)[1]))
        if max(in_volume, in_area) < _SAME_MEASURE:
            yield new.without_void()
        grown.halve(outline)
        if grown.is_full or len(grown.points) == len(points):
            return

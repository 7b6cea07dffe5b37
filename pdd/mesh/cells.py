"""A mesh of cells, as a grid or a file gives it. Lengths are in µm."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdd.deck.shapes import AXES, SAME_PLACE, Box, Shaped


class Shape(NamedTuple):
    dimension: int
    facets: tuple[tuple[int, ...], ...]


# Names and the order of corners are meshio's.
SHAPES = {
    "vertex": Shape(0, ()),
    "line": Shape(1, ((0,), (1,))),
    "triangle": Shape(2, ((0, 1), (1, 2), (2, 0))),
    "quad": Shape(2, ((0, 1), (1, 2), (2, 3), (3, 0))),
    "tetra": Shape(3, ((0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3))),
    "pyramid": Shape(3, ((0, 1, 2, 3), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4))),  # split when it is read
    "wedge": Shape(3, ((0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5))),
    "hexahedron": Shape(3, ((0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7))),
}
SIMPLICES: dict[str, list[tuple[int, ...]]] = {
    "line": [(0, 1)],
    "triangle": [(0, 1, 2)],
    "quad": [(0, 1, 2), (0, 2, 3)],
    "tetra": [(0, 1, 2, 3)],
    "wedge": [(0, 1, 2, 3), (1, 2, 3, 4), (2, 3, 4, 5)],
    "hexahedron": [(0, 1, 2, 6), (0, 2, 3, 6), (0, 3, 7, 6), (0, 7, 4, 6), (0, 4, 5, 6), (0, 5, 1, 6)],
}
FACET_SHAPES = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}


class Cells(NamedTuple):
    shape: str
    nodes: np.ndarray  # (cell, corner)
    region: np.ndarray


class Facets(NamedTuple):
    """Facets of one shape, on the boundary or between two regions."""

    nodes: np.ndarray
    regions: np.ndarray  # (facet, side); the second is -1 on the boundary
    behind: np.ndarray  # a node of the cell on the first side


@dataclass
class CellMesh:
    points: np.ndarray  # (node, 3), whatever the dimension
    cells: list[Cells]
    groups: dict[str, list[np.ndarray]] = field(default_factory=dict)  # the facets of contacts that have no box
    point_data: dict[str, np.ndarray] = field(default_factory=dict)  # by node, or (node, region)
    whole_bounds: np.ndarray | None = None  # if this is a part of a mesh
    is_complete: np.ndarray | None = None  # and then which nodes have all their cells here

    @cached_property
    def bounds(self) -> np.ndarray:
        """The whole mesh's lowest and highest corner."""
        if self.whole_bounds is not None:
            return self.whole_bounds
        return np.array([(column.min(), column.max()) for column in self.points.T]).T

    @property
    def dimension(self) -> int:
        return SHAPES[self.cells[0].shape].dimension

    @cached_property
    def axes(self) -> tuple[int, ...]:
        return axes_of(self.bounds)

    @property
    def extent(self) -> str:
        ends = [(AXES[axis], *self.bounds[:, axis]) for axis in self.axes]
        return ", ".join(f"{axis} = {low:g} to {high:g}" for axis, low, high in ends) + " um"

    def place(self, point: Sequence[float] | np.ndarray) -> str:
        return place(point, self.axes)

    @cached_property
    def tolerance(self) -> float:
        """Positions that differ by less are the same."""
        return 1e-9 * float(np.abs(self.bounds).max())

    def outside(self, points: np.ndarray, box: Box) -> np.ndarray:
        """How far each point is outside the box, along each axis."""
        distance = np.zeros_like(points)
        for axis, (low, high) in box.spans().items():
            distance[..., axis] = np.abs(points[..., axis] - np.clip(points[..., axis], low, high))
        return distance

    def lies_in(self, facets: np.ndarray, shape: Shaped) -> np.ndarray:
        """Whether each is in or on it."""
        corners, slack = self.points[facets], max(self.tolerance, 2 * SAME_PLACE)
        inside = (self.outside(corners, shape.box or Box()) <= self.tolerance).all(axis=(1, 2))
        if shape.outline:
            points = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)
            inside &= (shape.distance(points) <= slack).all(axis=1)
        return inside

    def has_centre_in(self, cells: np.ndarray, shape: Shaped) -> np.ndarray:
        inside = shape.holds(self.points, cells) if shape.outline else np.ones(len(cells), bool)
        for axis, (low, high) in shape.box.spans().items() if shape.box else ():
            centre = sum(self.points[corner, axis] for corner in cells.T) / cells.shape[1]
            inside &= (centre >= low) & (centre <= high)
        return inside

    def without_void(self) -> "CellMesh":
        """Only the cells that are in a region, and their nodes."""
        cells = [Cells(c.shape, c.nodes[c.region >= 0], c.region[c.region >= 0]) for c in self.cells]
        used = np.zeros(len(self.points), bool)
        for block in cells:
            used[block.nodes] = True
        return CellMesh(self.points, [c for c in cells if len(c.nodes)], self.groups, self.point_data).renumbered(
            np.flatnonzero(used)
        )

    def renumbered(self, order: np.ndarray) -> "CellMesh":
        """With these nodes, in this order."""
        number = np.full(len(self.points), -1, np.int32)
        number[order] = np.arange(len(order))
        data = {name: values[order] for name, values in self.point_data.items()}
        groups = {
            name: [number[f][(number[f] >= 0).all(axis=1)] for f in facets] for name, facets in self.groups.items()
        }
        return CellMesh(self.points[order], [c._replace(nodes=number[c.nodes]) for c in self.cells], groups, data)

    @cached_property
    def facets(self) -> list[Facets]:
        found = []
        for corners in FACET_SHAPES:
            parts = [(c, list(f)) for c in self.cells for f in SHAPES[c.shape].facets if len(f) == corners]
            if parts:
                nodes = np.concatenate([c.nodes[:, f] for c, f in parts])
                region = np.concatenate([c.region for c, _ in parts])
                behind = np.concatenate([c.nodes[:, min(set(range(c.nodes.shape[1])) - set(f))] for c, f in parts])
                order, twin = match_rows(nodes)
                other = np.where(twin, np.roll(region[order], -1), -1)
                keep = ~np.roll(twin, 1) & (other != region[order])
                if self.is_complete is not None:  # where a part was cut off is no boundary
                    keep[keep] = self.is_complete[nodes[order[keep]]].any(axis=1)
                found.append(Facets(nodes[order[keep]], np.c_[region[order[keep]], other[keep]], behind[order[keep]]))
        return found

    def normals(self, facets: Facets) -> np.ndarray:
        """Unit vectors that point away from the first side."""
        origin = self.points[facets.nodes[:, 0]]
        basis: list[np.ndarray] = []
        for vector in (
            *(self.points[corner] - origin for corner in facets.nodes.T[1:3]),
            origin - self.points[facets.behind],
        ):
            for known in basis:
                vector = vector - known * (vector * known).sum(axis=1, keepdims=True)
            basis.append(vector / np.linalg.norm(vector, axis=1, keepdims=True))
        return basis[-1]


def axes_of(points: np.ndarray) -> tuple[int, ...]:
    """Those along which the points extend."""
    size = np.array([np.ptp(column) for column in points.T])
    return tuple(np.flatnonzero(size > 1e-9 * size.max()).tolist())


def place(point: Sequence[float] | np.ndarray, axes: Sequence[int]) -> str:
    return ", ".join(f"{AXES[axis]} = {point[axis]:.6g}" for axis in axes) + " um"


def site_keys(nodes: np.ndarray | int, regions: np.ndarray | int) -> np.ndarray:
    """A number for each site, which rises with the node and then with the region, of which there are up to 1,000."""
    return np.asarray(nodes, np.int64) * 1000 + regions


def row_hashes(nodes: np.ndarray) -> np.ndarray:
    """A 64-bit number for each set of nodes, whatever their order."""
    mixed = (nodes.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64
        mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(factor)
    return (mixed ^ (mixed >> np.uint64(31))).sum(axis=1)


def match_rows(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order that puts equal facets side by side, and whether each in that order equals the next."""
    ranked = np.sort(nodes, axis=1)[:, :3]  # three corners fix a facet
    size, key = int(nodes.max(initial=0)) + 1, ranked[:, 0].astype(np.int64)
    for column in ranked.T[1:]:
        if int(key.max(initial=0)) * size >= 2**62:
            key = np.unique(key, return_inverse=True)[1]
        key = key * size + column
    order = np.argsort(key, kind="stable")
    return order, np.r_[np.diff(key[order]) == 0, False][: len(order)]

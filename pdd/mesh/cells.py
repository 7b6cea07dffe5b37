"""A mesh of cells, as a grid or a file gives it. Lengths are in µm."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdd.deck.device import Box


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
    "wedge": Shape(3, ((0, 1, 2), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5))),
    "hexahedron": Shape(3, ((0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7))),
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


@dataclass
class CellMesh:
    points: np.ndarray
    cells: list[Cells]
    groups: dict[str, list[np.ndarray]] = field(default_factory=dict)  # the facets of contacts that have no box

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @cached_property
    def tolerance(self) -> float:
        """Positions that differ by less are the same."""
        return 1e-9 * max(float(np.abs(self.points).max()), 1.0)

    def outside(self, points: np.ndarray, box: Box) -> np.ndarray:
        """How far each point is outside the box, along each axis."""
        distance = np.zeros_like(points)
        for axis, (low, high) in box.spans().items():
            distance[..., axis] = np.abs(points[..., axis] - np.clip(points[..., axis], low, high))
        return distance

    def inside(self, points: np.ndarray, box: Box) -> np.ndarray:
        return (self.outside(points, box) <= self.tolerance).all(axis=-1)

    def without_void(self) -> "CellMesh":
        """Only the cells that are in a region, and their nodes."""
        cells = [Cells(c.shape, c.nodes[c.region >= 0], c.region[c.region >= 0]) for c in self.cells]
        used = np.zeros(len(self.points), bool)
        for block in cells:
            used[block.nodes] = True
        return CellMesh(self.points, [c for c in cells if len(c.nodes)], self.groups).renumbered(np.flatnonzero(used))

    def renumbered(self, order: np.ndarray) -> "CellMesh":
        """With these nodes, in this order."""
        number = np.full(len(self.points), -1, np.int32)
        number[order] = np.arange(len(order))
        groups = {
            name: [number[f][(number[f] >= 0).all(axis=1)] for f in facets] for name, facets in self.groups.items()
        }
        return CellMesh(self.points[order], [c._replace(nodes=number[c.nodes]) for c in self.cells], groups)

    @cached_property
    def facets(self) -> list[Facets]:
        found = []
        for corners in FACET_SHAPES:
            parts = [(c, list(f)) for c in self.cells for f in SHAPES[c.shape].facets if len(f) == corners]
            if parts:
                nodes = np.concatenate([c.nodes[:, f] for c, f in parts])
                region = np.concatenate([c.region for c, _ in parts])
                order, twin = match_rows(nodes)
                nodes, region = nodes[order], region[order]
                other = np.where(twin, np.roll(region, -1), -1)
                keep = ~np.roll(twin, 1) & (other != region)
                found.append(Facets(nodes[keep], np.c_[region[keep], other[keep]]))
        return found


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

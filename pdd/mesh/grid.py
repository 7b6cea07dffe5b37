"""Graded rectilinear grids, from a deck's pins."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from pdd.deck.model import Model
from pdd.mesh.cells import CellMesh, Cells

_CORNERS = {
    "line": [(0,), (1,)],
    "quad": [(0, 0), (1, 0), (1, 1), (0, 1)],
    "hexahedron": [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))],
}


class _Interval(NamedTuple):
    start: float
    stop: float
    growth: float  # ln of the ratio of the spacings at its ends
    cells: int


def _intervals(model: Model, axis: int) -> list[_Interval]:
    at, spacing = np.array(model.mesh.pins()[axis]).T
    tables = [*model.regions.values(), *model.doping, *model.contacts.values()]
    pins = list(at)
    for face in (face for table in tables if table.box for face in table.box.spans().get(axis, ())):
        if at[0] < face < at[-1] and np.abs(np.subtract(pins, face)).min() > 1e-9 * max(1, np.abs(at).max()):
            pins.append(face)
    pins.sort()
    intervals = []
    for (a, h_a), (b, h_b) in itertools.pairwise(zip(pins, np.interp(pins, at, spacing), strict=True)):
        growth = math.log(h_b / h_a) or 1e-100
        cells = max(1, math.ceil((b - a) / h_a * growth / math.expm1(growth) - 1e-9))
        intervals.append(_Interval(a, b, growth, cells * 2**model.mesh.refine))
    return intervals


def grid_size(model: Model) -> int:
    """The number of nodes, void ones too. Nothing is allocated."""
    return math.prod(1 + sum(i.cells for i in _intervals(model, axis)) for axis in range(len(model.mesh.pins())))


def _lines(intervals: list[_Interval]) -> np.ndarray:
    parts = [
        start + (stop - start) * np.expm1(growth * np.arange(cells) / cells) / math.expm1(growth)
        for start, stop, growth, cells in intervals
    ]
    return np.concatenate([*parts, [intervals[-1].stop]])


def make_grid(model: Model) -> CellMesh:
    """All of its cells are void as yet."""
    dimension = len(model.mesh.pins())
    lines = [_lines(_intervals(model, axis)) for axis in range(dimension)]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    index = np.arange(points.size // dimension, dtype=np.int32).reshape(points.shape[:-1])
    shape = list(_CORNERS)[dimension - 1]
    views = [tuple(slice(1, None) if far else slice(-1) for far in corner) for corner in _CORNERS[shape]]
    nodes = np.stack([index[view].ravel() for view in views], axis=1)
    return CellMesh(points.reshape(-1, dimension), [Cells(shape, nodes, np.full(len(nodes), -1, np.int32))])

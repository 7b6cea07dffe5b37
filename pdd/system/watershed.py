"""Divides a weighted graph among seeds: each vertex goes to the seed that it reaches by the widest path."""

from typing import NamedTuple

import numpy as np

from pdd._parallel import Communicator

_NUMBER = 2**32 - 1


class Graph(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    weight: np.ndarray

    def without_loops(self) -> "Graph":
        apart = np.flatnonzero(self.a != self.b)
        return Graph(*(part.take(apart) for part in self))


class Division(NamedTuple):
    basin: np.ndarray  # of each vertex
    between: Graph  # the strongest link of each pair of basins, strongest first
    summit: np.ndarray  # of each basin: its seed, or else its highest vertex


def divide(graph: Graph, is_seed: np.ndarray, height: np.ndarray, contrast: float) -> Division:
    """Borůvka's method. A basin whose summit stands `contrast` times above its best way out stays on its own.

    No link may join a vertex to itself.
    """
    a, b, weight = graph
    basin, frozen, peak = np.arange(len(is_seed)), is_seed.copy(), height
    while True:
        # A weight's leading bits, followed by the link's number: one strict order, which needs no sorting.
        rank, best = weight.view(np.int64) & (2**63 - 1 - _NUMBER), np.full(len(frozen), -1)
        rank |= np.arange(len(a), dtype=np.int32)
        for end in (a, b):
            np.maximum.at(best, end, rank)
        moving = np.flatnonzero(~frozen & (best >= 0))
        best &= _NUMBER
        island = peak[moving] > contrast * weight[best[moving]]
        frozen[moving[island]] = True
        moving = moving[~island]
        if not len(moving):
            break
        own = np.arange(len(frozen))
        parent = own.copy()
        parent[moving] = a[best[moving]] + b[best[moving]] - moving
        parent = np.where((parent[parent] == own) & (own < parent), own, parent)
        while not np.array_equal(further := parent[parent], parent):
            parent = further
        is_root = parent == own
        merged = (np.cumsum(is_root, dtype=np.int32) - 1)[parent]
        peak, old_peak = peak[is_root], peak
        np.maximum.at(peak, merged, old_peak)
        basin, a, b, frozen = merged.take(basin), merged.take(a), merged.take(b), frozen[is_root]
        a, b, weight = Graph(a, b, weight).without_loops()
    a, b, weight = (part[np.argsort(-rank)] for part in (a, b, weight))
    a, b = a.astype(np.int64), b.astype(np.int64)
    first = np.sort(np.unique(np.minimum(a, b) * len(frozen) + np.maximum(a, b), return_index=True)[1])
    summit = np.zeros(len(frozen), int)
    for chosen in (np.flatnonzero(height >= peak[basin]), np.flatnonzero(is_seed)):
        summit[basin[chosen]] = chosen
    return Division(basin, Graph(a[first], b[first], weight[first]), summit)


def divide_in_parallel(
    comm: Communicator,
    graph: Graph,
    is_seed: np.ndarray,
    is_ghost: np.ndarray,
    number: np.ndarray,
    height: np.ndarray,
    contrast: float,
) -> Division:
    """Each rank shrinks its interior onto its borders, and all then divide what is left.

    The seeds are the same on all ranks. Summits are given by `number`, and basins are valid where a rank has all links.
    """
    border = is_ghost & ~is_seed
    cut = border[graph.a] | border[graph.b]
    border[graph.a[cut]] = border[graph.b[cut]] = True
    local = divide(graph, is_seed | border, height, contrast)
    names = number[local.summit]
    if comm.size == 1:
        return local._replace(summit=names)
    peak = np.zeros(len(names))
    np.maximum.at(peak, local.basin, height)
    highest = np.zeros(len(names), int)
    on_top = np.flatnonzero(height >= peak[local.basin])
    highest[local.basin[on_top]] = number[on_top]
    mine = (names, peak, highest, names[local.between.a], names[local.between.b], local.between.weight)
    every_name, peak, highest, a, b, weight = map(np.concatenate, zip(*comm.allgather(mine), strict=True))
    order = np.argsort(-peak, kind="stable")
    known, first = np.unique(every_name[order], return_index=True)
    seeded = np.isin(known, number[is_seed])
    links = Graph(np.searchsorted(known, a), np.searchsorted(known, b), weight)
    whole = divide(links, seeded, peak[order][first], contrast)
    summit = np.where(seeded, known, highest[order][first])[whole.summit]
    return Division(whole.basin[np.searchsorted(known, names)][local.basin], whole.between, summit)

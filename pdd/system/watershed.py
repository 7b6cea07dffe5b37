"""Divides a weighted graph among seeds: each vertex goes to the seed that it reaches by the widest path."""

from typing import NamedTuple

import numpy as np

from pdd._parallel import Communicator


class Graph(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    weight: np.ndarray


class Division(NamedTuple):
    basin: np.ndarray  # of each vertex
    between: Graph  # the strongest link of each pair of basins, strongest first
    summit: np.ndarray  # of each basin: its seed, or else its highest vertex


def divide(graph: Graph, is_seed: np.ndarray, height: np.ndarray, contrast: float) -> Division:
    """Borůvka's method. A basin whose summit stands `contrast` times above its best way out stays on its own."""
    order = np.argsort(-graph.weight)
    a, b, weight = (part[order] for part in graph)
    basin, frozen, peak = np.arange(len(is_seed)), is_seed.copy(), height
    while True:
        apart = a != b
        a, b, weight = a[apart], b[apart], weight[apart]
        best = np.full(len(frozen), len(a))
        for end in (a, b):
            np.minimum.at(best, end, np.arange(len(a)))
        moving = np.flatnonzero(~frozen & (best < len(a)))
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
        merged = (np.cumsum(is_root) - 1)[parent]
        peak, old_peak = peak[is_root], peak
        np.maximum.at(peak, merged, old_peak)
        basin, a, b, frozen = merged[basin], merged[a], merged[b], frozen[is_root]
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
    whole = divide(
        Graph(np.searchsorted(known, a), np.searchsorted(known, b), weight), seeded, peak[order][first], contrast
    )
    summit = np.where(seeded, known, highest[order][first])[whole.summit]
    return Division(whole.basin[np.searchsorted(known, names)][local.basin], whole.between, summit)

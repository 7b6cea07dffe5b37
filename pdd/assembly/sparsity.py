"""PETSc matrices on an array of ours, so that loops write their values in place."""

from collections.abc import Iterable, Iterator
from itertools import chain, product, starmap
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pdd._parallel import total
from pdd.assembly.unknowns import Unknowns

Blocks = dict[tuple[int, int], PETSc.Mat]  # by the splits of the rows and of the columns
_CHUNK = 32_768  # entries at a time: the temporaries stay in the cache


class _Part(NamedTuple):
    """A block's compressed rows: for the owned columns, or for the ghost ones."""

    slots: slice
    starts: np.ndarray
    columns: np.ndarray


def _shared(indices: np.ndarray, known: list[np.ndarray]) -> np.ndarray:
    """Many blocks have one pattern, as those of electrons and of holes do, and then keep it once."""
    for other in known:
        if np.array_equal(other, indices):
            return other
    known.append(indices)
    return indices


class Sparsity:
    """The Jacobian is kept as a matrix for each pair of splits, which a fieldsplit solver uses without a copy.

    The row `unknowns.owned` stands for every row that is not assembled here. Its entries go to one spare last value.
    """

    def __init__(self, unknowns: Unknowns, entries: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
        self._unknowns, owned = unknowns, unknowns.owned
        # Values are ordered by the columns' split, then owned before ghost columns, then by row.
        self._stride, self._spare = np.int64(unknowns.total), 2 * len(unknowns.splits) * owned * unknowns.total
        diagonal = np.arange(owned)
        keys = np.concatenate(
            [*self._keys_of(diagonal, diagonal), [self._spare], *chain(*starmap(self._keys_of, entries))]
        )
        keys.sort()
        self._keys = keys[np.r_[True, keys[1:] != keys[:-1]]]
        del keys
        self.size, self._firsts = len(self._keys), np.zeros(0, np.int32)
        self.diagonal = self.slots(diagonal, diagonal)
        splits = range(len(unknowns.splits))
        known: list[np.ndarray] = []
        parts = {
            (f, g): (self._part(f, g, False, known), self._part(f, g, True, known)) for g, f in product(splits, splits)
        }
        counts = total(unknowns.comm, [len(near.columns) + len(far.columns) for near, far in parts.values()])
        self._parts = {pair: both for (pair, both), count in zip(parts.items(), counts, strict=True) if count}

    def _chunks(self, rows: np.ndarray, columns: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each entry's line, which is its row within a run of values, and its key."""
        unknowns, owned = self._unknowns, np.int64(self._unknowns.owned)
        for start in range(0, len(rows), _CHUNK):
            row, column = rows[start : start + _CHUNK], columns[start : start + _CHUNK]
            line = (2 * unknowns.split.take(column) + (column >= owned)).astype(np.int64) * owned + row
            key = line * self._stride + unknowns.place.take(column)
            is_spare = row >= owned
            line[is_spare], key[is_spare] = self._spare // self._stride, self._spare
            yield line, key

    def _keys_of(self, rows: np.ndarray, columns: np.ndarray) -> Iterator[np.ndarray]:
        return (key for _, key in self._chunks(rows, columns))

    def _part(self, f: int, g: int, is_far: bool, known: list[np.ndarray]) -> _Part:
        unknowns, rows = self._unknowns, self._unknowns.splits[f]
        first = (2 * g + is_far) * unknowns.owned
        starts = self._firsts[first + rows.start : first + rows.stop + 1]
        slots = slice(starts[0], starts[-1])
        columns = self._keys[slots] % self._stride - (0 if is_far else unknowns.split_starts[g])
        return _Part(slots, *(_shared(part.astype(PETSc.IntType), known) for part in (starts - starts[0], columns)))

    def _entries(self) -> Iterator[tuple[slice, int, bool, np.ndarray, np.ndarray]]:
        """For each part: its slots, its columns' split, whether they are ghosts, and each entry's row and place."""
        for (f, g), parts in self._parts.items():
            for is_far, (slots, starts, columns) in zip((False, True), parts, strict=True):
                rows = np.repeat(np.arange(len(starts) - 1) + self._unknowns.splits[f].start, np.diff(starts))
                yield slots, g, is_far, rows, columns + (0 if is_far else self._unknowns.split_starts[g])

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if not len(self._keys):
            self._keys = np.full(self.size, self._spare)
            for slots, g, is_far, row, place in self._entries():
                self._keys[slots] = ((2 * g + is_far) * self._unknowns.owned + row) * self._stride + place
        if not len(self._firsts):
            counts = np.bincount(self._keys // self._stride + 1)
            self._firsts = np.cumsum(counts, dtype=np.int32)
        found = [np.zeros(0, np.int32)]
        for line, key in self._chunks(rows, columns):  # by bisection within each line
            slot = self._firsts.take(line)
            for bit in reversed(range(int((self._firsts.take(line + 1) - slot - 1).max(initial=0)).bit_length())):
                slot += (self._keys.take(slot + (1 << bit), mode="clip") <= key) * np.int32(1 << bit)
            found.append(np.minimum(slot, self.size - 1))
        return np.concatenate(found)

    def forget_keys(self) -> None:
        """Frees what only `slots` needs, and can work out again."""
        self._keys, self._firsts = np.zeros(0, np.int64), np.zeros(0, np.int32)

    def blocks(self, values: np.ndarray) -> Blocks:
        """Those that have entries on any rank."""
        totals = self._unknowns.split_totals
        sizes = [(rows.stop - rows.start, count) for rows, count in zip(self._unknowns.splits, totals, strict=True)]
        return {(f, g): self._matrix((sizes[f], sizes[g]), *parts, values) for (f, g), parts in self._parts.items()}

    def merged(self, numbers: np.ndarray) -> tuple[PETSc.Mat, np.ndarray, np.ndarray]:
        """One plain matrix, in which the unknowns have these numbers. Also its values, and the slot of each."""
        unknowns, owned, keys = self._unknowns, self._unknowns.owned, np.zeros(self.size - 1, np.int64)
        by_number = np.argsort(unknowns.number)
        for slots, g, is_far, row, place in self._entries():
            column = by_number[np.searchsorted(unknowns.number, unknowns.number_of(g, place), sorter=by_number)]
            keys[slots] = (is_far * owned + numbers[row] - unknowns.start) * self._stride + numbers[column]
        sources = np.argsort(keys, kind="stable")
        starts = np.searchsorted(keys[sources], np.arange(2 * owned + 1) * self._stride).astype(PETSc.IntType)
        columns, count = (keys[sources] % self._stride).astype(PETSc.IntType), int(starts[owned])
        near = _Part(slice(count), starts[: owned + 1], columns[:count] - PETSc.IntType(unknowns.start))
        far = _Part(slice(count, None), starts[owned:] - starts[owned], columns[count:])
        values = np.zeros(len(sources))
        return self._matrix(((owned, unknowns.total),) * 2, near, far, values), values, sources

    def _matrix(self, sizes: tuple[tuple[int, int], ...], near: _Part, far: _Part, values: np.ndarray) -> PETSc.Mat:
        comm = self._unknowns.comm
        arrays: tuple[object, ...] = (near.starts, near.columns, values[near.slots])
        if comm.size > 1:  # PETSc renumbers the ghost columns in place
            arrays = (arrays, (far.starts, far.columns.copy(), values[far.slots]))
        matrix = PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)
        matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        return matrix

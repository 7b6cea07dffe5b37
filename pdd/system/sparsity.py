"""A PETSc matrix on an array of ours, so that loops write its values in place."""

from collections.abc import Iterable

import numpy as np
from petsc4py import PETSc

from pdd.system.unknowns import Unknowns


class Sparsity:
    """Values are ordered as PETSc keeps them: the owned columns row by row, then the ghost columns.

    The row `unknowns.owned` stands for every row that is not assembled here. Its entries go to one spare last value.
    """

    def __init__(self, unknowns: Unknowns, entries: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
        self._unknowns = unknowns
        owned, total = unknowns.owned, unknowns.total
        self._spare = 2 * owned * total
        diagonal = np.arange(owned)
        keys = np.concatenate([self._key(diagonal, diagonal), [self._spare], *(self._key(*pair) for pair in entries)])
        keys.sort()
        self._keys = keys[np.r_[True, keys[1:] != keys[:-1]]]
        self.diagonal = self.slots(diagonal, diagonal)
        self._starts = np.searchsorted(self._keys, np.arange(2 * owned + 1) * total).astype(PETSc.IntType)
        self._columns = (self._keys[:-1] % total).astype(PETSc.IntType)
        self._columns[: self._starts[owned]] -= unknowns.start

    def _key(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        owned = np.int64(self._unknowns.owned)
        keys = (rows + (columns >= owned) * owned) * self._unknowns.total + self._unknowns.number[columns]
        return np.where(rows < owned, keys, self._spare)

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if not len(self._keys):
            row = np.repeat(np.arange(len(self._starts) - 1), np.diff(self._starts))
            numbers = self._columns + (row < self._unknowns.owned) * self._unknowns.start
            self._keys = np.r_[row * self._unknowns.total + numbers, self._spare]
        return np.searchsorted(self._keys, self._key(rows, columns)).astype(np.int32)

    def forget_keys(self) -> None:
        """Frees what only `slots` needs, and can work out again."""
        self._keys = np.zeros(0, np.int64)

    def values(self) -> np.ndarray:
        return np.zeros(self._starts[-1] + 1)

    def matrix(self, values: np.ndarray) -> PETSc.Mat:
        unknowns = self._unknowns
        owned, split = unknowns.owned, self._starts[unknowns.owned]
        near = (self._starts[: owned + 1], self._columns[:split], values[:split])
        # PETSc renumbers the ghost columns in place.
        far = ((self._starts[owned:] - split).astype(PETSc.IntType), self._columns[split:].copy(), values[split:-1])
        size = (owned, unknowns.total)
        arrays = near if unknowns.comm.size == 1 else (near, far)
        matrix = PETSc.Mat().createAIJWithArrays((size, size), arrays, comm=unknowns.comm)
        matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        return matrix

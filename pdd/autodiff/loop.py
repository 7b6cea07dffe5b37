"""A loop over elements that reads arrays, evaluates expressions and writes arrays."""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pdd.autodiff.expression import Expr, Real, equals, node
from pdd.autodiff.llvm import Emitter
from pdd.autodiff.machine import compiled


class Loop:
    """Arrays are bound once, so they must be updated in place. A row is the element's own, fixed or loaded."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._arrays: dict[int, np.ndarray] = {}
        self._writes: list[tuple[Expr, Real, bool]] = []
        self._condition: Real = None

    def fork(self, count: int | None = None) -> "Loop":
        """A new loop over the same elements, or the first few, which can use the expressions loaded so far."""
        other = Loop(self._count if count is None else count)
        other._arrays = dict(self._arrays)
        return other

    def load(self, array: np.ndarray, column: int = 0, row: Expr | int | None = None) -> Expr:
        if not array.flags.c_contiguous or array.dtype not in (np.float64, np.int32):
            raise TypeError("a loop takes contiguous arrays of float64 or int32")
        self._arrays[id(array)] = array
        return node("load", *([] if row is None else [row]), detail=(id(array), column))

    def store(self, value: Real, array: np.ndarray, column: int = 0, row: Expr | int | None = None) -> None:
        self._writes.append((self.load(array, column, row), value, False))

    def add(self, value: Real, array: np.ndarray, column: int = 0, row: Expr | int | None = None) -> None:
        if not equals(value, 0):
            self._writes.append((self.load(array, column, row), value, True))

    def only_if(self, condition: Real) -> None:
        self._condition = condition

    def compile(self, replaced: Sequence[np.ndarray] = ()) -> Callable[..., None]:
        """The loop as a function. Its arguments take the place of the `replaced` arrays."""
        if not self._writes or not self._count:
            return lambda *_: None
        emitter = Emitter(self._arrays)
        function, count = compiled(emitter.loop(self._condition, self._writes)), self._count
        arrays = [np.array(emitter.constants), *emitter.arrays]
        addresses = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
        place_of = {id(array): place for place, array in enumerate(arrays)}
        places = [place_of.get(id(old)) for old in replaced]

        def run(*replacements: np.ndarray, keep_alive: object = arrays) -> None:
            for place, array in zip(places, replacements, strict=True):
                if place is not None:
                    addresses[place] = array.ctypes.data
            function(count, addresses)

        return run

    def probe(self, values: dict[Any, Real]) -> Callable[[], dict[Any, np.ndarray]]:
        """A function that evaluates these expressions for every element."""
        loop, stand_ins, count = self.fork(), [np.zeros(1) for _ in values], self._count
        for value, stand_in in zip(values.values(), stand_ins, strict=True):
            loop.store(value, stand_in)
        run, names = loop.compile(stand_ins), list(values)

        def evaluate() -> dict[Any, np.ndarray]:
            results = np.empty((len(names), count))
            run(*results)
            return dict(zip(names, results, strict=True))

        return evaluate

"""An analysis's `until`: which limit is crossed first, and where."""

import math
from collections.abc import Callable
from typing import Any

from pdd.analyses.biasing import Biasing
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.operating_point import OperatingPoint
from pdd.analyses.readings import read_instant
from pdd.deck.columns import spelt
from pdd.deck.settings import Settings
from pdd.solver import control

Row = dict[str, float]


class Limits:
    """A column crosses its limit from the side on which it starts. The sides are kept in a checkpoint's notes."""

    def __init__(self, until: dict[str, float], notes: dict[str, Any], warn: Callable[[str], None]) -> None:
        self._until, self._notes, self._warn = until, notes, warn

    def __bool__(self) -> bool:
        return bool(self._until)

    @property
    def is_set(self) -> bool:
        return "sides" in self._notes

    def _values(self, row: Row) -> list[float]:
        return [row[spelt(name, list(row))] for name in self._until]

    def start(self, row: Row) -> None:
        pairs = list(zip(self._until.values(), self._values(row), strict=True))
        self._notes["sides"] = [(limit > value) - (limit < value) for limit, value in pairs]
        self._notes["sizes"] = [abs(limit) or abs(value) for limit, value in pairs]

    def margins(self, row: Row) -> list[float]:
        """Relative, and negative past the limit. Far from it they are logarithmic, as suits a current."""
        found, sides, sizes = [], list(self._notes["sides"]), list(self._notes["sizes"])
        for k, (limit, value) in enumerate(zip(self._until.values(), self._values(row), strict=True)):
            if not sides[k] and value != limit:  # it began on its limit, and counts from here
                sides[k], sizes[k] = (limit > value) - (limit < value), abs(limit) or abs(value)
            found.append(math.asinh(sides[k] * (limit - value) / sizes[k]) if sides[k] else 1.0)
        self._notes |= {"sides": sides, "sizes": sizes}
        return found

    def margin(self, row: Row) -> float:
        return min(self.margins(row))

    def note(self, row: Row) -> bool:
        """Of a row of the table. True if it is the last."""
        if not self:
            return False
        if not self.is_set:
            self.start(row)
        for (name, limit), value in zip(self._until.items(), self._values(row), strict=True):
            if name[0] in "Ii" and limit and value / limit < -1:
                self._warn(f"{name} has passed {-limit:g}, and `until` waits for {limit:g}: is the sign meant?")
        margins = self.margins(row)
        if min(margins) <= control.LIMIT_TOLERANCE:
            self._notes["limit"] = spelt(list(self._until)[margins.index(min(margins))], list(row))
        return "limit" in self._notes


class _Crossed(Exception):
    """The solver's point is past a limit."""


def apply_within(solver: DeviceSolver, biasing: Biasing, settings: Settings, limits: Limits) -> None:
    """Goes to these settings, or to where a limit is crossed on the way."""
    low = solver.point

    def margin() -> float:
        return limits.margin(read_instant(solver).row)

    def watch() -> None:
        nonlocal low
        if solver.due_flips():  # the device would not be here
            return
        if margin() < 0:
            solver.point = (
                solver.point if solver.point.tolerance <= control.TIGHT else solver.polish(control.TIGHT) or low
            )
            if margin() < 0:
                raise _Crossed
        low = solver.point if solver.point.tolerance <= control.TIGHT or margin() > control.CLEAR_OF_LIMIT else low

    solver.watch_limits = watch
    try:
        biasing.apply(settings)
        watch()
        return
    except _Crossed:
        pass
    finally:
        solver.watch_limits = lambda: None
    on_move, solver.on_move = solver.on_move, lambda: None  # no checkpoint may lie past the limit
    try:
        _close_in(solver, biasing, low, margin)
    finally:
        solver.on_move = on_move


def _close_in(solver: DeviceSolver, biasing: Biasing, low: OperatingPoint, margin: Callable[[], float]) -> None:
    """By the Illinois method, from the solver's point. Where a switch makes the column jump, it ends just past that."""
    high, f_high = solver.point, margin()
    solver.point = low
    f_low, last = margin(), 0.0
    for _ in range(control.MOST_LIMIT_STEPS):
        solver.point = low
        goal = {name: setting for name, setting in solver.settings(high.drives).items() if not name.startswith(" ")}
        biasing.apply(biasing.branching.between(low, goal, min(max(f_low / (f_low - f_high), 1e-3), 1 - 1e-3)))
        if abs(found := margin()) <= control.LIMIT_TOLERANCE:
            return
        if found > 0:
            low, f_low, f_high = solver.point, found, f_high / (2 if last > 0 else 1)
        else:
            high, f_high, f_low = solver.point, found, f_low / (2 if last < 0 else 1)
        last = found
    solver.point = high

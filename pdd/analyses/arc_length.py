"""Follows a contact's I-V curve by arc length, around its folds.

Length is measured in relative changes of voltage, current and peak temperature. Each step holds whichever of voltage
and current changes faster, so the system stays regular at a fold of the other.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdd.analyses.device_solver import DeviceSolver, Slope, is_continuous
from pdd.analyses.operating_point import OperatingPoint
from pdd.deck.analyses import Until
from pdd.errors import ConvergenceError
from pdd.solver import control
from pdd.solver.terminal_equations import Drives


@dataclass
class Heading:
    """All that a curve needs, besides the solver's point, to go on."""

    by_current: bool
    sense: float  # the sign of the change in the quantity that is held
    voltage_sense: float = 0.0
    length: float = 1.0  # of the next step, as a share of the longest


class _Tangent(NamedTuple):
    """Per longest step."""

    slope: Slope
    voltage: float
    current: float
    is_near_zero: bool  # the current is so small that it may change sign
    by_current: bool


class ArcLength:
    def __init__(self, solver: DeviceSolver, contact: int, heading: Heading, stride: float, tolerance: float) -> None:
        self._solver, self._contact, self.heading = solver, contact, heading
        self._stride, self._tolerance = stride, tolerance
        self._known: _Tangent | None = None

    def voltage(self, point: OperatingPoint) -> float:
        return self._solver.voltages(point)[self._contact]

    def current(self, point: OperatingPoint) -> float:
        return point.currents[self._contact]

    def _voltage_unit(self, point: OperatingPoint) -> float:
        return max(control.ARC_VOLTAGE * abs(self.voltage(point)), control.LEAST_ARC_VOLTAGE)

    def _holding(self, point: OperatingPoint, by_current: bool, value: float | None = None) -> Drives:
        if by_current:
            return self._solver.at_current(point.drives, self._contact, self.current(point) if value is None else value)
        return self._solver.at_voltage(point.drives, self._contact, self.voltage(point) if value is None else value)

    def _tangent(self, point: OperatingPoint, by_current: bool, sense: float) -> _Tangent | None:
        solver, k = self._solver, self._contact
        rates = np.zeros(len(point.drives))
        rates[k] = sense * (abs(self.current(point)) or 1e-20 if by_current else 1)
        slope = solver.slope(point._replace(drives=self._holding(point, by_current)), rates)
        if slope is None:
            return None
        voltage = slope.solution[solver.device.driven_dofs[k]] + solver.resistances[k] * slope.currents[k]
        is_near_zero = abs(self.current(point)) <= 0.5 * abs(slope.currents[k]) / solver.updates.size(slope.solution)
        in_voltage = abs(voltage) / self._voltage_unit(point)
        in_current = (
            0.0 if is_near_zero else abs(slope.currents[k] / (self.current(point) or 1)) / control.ARC_LOG_CURRENT
        )
        scale = self._stride / (
            math.hypot(in_voltage, in_current, slope.hottest / (control.ARC_TEMPERATURE * point.hottest)) or 1
        )
        return _Tangent(
            slope.times(scale), voltage * scale, slope.currents[k] * scale, is_near_zero, bool(in_current > in_voltage)
        )

    def step(self, until: Until, either_sign: bool = False, stop_at_folds: bool = True) -> str:
        """Move the solver one step on. Returns "fold", "end" if a limit is reached, or ""."""
        solver, heading, start = self._solver, self.heading, self._solver.point
        tangent = self._known or self._tangent(start, heading.by_current, heading.sense)
        currents = [] if until.current is None else [until.current, -until.current][: 1 + either_sign]
        limits = [(True, current) for current in currents] + [(False, until.voltage)] * (until.voltage is not None)
        while tangent and heading.length > control.LEAST_ARC and abs(self.voltage(start)) < control.HIGHEST_VOLTAGE:
            heading.voltage_sense = heading.voltage_sense or float(np.sign(tangent.voltage))
            if outcome := self._try(start, tangent, limits, until.temperature, stop_at_folds):  # type: ignore[arg-type]
                end, self._known, event = outcome
                heading.by_current = tangent.by_current
                heading.sense = float(np.sign(tangent.current if tangent.by_current else tangent.voltage))
                heading.voltage_sense = -heading.voltage_sense if event == "fold" else heading.voltage_sense
                heading.length = min(1.0, control.ARC_GROWTH * heading.length)
                solver.point = end
                return event
            heading.length /= control.ARC_CUT
        if abs(self.voltage(start)) >= control.HIGHEST_VOLTAGE:
            start = solver.settled()
            raise ConvergenceError(
                f"the goal is not reached by {solver.bias(start)}, where only {self.current(start):.3g} A flow"
            )
        if solver.linear.sparse.fall_back_if_due(at_once=True):  # inexact solves may be what holds Newton's method back
            heading.length, self._known = 1 / control.ARC_CUT, None
            return self.step(until, either_sign, stop_at_folds)
        raise ConvergenceError(solver.failure())

    def _try(
        self,
        start: OperatingPoint,
        tangent: _Tangent,
        limits: list[tuple[bool, float]],
        hottest: float | None,
        find_folds: bool,
    ) -> tuple[OperatingPoint, _Tangent | None, str] | None:
        solver, length, by_current = self._solver, self.heading.length, tangent.by_current
        value, event = self._predicted(start, tangent, by_current, length), ""
        for is_current, limit in limits:
            ahead = self._predicted(start, tangent, is_current, length)
            if share := _crossing(self._read(start, is_current), ahead, limit, is_current and tangent.by_current):
                length, by_current, value, event = length * share, is_current, limit, "end"
        guess = solver.predict(start, length * tangent.slope.solution)
        end = solver.correct(
            guess, self._holding(start, by_current, value), start, control.TIGHT if event else self._tolerance
        )
        sense = np.sign(tangent.current if tangent.by_current else tangent.voltage)
        after = end and self._tangent(end, tangent.by_current, sense)
        if not (end and after and self._joins(start, tangent, end, after)):
            return None
        if find_folds and after.voltage * self.heading.voltage_sense < 0:

            def turning(point: OperatingPoint) -> float:
                found = self._tangent(point, True, np.sign(tangent.current))
                return found.voltage if found else math.nan

            end, after, event = (
                self._root(start, end, True, turning, control.ROOT_TOLERANCE * abs(after.voltage)),
                None,
                "fold",
            )
        for is_current, limit in limits:
            if end and event != "end":
                share = _crossing(self._read(start, is_current), self._read(end, is_current), limit, is_current)
                if share:
                    guess = start.solution + share * (end.solution - start.solution)
                    end, event = (
                        solver.correct(guess, self._holding(start, is_current, limit), start, control.TIGHT),
                        "end",
                    )
        if end and hottest and end.hottest >= hottest:
            end, event = (
                self._root(
                    start,
                    end,
                    tangent.by_current,
                    lambda p: p.hottest - hottest - control.ROOT_TOLERANCE,
                    control.ROOT_TOLERANCE,
                ),
                "end",
            )
        return end and (end, after, event)

    def _read(self, point: OperatingPoint, is_current: bool) -> float:
        return self.current(point) if is_current else self.voltage(point)

    def _predicted(self, start: OperatingPoint, tangent: _Tangent, is_current: bool, length: float) -> float:
        if is_current and tangent.by_current:
            return self.current(start) * math.exp(length * tangent.current / self.current(start))
        return self._read(start, is_current) + length * (tangent.current if is_current else tangent.voltage)

    def _joins(self, start: OperatingPoint, tangent: _Tangent, end: OperatingPoint, after: _Tangent) -> bool:
        def per_step(point: OperatingPoint, along: _Tangent) -> _Tangent:
            if tangent.by_current:
                factor = (
                    math.log(abs(self.current(end) / self.current(start)) or 1) * self.current(point) / along.current
                )
            else:
                factor = (self.voltage(end) - self.voltage(start)) / along.voltage
            return along._replace(slope=along.slope.times(factor), voltage=along.voltage * factor)

        first, last = per_step(start, tangent), per_step(end, after)
        change = self.voltage(end) - self.voltage(start)
        bend = max(min(first.voltage, last.voltage) - change, change - max(first.voltage, last.voltage))
        smooth = bend < control.ARC_BEND * self._stride * self._voltage_unit(start)
        smooth &= abs(end.hottest - start.hottest) < 2 * self._solver.warming_limit(start)
        return smooth and is_continuous(start, first.slope, end, last.slope)

    def _root(
        self,
        low: OperatingPoint,
        high: OperatingPoint,
        by_current: bool,
        function: Callable[[OperatingPoint], float],
        tolerance: float,
    ) -> OperatingPoint | None:
        """Where a function is zero between two points, by the Illinois method."""
        f_low, f_high = function(low), function(high)
        for _ in range(control.MOST_ROOT_STEPS):
            if abs(f_high) <= tolerance:
                return high
            if not f_low * f_high < 0:
                break
            share = f_low / (f_low - f_high)
            value = self._read(low, by_current) + share * (self._read(high, by_current) - self._read(low, by_current))
            guess = low.solution + share * (high.solution - low.solution)
            point = self._solver.correct(guess, self._holding(low, by_current, value), high, control.TIGHT)
            if point is None:
                break
            f_point = function(point)
            low, f_low = (high, f_high) if f_point * f_high < 0 else (low, f_low / 2)
            high, f_high = point, f_point
        return None


def _crossing(start: float, end: float, limit: float, logarithmic: bool) -> float:
    """The share of the way at which the limit is met, or 0 if it is not."""
    if start == limit or not min(start, end) <= limit <= max(start, end):
        return 0.0
    if logarithmic and np.sign(start) * np.sign(end) > 0:
        return math.log(limit / start) / math.log(end / start)
    return (limit - start) / (end - start)

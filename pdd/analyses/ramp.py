"""Moves voltages and sink temperatures along a straight line, in steps that adapt."""

import math
from typing import NamedTuple

import numpy as np

from pdd.analyses.device_solver import DeviceSolver, Slope, is_continuous
from pdd.analyses.operating_point import OperatingPoint
from pdd.solver import control


class _Leg(NamedTuple):
    """The last step."""

    way: np.ndarray
    length: float
    start: OperatingPoint
    start_slope: Slope
    end: OperatingPoint
    end_slope: Slope | None


def _guessed_slope(leg: _Leg) -> np.ndarray:
    """At its end, as a parabola has it."""
    return 2 * (leg.end.solution - leg.start.solution) / leg.length - leg.start_slope.solution


class Ramp:
    def __init__(self, solver: DeviceSolver) -> None:
        self._solver = solver
        self._last: _Leg | None = None
        self._step = control.FIRST_STEP

    def slope(self, way: np.ndarray) -> Slope | None:
        """At the solver's point, for these rates of the drives' values. The next step uses it too."""
        last, point = self._last, self._solver.point
        if not (last and last.end is point):
            return self._solver.slope(point, way)
        sign = float(np.sign(last.way[: len(way)] @ way))
        if not (sign and np.allclose(last.way[: len(way)], sign * way)):
            return self._solver.slope(point, way)
        self._last = last._replace(
            end_slope=last.end_slope or self._solver.slope(point, last.way, _guessed_slope(last))
        )
        return self._last.end_slope and self._last.end_slope.times(sign)

    def to(
        self,
        voltages: dict[int, float],
        sinks: np.ndarray | None = None,
        tolerance: float = control.TIGHT,
        least_step: float = control.LEAST_STEP,
        on_the_way: float = control.LOOSE,
        most_steps: float = math.inf,
    ) -> bool:
        """The contacts must be driven by voltage already. False if the steps have become too short to go on."""
        solver = self._solver
        count = len(solver.contacts)
        start = self._position(solver.point)
        target = start.copy()
        target[list(voltages)] = list(voltages.values())
        if sinks is not None:
            target[count:] = sinks
        length = left = np.abs(target - start).max()
        way = (target - start) / (length or 1)
        last = self._last
        if not (last and last.end is solver.point and np.allclose(last.way, way)) and length:
            last, self._step = (
                None,
                control.FIRST_STEP * max(1.0, control.FIRST_STEP_GROWTH * np.abs(start[:count] * way[:count]).max()),
            )
        slope = last.end_slope if last else None
        while left > 0 and most_steps:
            point = solver.point
            slope = slope or solver.slope(point, way, _guessed_slope(last) if last else None)
            if slope is None or self._step < least_step * max(1.0, np.abs(self._position(point) * way).max()):
                self._last = None
                return False
            step = left / max(1, math.ceil(left / min(self._step, self._step_limit(point, slope, last)) - 1e-6))
            arrives = step == left
            position = target if arrives else target - (left - step) * way
            leg = self._try(
                position, _Leg(way, step, point, slope, point, None), last, tolerance if arrives else on_the_way
            )
            if leg is None:
                self._step = step / control.MOST_STEP_FACTOR
                continue
            steps = sum(shift > control.LOOSE for shift in solver.newton.history.shifts) + 1
            factor = min(max(control.AIMED_NEWTON_STEPS / steps, control.LEAST_STEP_FACTOR), control.MOST_STEP_FACTOR)
            self._step = max(self._step, factor * step) if factor >= 1 else factor * step
            self._last = last = leg
            most_steps -= 1
            slope, left = leg.end_slope, 0 if arrives else left - step
            solver.move_to(leg.end)
        if solver.point.tolerance > tolerance:
            polished = solver.polish(tolerance)
            if polished is None:
                return False
            solver.move_to(polished)
        return True

    def _position(self, point: OperatingPoint) -> np.ndarray:
        sinks = np.append(point.solution, 0.0)[self._solver.device.sink_dofs]
        return np.r_[[drive.value for drive in point.drives], sinks]

    def _step_limit(self, point: OperatingPoint, slope: Slope, last: _Leg | None) -> float:
        """A limit on the step where the curve bends: at high injection, or as it steepens before a fold."""
        self._solver.device.assembler.load(point.solution)
        limit = self._solver.updates.reach(slope.solution)
        limit = min(limit, self._solver.warming_limit(point) / abs(slope.hottest)) if slope.hottest else limit
        k = np.abs(point.currents).argmax()
        if last and last.start.currents[k]:
            growth = slope.currents[k] / point.currents[k]
            if growth > control.STEEPENING * abs(last.start_slope.currents[k] / last.start.currents[k]):
                limit = min(limit, control.STEEP_GROWTH / growth)
        return max(limit, 1e-6)

    def _try(self, position: np.ndarray, leg: _Leg, last: _Leg | None, tolerance: float) -> _Leg | None:
        solver, (way, step, point, slope, _, _) = self._solver, leg
        count = len(solver.contacts)
        guess = np.append(solver.predict(point, self._extrapolate(leg, last)), 0.0)
        guess[solver.device.sink_dofs] = position[count:]
        drives = tuple(d._replace(value=value) for d, value in zip(point.drives, position.tolist(), strict=False))
        end = solver.correct(guess[:-1], drives, point, tolerance)
        if end is None or abs(end.hottest - point.hottest) > 2 * solver.warming_limit(point):
            return None
        end_slope = None
        if solver.newton.history.sizes[0] > control.AS_PREDICTED:
            end_slope = solver.slope(end, way, _guessed_slope(leg._replace(end=end)))
            if end_slope is None or not is_continuous(point, slope.times(step), end, end_slope.times(step)):
                return None
        return leg._replace(end=end, end_slope=end_slope)

    def _extrapolate(self, leg: _Leg, last: _Leg | None) -> np.ndarray:
        change = leg.length * leg.start_slope.solution
        if last is None or leg.length > control.MOST_EXTRAPOLATION * last.length:
            return change
        ratio, before = leg.length / last.length, last.length * last.start_slope.solution
        now, secant = last.length * leg.start_slope.solution, last.end.solution - last.start.solution
        bend = ratio**2 * (now - before) / 2
        if max(last.start.tolerance, last.end.tolerance) <= control.TIGHT:  # Hermite's cubic
            bend = bend + ratio**2 * (1.5 + ratio) * (now + before - 2 * secant)
        return change + bend if self._solver.updates.size(bend) < control.MOST_BEND else change

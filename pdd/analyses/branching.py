"""Keeps a self-heated device on a thermally stable branch: the continuous one, for as long as that is stable."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pdd._parallel import largest, total
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.operating_point import OperatingPoint
from pdd.analyses.stability import Mode, gain_bound, least_stable_mode, uneven_heat
from pdd.assembly.conduction import Conduction
from pdd.deck.analyses import Setting
from pdd.deck.settings import Settings
from pdd.equations.state import TEMPERATURE, TEMPERATURE_UNIT
from pdd.errors import ConvergenceError
from pdd.solver import control
from pdd.solver.diagnosis import peak
from pdd.solver.system import Relaxation
from pdd.solver.terminal_equations import WIRED


class _Unstable(Exception):
    """A point on the way is."""


class Branching:
    def __init__(self, solver: DeviceSolver, move: Callable[[Settings], None]) -> None:
        """`move` takes the solver's point to some settings, with no regard to stability."""
        self._solver, self._move = solver, move
        self._known: tuple[OperatingPoint, Mode] | None = None  # the last point that was found stable

    def _power(self, point: OperatingPoint) -> float:
        return abs(self._solver.power(point)) + 1e-300

    def _is_clearly_stable(self, point: OperatingPoint) -> bool:
        """The gain is about proportional to the power, while the drives are of the same kinds."""
        if gain_bound(self._solver, point) < 1 or (
            self._known and self._known[0].solution is point.solution and self._known[0].drives == point.drives
        ):
            return True
        if not self._known or [d[:2] for d in point.drives] != [d[:2] for d in self._known[0].drives]:
            return False
        ratio, gain = self._power(point) / self._power(self._known[0]), 1 - self._known[1].margin
        return 1 / control.POWER_RANGE < ratio < control.POWER_RANGE and gain * ratio < control.SAFE_GAIN

    def instability(self, point: OperatingPoint) -> Mode | None:
        """The pattern that grows from this point, if any does."""
        if self._is_clearly_stable(point):
            return None
        is_close = self._known and self._known[1].margin < control.CLEAR_MARGIN
        mode = least_stable_mode(self._solver, point, self._known[1] if self._known and is_close else None)
        if mode.margin < 0:
            return mode
        self._known = point, mode
        return None

    def margin(self, point: OperatingPoint) -> float:
        """Of a point that is known to be stable: about how far its loop gain is below 1."""
        bound = gain_bound(self._solver, point)
        if bound < 1 or not self._known:
            return 1 - bound
        return 1 - (1 - self._known[1].margin) * max(1.0, self._power(point) / self._power(self._known[0]))

    def _watch(self) -> None:
        point = self._solver.point
        if self._solver.rise(point) > control.LEAST_HOGGING_RISE * point.hottest and self.instability(point):
            raise _Unstable

    def _move_if_stable(self, settings: Settings) -> bool:
        """False if a point on the way is unstable. The branch may be stable again later, but not be the device's."""
        solver = self._solver
        solver.watch = self._watch
        try:
            self._move(settings)
        except _Unstable:
            return False
        except ConvergenceError:
            # The stall may belong to an unstable branch, which the device would have left before.
            if solver.point.tolerance > control.TIGHT or not self.instability(solver.point):
                raise
            return False
        finally:
            solver.watch = lambda: None
        return True

    def reach(self, settings: Settings) -> None:
        start = self._solver.point
        if not self._move_if_stable(settings) or self.instability(self._solver.point):
            self.retrace(start, settings)

    def retrace(self, start: OperatingPoint, settings: Settings, stop_at_switch: bool = False) -> bool:
        """Goes again from a stable point to settings at which an unstable one was found. True if it gets there.

        A step that ends unstable is halved. It has either left a branch that bends sharply, or it holds the place where
        the branch loses its stability.
        """
        solver, done, step, before = self._solver, 0.0, 0.5, None
        origin = solver.point = start
        on_move, solver.on_move = solver.on_move, lambda: None  # no checkpoint may hold an unstable point
        try:
            while done < 1:
                share = min(done + step, 1.0)
                goal = self.between(origin, settings, share)
                # Near the crossing the steps are short, and their unstable ends are what is looked for.
                if step < control.LEAST_ARC or (before and before.margin < control.CROSSING_MARGIN):
                    self._move(goal)
                elif not self._move_if_stable(goal):
                    solver.point, step = start, (share - done) / 2
                    continue
                mode = (
                    least_stable_mode(solver, solver.point, before) if gain_bound(solver, solver.point) >= 1 else None
                )
                if mode and mode.margin < 0:
                    is_close = before and before.margin - mode.margin < control.CROSSING_MARGIN
                    if not (is_close or step < control.LEAST_ARC):
                        solver.point, step = start, (share - done) / 2
                        continue
                    self._switch(start, before, mode)
                    if stop_at_switch:
                        return share == 1
                    mode = None
                start, before, done, step = solver.point, mode, share, step * control.RETRACE_GROWTH
                on_move()
        finally:
            solver.on_move = on_move
        return True

    def between(self, origin: OperatingPoint, settings: Settings, share: float) -> Settings:
        solver, found = self._solver, {}
        for name, setting in settings.items() if share < 1 else ():
            k = solver.contacts.index(name)
            if setting.current is None:
                first = solver.voltages(origin)[k]
                found[name] = Setting(voltage=first + share * (setting.voltage - first))
            else:
                first = origin.currents[k] if origin.drives[k].on_voltage else origin.drives[k].value
                found[name] = Setting(current=first + share * (setting.current - first))
        return found or settings

    def _switch(self, stable: OperatingPoint, before: Mode | None, mode: Mode) -> None:
        """From the solver's point, which is just unstable, to the stable state that the device would drift to."""
        solver, unstable = self._solver, self._solver.point
        share = before.margin / (before.margin - mode.margin) if before else 1.0
        first, last = solver.columns(stable), solver.columns(unstable)
        onset: dict[str, Any] = {name: first[name] + share * (last[name] - first[name]) for name in first}
        shape = mode.shape * self._side(stable, unstable, mode)
        found = self._relax(unstable, mode._replace(shape=shape))
        where = ", ".join(f"{name} = {value:.4g} V" for name, value in onset.items() if name[:2] == "V_")
        where += f" (T_max = {onset['T_max']:.5g} K)"
        if found is None:
            solver.point = stable
            raise ConvergenceError(
                f"the device loses its thermal stability at {where}, and runs away: no stable state lies beyond. "
                "A transient shows how fast"
            )
        is_temperature = solver.device.unknowns.field == TEMPERATURE
        _, _, onset["position"], onset["region"] = peak(solver.device, np.where(is_temperature, shape, -np.inf))
        solver.point = found._replace(instabilities=(*found.instabilities, onset))
        solver.warn(f"the device loses its thermal stability at {where}; going on along a stable branch")

    def _side(self, stable: OperatingPoint, unstable: OperatingPoint, mode: Mode) -> float:
        """The mode's sign that the continuous branch takes, however slight the asymmetry that decides it.

        With an asymmetry ε, the tangent has a part ε/margin² along the mode, on both sides of the crossing.
        """
        solver, owned = self._solver, self._solver.device.unknowns.owned
        rates = [
            0.0
            if new == WIRED
            else new.value - (old.value if old[:2] == new[:2] else voltage if new.on_voltage else current)
            for new, old, voltage, current in zip(
                unstable.drives, stable.drives, solver.voltages(stable), stable.currents, strict=True
            )
        ]
        solver.device.assembler.load(unstable.solution)
        heat = Conduction(solver.device).times(mode.shape)
        slope = solver.slope(unstable, np.array(rates), tolerance=control.RESPONSE_TOLERANCE)
        tangent = slope.solution if slope else np.zeros_like(mode.shape)
        pairs = (heat, tangent), (heat, mode.shape), (uneven_heat(solver.device, unstable.solution), mode.shape)
        along, own, by_place = total(solver.comm, [source @ pattern[:owned] for source, pattern in pairs])
        warming = TEMPERATURE_UNIT * largest(solver.comm, np.abs(tangent[solver.device.unknowns.field == TEMPERATURE]))
        return math.copysign(1, along if abs(along / own) > control.SYMMETRY * warming else by_place)

    def _relax(self, point: OperatingPoint, mode: Mode) -> OperatingPoint | None:
        """Pseudo-transient continuation. Each step is a steady solve in which K resists the change of temperature."""
        solver, is_temperature = self._solver, self._solver.device.unknowns.field == TEMPERATURE
        previous = solver.predict(point, control.FIRST_DISTURBANCE * mode.shape)
        trend, inertia = np.zeros_like(previous), control.CROSSING_MARGIN
        for _ in range(control.MOST_RELAXATIONS):
            # With less inertia than the growth rate, an implicit step would lead back to the unstable state.
            inertia = max(inertia, -control.INERTIA_MARGIN * mode.margin)
            guess = solver.predict(point._replace(solution=previous), trend)
            relaxation = Relaxation(Conduction(solver.device), inertia, previous)
            found = solver.correct(guess, point.drives, point, control.RELAXATION_TOLERANCE, relaxation=relaxation)
            if not found:
                if "temperature passes" in solver.newton.trouble and inertia > control.RUNAWAY_INERTIA:
                    return None
                inertia, trend = control.MOST_STEP_FACTOR * inertia, trend / control.MOST_STEP_FACTOR
                continue
            trend, point, previous = found.solution - previous, found, found.solution
            mode = least_stable_mode(solver, point, mode)
            stride = TEMPERATURE_UNIT * largest(solver.comm, np.abs(trend[is_temperature])) / point.hottest
            stride /= control.RELAXATION_STEP
            # What is left of the way is about the last step times inertia/margin.
            if stride * inertia < mode.margin / 2:
                steady = solver.correct(previous, point.drives, point, control.TIGHT)
                if steady and least_stable_mode(solver, steady, mode).margin > 0:
                    return steady
            inertia *= max(stride, 1 / control.ARC_GROWTH)
            trend /= max(stride, 1.0)
        return None

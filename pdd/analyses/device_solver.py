"""A device's present operating point, and the predictor and corrector that lead from one point to the next."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdd._parallel import gathered, total
from pdd.analyses.operating_point import Meter, OperatingPoint
from pdd.assembly.device import Device
from pdd.assembly.testfunctions import TestFunctions, find_test_functions
from pdd.equations.state import TEMPERATURE_UNIT
from pdd.mesh.build import Remesher
from pdd.solver import control
from pdd.solver.diagnosis import worst_place
from pdd.solver.equilibrium import equilibrium
from pdd.solver.krylov import LinearFailure
from pdd.solver.newton import Newton
from pdd.solver.options import Options
from pdd.solver.system import Relaxation
from pdd.solver.terminal_equations import Drives


class Slope(NamedTuple):
    """Derivatives along a path of points."""

    solution: np.ndarray
    currents: np.ndarray
    hottest: float

    def times(self, factor: float) -> "Slope":
        return Slope(*(part * factor for part in self))  # type: ignore[arg-type]


class DeviceSolver(Meter):
    def __init__(
        self, device: Device, options: Options, warn: Callable[[str], None], poll: Callable[[], None] = lambda: None
    ) -> None:
        """`poll` is collective. It is called often, and may raise an error to end the work."""
        super().__init__(device)
        self.options, self.poll = options, poll
        self.remesher: Remesher | None = None  # where sensitivities are wanted
        self.newton = Newton(device, options, warn, poll)
        self.linear, self.updates = self.newton.linear, self.newton.updates
        self.warn, self._has_carriers = warn, bool(device.model.semiconducting().any())
        self._point: OperatingPoint
        self._converged: OperatingPoint | None = None  # the last that was not loose
        self.on_move: Callable[[], None] = lambda: None
        self.watch: Callable[[], None] = lambda: None  # comes first, and may raise to reject the way taken
        self.watch_limits: Callable[[], None] = lambda: None  # and this may raise to end it

    @property  # type: ignore[override]
    def point(self) -> OperatingPoint:
        return self._point

    @point.setter
    def point(self, point: OperatingPoint) -> None:
        self._point = point
        if point.tolerance <= control.TIGHT or self._converged is None:
            self._converged = point

    @property
    def has_point(self) -> bool:
        return self._converged is not None

    def start_in_equilibrium(self) -> None:
        solution, steps = equilibrium(self.device, self.updates, self.options, self.poll)
        self.newton.iterations += steps
        solution[self.device.driven_dofs] = [drive.value for drive in self.at_rest()]
        self.point = self.measure(solution, self.at_rest(), control.TIGHT)

    def move_to(self, point: OperatingPoint) -> None:
        self.point = point
        self.watch()
        self.watch_limits()
        self.on_move()

    def measure(
        self, solution: np.ndarray, drives: Drives, tolerance: float, near: TestFunctions | None = None
    ) -> OperatingPoint:
        device = self.device
        device.assembler.load(solution)
        is_near = near and self.updates.size(solution - near.solution) < control.TEST_FUNCTION_REACH
        test_functions = near if near and is_near else find_test_functions(device, solution, near)
        return self.measured(solution, drives, test_functions, tolerance)

    def predict(self, point: OperatingPoint, step: np.ndarray) -> np.ndarray:
        self.device.assembler.load(point.solution)
        return point.solution + self.updates.prediction(point.solution, step)

    def correct(
        self,
        guess: np.ndarray,
        drives: Drives,
        near: OperatingPoint,
        tolerance: float,
        to_last_digit: bool = False,
        relaxation: Relaxation | None = None,
    ) -> OperatingPoint | None:
        guess, test_functions = guess.copy(), near.test_functions
        for dof, drive in zip(self.device.driven_dofs, drives, strict=True):
            if drive.on_voltage and not drive.on_current:
                guess[dof] = drive.value
        while (
            solution := self.newton.solve(guess, drives, test_functions, tolerance, to_last_digit, relaxation)
        ) is not None:
            point, self.linear.sparse.failures = self.measure(solution, drives, tolerance, test_functions), 0
            # Newton's method was blind to a layer that has only now begun to float.
            if len(point.test_functions.floating) <= len(test_functions.floating):
                return point._replace(instabilities=near.instabilities)
            guess, test_functions = solution, point.test_functions
        return (
            self.correct(guess, drives, near, tolerance, to_last_digit, relaxation)
            if self.linear.sparse.fall_back_if_due()
            else None
        )

    def polish(self, tolerance: float, to_last_digit: bool = False) -> OperatingPoint | None:
        return self.correct(self.point.solution, self.point.drives, self.point, tolerance, to_last_digit)

    def slope(
        self, point: OperatingPoint, rates: np.ndarray, guess: np.ndarray | None = None, tolerance: float | None = None
    ) -> Slope | None:
        """For these rates of change of the drives' values, which those of the sinks' temperatures may follow."""
        try:
            with np.errstate(all="ignore"):
                tangent = self.newton.tangent(
                    point.solution, point.drives, point.test_functions, rates, guess, tolerance
                )
        except LinearFailure:
            self.newton.trouble = "the linear solver failed"
            return (
                self.slope(point, rates, guess, tolerance)
                if self.linear.sparse.fall_back_if_due(at_once=True)
                else None
            )
        if not np.isfinite(self.updates.size(tangent)):
            return None
        currents = total(self.comm, [gradient.along(tangent) for gradient in point.gradients])
        rises, rates = self._site_rises(point.solution), self._site_rises(tangent)
        _, rate = max(gathered(self.comm, (rises.max(), rates[rises.argmax()]) if len(rises) else (-np.inf, 0.0)))
        return Slope(tangent, currents, TEMPERATURE_UNIT * rate)

    def warming_limit(self, point: OperatingPoint) -> float:
        """In K, for one step. A longer one could leap over a range in which the device is thermally unstable."""
        by_rise = max(self.rise(point), control.LEAST_HOGGING_RISE * point.hottest) if self._has_carriers else np.inf
        return min(by_rise, control.MOST_PREDICTED_WARMING * point.hottest)

    def settled(self) -> OperatingPoint:
        """A converged point to quote: the present one, which is polished if it can be, or else the last."""
        if self.point.tolerance > control.TIGHT and (polished := self.polish(control.TIGHT)):
            self.point = polished
        return self._converged or self.point

    def failure(self) -> str:
        """Why the last step from the present point failed."""
        cause = f"{self.newton.trouble}; " if self.newton.trouble else ""
        cause += worst_place(self.device, self.newton.last_step)
        point = self.settled()
        heat = f" (T_max = {point.hottest:.5g} K)" if self.device.model.physics.self_heating else ""
        return f"no convergence beyond {self.bias(point)}{heat}: {cause}"

    def close(self) -> None:
        del (
            self.on_move,
            self.watch,
            self.watch_limits,
        )  # a cycle, which would keep the device's memory until the garbage collector comes by
        self.newton.close()


def is_continuous(start: OperatingPoint, start_slope: Slope, end: OperatingPoint, end_slope: Slope) -> bool:
    """Whether the slopes, taken per step, account for the change. If not, the step may have left its branch."""
    changes = [
        (
            end.hottest - start.hottest,
            start_slope.hottest,
            end_slope.hottest,
            control.TEMPERATURE_MARGIN * start.hottest,
        )
    ]
    k = np.abs(end.currents).argmax()
    if np.sign(start.currents[k]) * np.sign(end.currents[k]) > 0:
        slopes = start_slope.currents[k] / start.currents[k], end_slope.currents[k] / end.currents[k]
        # Near a zero of the current its logarithm is steep, and a straight line is the better measure.
        straight = (start_slope.currents[k] + end_slope.currents[k]) / 2 / (end.currents[k] - start.currents[k] or 1)
        if abs(straight - 1) > control.STRAIGHT_MARGIN:
            changes.append((np.log(end.currents[k] / start.currents[k]), *slopes, control.LOG_CURRENT_MARGIN))
    return all(
        max(min(first, last) - change, change - max(first, last)) <= margin + control.CHANGE_MARGIN * abs(change)
        for change, first, last, margin in changes
    )

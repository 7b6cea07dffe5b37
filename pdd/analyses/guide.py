"""Reaches each bias on a coarser mesh first, so that the fine one only has to correct the result."""

import numpy as np

from pdd.analyses.biasing import Biasing
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.operating_point import OperatingPoint
from pdd.analyses.transfer import interpolated, snapshot, with_own_potential
from pdd.deck.settings import Settings
from pdd.errors import ConvergenceError
from pdd.mesh.interpolation import Stencil
from pdd.solver import control
from pdd.solver.terminal_equations import Drives


class Guide:
    def __init__(self, coarse: DeviceSolver, biasing: Biasing, stencil: Stencil) -> None:
        """`biasing` is that of the coarse solver, and may have a guide of its own."""
        self._coarse, self._biasing, self._stencil = coarse, biasing, stencil
        self._is_started = False
        self._resting_since: int | None = None  # the fine mesh's Newton steps before its last row
        self._failures, self._near = 0, control.NEAR_TRANSFER
        self._last: tuple[Drives, np.ndarray] | None = None  # the last point led to, and the coarse one interpolated

    @property
    def iterations(self) -> int:
        """Newton steps on all coarser meshes."""
        return self._coarse.newton.iterations + (self._biasing.guide.iterations if self._biasing.guide else 0)

    def lead(self, fine: DeviceSolver, settings: Settings) -> OperatingPoint | None:
        """The fine point at these settings, or None where the fine mesh has to find its own way."""
        if self._resting_since is not None:  # in a dense sweep, the fine mesh's own predictor is cheaper
            steps, self._resting_since = fine.newton.iterations - self._resting_since, fine.newton.iterations
            present = dict(zip(fine.contacts, fine.voltages(fine.point), strict=True))
            if steps <= control.AIMED_NEWTON_STEPS and is_small_step(present, settings):
                return None
            self._resting_since = None
        if self._failures >= control.MOST_FAILED_TRANSFERS:
            return None
        before = self._coarse.newton.iterations
        try:
            point = self._lead(fine, settings)
        except ConvergenceError:  # a fold, perhaps, whose place the fine mesh must tell
            point, self._failures = None, control.MOST_FAILED_TRANSFERS
        self._failures = 0 if point else self._failures + 1
        if point and self._coarse.newton.iterations - before <= control.EASY_ROW:
            self._resting_since = fine.newton.iterations
        return point

    def is_far_from_instability(self) -> bool:
        """A coarse mesh that was itself guided may not have needed a check of its own."""
        below = self._biasing.guide
        is_far_below = bool(
            below and not below._failures and below._resting_since is None and below.is_far_from_instability()
        )
        return is_far_below or self._biasing.branching.margin(self._coarse.point) > control.CLEAR_MARGIN

    def _lead(self, fine: DeviceSolver, settings: Settings) -> OperatingPoint | None:
        coarse, start = self._coarse, fine.point if fine.has_point else None
        if not self._is_started:
            self._biasing.switch_on()
            self._is_started = True
        if start and not (self._last and self._last[0] == start.drives):  # it has moved by itself, or been resumed
            self._biasing.apply(fine.settings(start.drives))
            if not _agree(fine, start, coarse.point):
                return None
            self._last = start.drives, self._interpolated(fine)
        self._biasing.apply(settings)
        if coarse.point.instabilities or (start and start.instabilities):
            return None
        plain, drives, point = self._interpolated(fine), coarse.point.drives, None
        if start and self._last and fine.updates.size_without_carriers(plain - self._last[1]) < self._near:
            point = fine.correct(start.solution + (plain - self._last[1]), drives, start, control.TIGHT)
            self._near /= 1 if point else control.MOST_STEP_FACTOR
        if not point:
            point = self._afresh(fine, plain)
        if not (point and _agree(fine, point, coarse.point)):
            return None
        self._last = drives, plain
        return point

    def _afresh(self, fine: DeviceSolver, plain: np.ndarray) -> OperatingPoint | None:
        if fine.device.mesh.nodes > control.LARGE_MESH:  # after so long a step, they would be renewed anyway
            fine.linear.sparse.release()
            self._coarse.linear.sparse.release()
        guess, near = with_own_potential(fine, plain), self._coarse.point
        if guess is None:
            return None
        if near.test_functions.floating or fine.device.network or any(drive.on_current for drive in near.drives):
            near = fine.measure(guess, near.drives, control.LOOSE)
        else:  # no equation needs test functions, so they are found only at the solution
            near = near._replace(test_functions=near.test_functions._replace(solution=np.full(len(guess), np.inf)))
        fine.updates.deepest_drop = control.DROP_AFTER_TRANSFER
        try:
            return fine.correct(guess, near.drives, near, control.TIGHT)
        finally:
            fine.updates.deepest_drop = control.DEEPEST_DROP

    def _interpolated(self, fine: DeviceSolver) -> np.ndarray:
        return interpolated(fine.device, self._stencil, snapshot(self._coarse.device, self._coarse.point.solution))


def is_small_step(voltages: dict[str, float], settings: Settings) -> bool:
    longest = 1.001 * control.FIRST_STEP  # with room for rounding
    return all(s.voltage is not None and abs(s.voltage - voltages[name]) <= longest for name, s in settings.items())


def _agree(solver: DeviceSolver, fine: OperatingPoint, coarse: OperatingPoint) -> bool:
    """Whether they differ by no more than a mesh's error, and so lie on one branch."""
    k, rise = np.abs(fine.currents).argmax(), solver.rise(fine)
    ratio = fine.currents[k] / coarse.currents[k] if coarse.currents[k] else 1.0
    is_at_rest = np.ptp(solver.voltages(fine)) == 0
    is_same_heat = (
        abs(fine.hottest - coarse.hottest) <= control.MESH_ERROR * rise + control.TEMPERATURE_MARGIN * fine.hottest
    )
    return is_same_heat and (is_at_rest or 1 - control.MESH_ERROR < ratio < 1 / (1 - control.MESH_ERROR))

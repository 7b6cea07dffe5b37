"""Time steps on PETSc's TS.

TS integrates the stored amounts, so that their rates conserve charge although the unknowns are potentials. Its DM has
the four fields, and a fifth for those amounts. Each implicit stage is handed to the Newton solver of steady states.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from pdd._parallel import largest
from pdd.analyses.amounts import Amounts
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.followers import Followers
from pdd.analyses.operating_point import OperatingPoint
from pdd.analyses.twins import Twin
from pdd.errors import ConvergenceError
from pdd.solver import control
from pdd.solver.krylov import Deferred
from pdd.solver.terminal_equations import Drives

_PRESET = {
    "ts_type": "bdf",
    "ts_bdf_order": 2,
    "ts_adapt_type": "basic",
    "ts_adapt_clip": "0.1,2",
    "ts_adapt_dt_min": 1e-22,
    "ts_adapt_scale_solve_failed": 0.25,
}
_IMPLICIT = ("bdf", "beuler", "cn", "theta")


class Stepper:
    def __init__(
        self,
        solver: DeviceSolver,
        drives: Callable[[float], Drives],
        tolerance: float,
        start: np.ndarray,
        swing: float,
        occupations: np.ndarray | None,
        twins: list[Twin],
    ) -> None:
        """`start` is the solution at time zero. The solver's point may be later, with its traps' `occupations`."""
        self._is_fresh = True  # with no history
        self._was_wild = False
        self._solver, self._drives, device = solver, drives, solver.device
        self.amounts, self._deferred = Amounts(device, start, swing), Deferred()
        self._followers, self._copies = Followers(solver, twins, self.amounts), 1 + len(twins)
        own = self.amounts.pack(solver.point.solution)
        own = self.amounts.with_occupations(own, None if occupations is None else occupations[:, :2])
        self._dm = device.section.extended("stored", self.amounts.stored_count + len(twins) * len(own))
        self._y = self._dm.createGlobalVec()
        self._y.array[:] = np.r_[own, self._followers.vectors(occupations).ravel()]
        self._f, self._absolute = self._y.duplicate(), self._y.duplicate()
        self._rates = self._stage_rates = np.zeros(self._y.local_size)
        self._matrix = PETSc.Mat().createPython((self._y.sizes,) * 2, object(), comm=solver.comm)  # never applied
        self._matrix.setUp()
        solver.options.preset(_PRESET | {"ts_rtol": tolerance})
        self.ts = ts = PETSc.TS().create(solver.comm)
        ts.setDM(self._dm)
        ts.getSNES().setOptionsPrefix("stage_")
        ts.getSNES().setType("python")
        ts.getSNES().setPythonContext(self)
        ts.setIFunction(self._note_rates, self._f)
        ts.setIJacobian(self._note_shift, self._matrix)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
        ts.setMaxTime(1e30)
        ts.setMaxSteps(10**9)
        ts.setMaxSNESFailures(10**9)
        ts.setMaxStepRejections(control.MOST_REJECTIONS)
        ts.setErrorIfStepFails(False)
        ts.setSolution(self._y)
        ts.setTimeStep(1e30)
        with solver.options.blamed():
            ts.setFromOptions()
        self.given_step = ts.getTimeStep() if ts.getTimeStep() < 1e30 else None
        self.is_fixed = solver.options.given.get("ts_adapt_type") == "none"
        self._tolerance, absolute = ts.getTolerances()
        self._floor = absolute if "ts_atol" in solver.options.given else control.TIME_ERROR_FLOOR * self._tolerance
        if ts.getType() not in _IMPLICIT:
            self.close()
            raise solver.options.refusal("ts_type", f"the equations need one of {', '.join(_IMPLICIT)}")

    def _parted(self, vector: np.ndarray) -> np.ndarray:
        """The device's part, and then each twin's."""
        return vector.reshape(self._copies, len(vector) // self._copies)

    def _note_rates(self, _: Any, time: float, y: PETSc.Vec, rates: PETSc.Vec, f: PETSc.Vec) -> None:
        self._time, self._at, self._guessed_rates = time, y.array_r.copy(), rates.array_r.copy()
        f.array[:] = rates.array_r - self._rates  # Crank-Nicolson asks this way for the rates at the step's start

    def _note_shift(self, _: Any, time: float, y: PETSc.Vec, rates: PETSc.Vec, shift: float, *matrices: Any) -> None:
        self._shift = shift

    def solve(self, snes: PETSc.SNES, right: PETSc.Vec, y: PETSc.Vec) -> None:
        snes.setConvergedReason(PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT)
        if not self._deferred.error:
            with self._deferred.catching():
                self._solve_stage(snes, right, y)

    def _solve_stage(self, snes: PETSc.SNES, right: PETSc.Vec, y: PETSc.Vec) -> None:
        """A rate is shift·(y - past), and TS tells both through the two callbacks."""
        solver, near = self._solver, self._solver.point
        snes.computeFunction(y, self._f)
        snes.computeJacobian(y, self._matrix)
        past = self._at - (self._guessed_rates - (right.array_r if right else 0)) / self._shift
        pasts, found = self._parted(past), self._parted(y.array)
        least = self._was_wild * control.LEAST_STEP_DENSITY * min(self._shift * control.TRANSIT_TIME, 1.0)
        pasts[0] = self.amounts.set_past(pasts[0], self._last, least)
        solver.device.shift[0] = self._shift
        guess = solver.predict(near, solver.device.unknowns.with_ghosts(solver.device.section.read(y)) - near.solution)
        if largest(solver.comm, np.abs(guess - near.solution)) <= solver.updates.rounding(guess):
            guess = near.solution
        if least:
            solver.device.assembler.load(guess)
            guess = solver.updates.lifted(guess, least)
        tolerance = control.TIGHT if self._ends_on_row else self._stage_tolerance()
        point = solver.correct(guess, self._drives(self._time), near, tolerance, self._ends_on_row)
        if not point and max(solver.newton.history.sizes, default=0) > control.WILD_SIZE:
            self._was_wild = True
        if point:
            snes.setConvergedReason(PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE)
            self._stage: OperatingPoint = point._replace(
                tolerance=control.TIGHT
            )  # as converged as the step is accurate
            if largest(solver.comm, np.abs(point.solution - near.solution)) > 0:
                found[0] = self.amounts.pack_balanced(point.solution)
            else:  # at rest, only traps too few to matter can have moved
                occupations = self.amounts.occupations(self.amounts.pack(point.solution))
                found[0] = self.amounts.with_occupations(self._last.copy(), occupations)
            if self._copies > 1:
                solver.point = self._stage
                found[1:] = self._followers.stage(self._time, pasts[0], pasts[1:])
                solver.point = near
            self._stage_rates = self._shift * (y.array_r - past)

    def _stage_tolerance(self) -> float:
        """A last Newton step of size s leaves about s²/2, which must be small beside the time step's own error."""
        error = (
            self._tolerance
            * min(self.amounts.excursions["potential"], control.STAGE_SWING)
            / self._solver.updates.thermal_voltage
        )
        return float(np.clip((2 * control.STAGE_SHARE * error) ** 0.5, control.TIGHT, control.LOOSEST_STAGE))

    def step(self, length: float, ends_on_row: bool) -> None:
        """At most this long. The solver's point becomes the new one."""
        solver, ts = self._solver, self.ts
        left = ts.getMaxTime() - ts.getTime()
        for name, is_reached in (
            ("ts_max_steps", ts.getStepNumber() >= ts.getMaxSteps()),
            ("ts_max_time", left <= control.SAME_TIME * ts.getMaxTime()),
        ):
            if is_reached:
                raise ConvergenceError(f"-{name} has ended the transient at {ts.getTime():.6g} s, before its last row")
        self._ends_on_row = ends_on_row
        self._last, self._before = self._parted(self._y.array_r)[0].copy(), (solver.point, self._rates, self._is_fresh)
        self._is_fresh = False
        self._absolute.set(1e100)
        allowed = self.amounts.tolerances(self._last, self._tolerance, self._floor, length)
        self._absolute.array[: len(allowed)] = allowed / self._copies**0.5  # the twins must not thin the mean error
        ts.setTolerances(0.0, self._absolute)
        ts.setTimeStep(min(length, left))
        with solver.options.blamed():
            ts.step()
        self._deferred.reraise()
        if ts.getConvergedReason() < 0:
            raise ConvergenceError(f"at {ts.getTime():.6g} s, {solver.failure()}")
        if ts.getType() == "theta" and ts.getTheta() < 1 and not ts.getThetaEndpoint():
            raise solver.options.refusal("ts_type", "add -ts_theta_endpoint, so that a step ends on a solution")
        solver.point, self._rates = self._stage, self._stage_rates
        if self._stage.hottest > control.HOTTEST_TRANSIENT:
            problem = f"the temperature passes {control.HOTTEST_TRANSIENT:g} K, where no material law holds"
            raise ConvergenceError(f"at {ts.getTime():.6g} s, {problem}; end the transient sooner")
        ts.monitor(ts.getStepNumber(), ts.getTime(), self._y)

    def restart(self) -> None:
        self.ts.restartStep()
        self._is_fresh = True

    def take_back(self) -> None:
        """The last step."""
        self.ts.rollBack()
        self._solver.point, self._rates, was_fresh = self._before
        if was_fresh:
            self.restart()

    def occupations(self) -> np.ndarray:
        """The device's, and beside them each twin's difference."""
        return np.hstack([self.amounts.occupations(part) for part in self._parted(self._y.array_r)])

    def close(self) -> None:
        device = self._solver.device
        device.shift[0], device.factors[:] = 0, device.factors_at(0.0)
        for thing in (self.ts, self._matrix, self._y, self._f, self._absolute, self._dm):
            thing.destroy()

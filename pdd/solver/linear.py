"""Krylov solves with the bordered Jacobian: SNES's own, and those for tangents and the terminals' responses."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from pdd.assembly.device import Device
from pdd.solver import control
from pdd.solver.bordered import BorderedJacobian
from pdd.solver.krylov import own_gmres
from pdd.solver.options import Options
from pdd.solver.preconditioner import Preconditioner
from pdd.solver.terminal_equations import TerminalEquations, TerminalRows

_OWN_METHOD = "ksp_(?!max_it)|snes_ksp_ew|snes_mf|snes_type"  # with these, SNES's KSP is not pdd's GMRES
_OWN_PRECONDITIONER = "pc_|fieldsplit_|sub_|redundant_|mg_|mat_|fallback_"


class LinearSolver:
    """Arrays are over the unknowns, and right-hand sides are in the scale that SNES sees."""

    def __init__(
        self, device: Device, ksp: PETSc.KSP, options: Options, warn: Callable[[str], None], poll: Callable[[], None]
    ) -> None:
        self._device, self._options, self._section = device, options, device.section
        self.iterations = 0
        self.error = 0.0  # what the last solve has left, as a root mean square in volts, if its method can tell
        self.sparse = Preconditioner(device, options, warn)
        self.jacobian = BorderedJacobian(device, self.sparse, poll)
        size = (device.unknowns.owned, device.unknowns.total)
        self.matrix = PETSc.Mat().createPython((size, size), self.jacobian, comm=device.comm)
        self.matrix.setUp()
        self._right, self._solution = (device.section.dm.createGlobalVec() for _ in range(2))
        # A user's method or preconditioner may stop short without knowing it, so a last step is then checked.
        self.needs_confirming = options.changes(f"{_OWN_METHOD}|{_OWN_PRECONDITIONER}")
        self.ksp = ksp
        self._adopt(ksp.getPC())
        self._own = own_gmres(self._adopt(PETSc.PC().create(device.comm))) if self.needs_confirming else None
        self._prefix, self._restart = self.sparse.prefix, self.sparse.restart
        self._responses, self._responses_key, self._responses_renewal = np.zeros((0, 0)), [-1], -1

    def _adopt(self, pc: PETSc.PC) -> PETSc.PC:
        pc.setOptionsPrefix("bordered_")  # the plain -pc_ options are for the sparse part
        pc.setOperators(self.matrix)
        pc.setType("python")
        pc.setPythonContext(self.jacobian)
        return pc

    @property
    def _trusted(self) -> PETSc.KSP:
        return self._own if self._own and self._options.changes(_OWN_METHOD) else self.ksp

    def review(self) -> None:
        """Between Newton solves."""
        self.sparse.review()
        if self._prefix != self.sparse.prefix:  # a fall-back leaves the user's Krylov options behind too
            self._prefix = self.sparse.prefix
            self._options.preset({"ksp_pc_side": "left", "ksp_norm_type": "preconditioned"}, self._prefix)
            self.ksp.setOptionsPrefix(self._prefix)
            self.ksp.getPC().setOptionsPrefix("bordered_")
            with self._options.blamed():
                self.ksp.setFromOptions()

    def prepare(
        self, scale: np.ndarray, equations: TerminalEquations, rows: TerminalRows, age: int, renew: bool | None
    ) -> None:
        """After assembly, `age` Newton steps into a solve. It may fail."""
        self.jacobian.rows = self.jacobian.units = None
        self.sparse.prepare(equations.held, renew)
        self.jacobian.set_scale(scale)
        self.matrix.assemble()
        if not len(equations):
            return
        # The responses only precondition, so they may lag behind as the sparse preconditioner does.
        is_same = equations.numbers == self._responses_key
        is_due = not self.sparse.is_split or age % control.STEPS_PER_RESPONSE == 0
        if not is_same or (is_due and self._responses_renewal != self.sparse.renewals):
            guesses = list(self._responses) if is_same and self.sparse.is_split else [None] * equations.summed
            self._responses_key, pairs = [-1], zip(equations.units(), guesses, strict=True)
            found = [self.solve(unit, control.RESPONSE_TOLERANCE, guess)[: len(scale)] for unit, guess in pairs]
            self._responses, self._responses_key = np.reshape(found, (len(found), len(scale))), equations.numbers
            self._responses_renewal = self.sparse.renewals
        self.jacobian.set_border(rows, self._responses)

    def equilibrate(self, right: np.ndarray, usual: float) -> None:
        """Makes SNES's next solve measure each unknown by its own expected step, where that is above the usual.

        A scarce density may have to grow by 1e20. In volts, that would hide all else in the Krylov method's rounding.
        """
        self.jacobian.units = np.nan_to_num(np.maximum(np.abs(self.jacobian.precondition(right)) / usual, 1.0), nan=1.0)

    def aim(self, relative: float, absolute: float = 0.0, ksp: PETSc.KSP | None = None) -> None:
        """Sets the tolerances that the user has not, by default of SNES's KSP."""
        ksp, self._digits = ksp or self.ksp, -np.log10(relative)
        most = int(control.LEAST_ITERATIONS + self.sparse.patience * self._digits)
        ours = {"rtol": relative, "atol": absolute * _measures_volts(ksp) + 1e-50, "max_it": most}
        if ksp is self.ksp:
            ours = {key: value for key, value in ours.items() if f"{self._prefix}ksp_{key}" not in self._options.given}
        else:
            ours["max_it"] = max(most * control.CONFIRMING_PATIENCE, self.ksp.getTolerances()[3])
        ksp.setTolerances(**ours)

    def solve(
        self, right: np.ndarray, tolerance: float, guess: np.ndarray | None = None, confirming: bool = False
    ) -> np.ndarray:
        """By pdd's own method. The tolerance is relative to the solution."""
        ksp = self._own if confirming and self._own else self._trusted
        start, size = np.zeros(len(right)), 0.0
        if guess is not None:
            start = guess[: len(right)].copy()
            if not self.jacobian.rows:
                start[self.sparse.held] = right[self.sparse.held]
            self._section.write(start, self._solution)
            right, size = right - self.jacobian.times(start), self._solution.norm()
        self._section.write(right, self._right)
        self.aim(tolerance, tolerance * size, ksp)
        self._run(ksp, self._right, self._solution)
        return self._device.unknowns.with_ghosts(start + self.finish(ksp, self._right, self._solution))

    def _run(self, ksp: PETSc.KSP, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        with self._options.blamed():
            ksp.solve(right, solution)
        self.jacobian.deferred.reraise()

    def finish(self, ksp: PETSc.KSP, right: PETSc.Vec, solution: PETSc.Vec) -> np.ndarray:
        """Accounts for the solve that has just ended, and repeats it if a stale preconditioner has made it fail."""
        self.iterations += ksp.getIterationNumber()
        self.sparse.note_solve(ksp.getIterationNumber(), self._digits)
        is_lengthened = ksp is self.ksp and self._lengthen_restart()
        if ksp.getConvergedReason() < 0 and (self.sparse.renew_aged() or is_lengthened):
            self._run(ksp, right, solution)
            self.iterations += ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            self._responses_key = [-1]
            self.sparse.fail(not np.isfinite(ksp.getResidualNorm()))
        self.error = ksp.getResidualNorm() / self._device.unknowns.total**0.5 if _measures_volts(ksp) else 0.0
        result, fixed = self._section.read(solution), self.sparse.held
        fixed = np.setdiff1d(fixed, self.jacobian.rows.dofs, assume_unique=True) if self.jacobian.rows else fixed
        if self.jacobian.units is not None:
            result, self.jacobian.units = result * self.jacobian.units, None
        result[fixed] = right.array_r[self._section.place[fixed]]
        return result

    def _lengthen_restart(self) -> bool:
        """A short basis saves memory, but a hard system stalls on it. Returns whether it has just been lengthened."""
        is_ours = not self._prefix and "ksp_gmres_restart" not in self._options.given
        is_short = is_ours and self._restart == control.SHORT_RESTART and self.ksp.getType() == "gmres"
        if not (is_short and self.ksp.getIterationNumber() >= 3 * control.SHORT_RESTART):
            return False
        self._restart = control.LONG_RESTART
        self.ksp.setGMRESRestart(self._restart)
        return True

    def release_basis(self) -> None:
        """Between solves. Frees GMRES's vectors, whose room then serves for measuring and writing the solution."""
        if self.sparse.is_multigrid and self.ksp.getType() == "gmres" and self._device.mesh.nodes > control.LARGE_MESH:
            restart = self._options.given.get(f"{self._prefix}ksp_gmres_restart") or self._restart
            self.ksp.setGMRESRestart(int(restart) + 1)  # any change frees them
            self.ksp.setGMRESRestart(int(restart))

    def close(self) -> None:
        if self._own:
            self._own.getPC().destroy()
            self._own.destroy()
        for thing in (self.matrix, self._right, self._solution):
            thing.destroy()
        self.sparse.close()


def _measures_volts(ksp: PETSc.KSP) -> bool:
    return bool(ksp.getNormType() == PETSc.KSP.NormType.PRECONDITIONED)

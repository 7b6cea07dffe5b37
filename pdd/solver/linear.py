"""Linear solves with the Jacobian: scaling, held unknowns, reuse of the preconditioner, and the fall-back."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from pdd._parallel import largest
from pdd.solver import presets
from pdd.solver.options import Options, has_failed, petsc_errors
from pdd.system.device import Device
from pdd.system.state import FIELDS, POTENTIAL

# A preconditioner is kept until a row's size has changed by this factor, which bounds the error that it can hide.
_STALE_MULTIGRID, _STALE_FACTORS = 3.0, 1.3
_FAILURES_BEFORE_FALLBACK = 3


class LinearFailure(Exception):
    pass


def prefers_direct(device: Device) -> bool:
    return device.mesh.nodes <= (np.inf, 150_000, 1_500)[device.mesh.dimension - 1]


class LinearSolver:
    def __init__(self, device: Device, options: Options, warn: Callable[[str], None]) -> None:
        self._device, self._options, self._warn = device, options, warn
        self._unknowns, self.matrix = device.unknowns, device.assembler.matrix
        self.iterations = 0
        self.failures = 0  # since the last point that converged
        self.scale = np.ones(self._unknowns.owned)
        self._right, self._solution = self.matrix.createVecs()
        self._held = np.zeros(0, int)
        self._reference: np.ndarray | None = None
        self._fresh_rate = self._wasted = 0.0
        self.is_fresh, self._is_broken = True, False
        self._patience = 20  # iterations per digit

        given = options.given
        asks_for_split = any(name.startswith(("fieldsplit_", "pc_fieldsplit_")) for name in given)
        default = "fieldsplit" if asks_for_split or not prefers_direct(device) else "direct"
        self.is_split = given.get("pc_type", default) == "fieldsplit"
        self.ksp = self._create("", presets.fieldsplit(device.mesh.nodes) if self.is_split else self._direct())

    def _direct(self) -> presets.Preset:
        return presets.direct(self._device.comm.size, self._device.mesh.dimension == 1)

    def _create(self, prefix: str, preset: presets.Preset) -> PETSc.KSP:
        unknowns = self._unknowns
        self._options.preset(preset, prefix)
        self._recipe, self._has_failed = (prefix, preset), False
        ksp = PETSc.KSP().create(unknowns.comm)
        ksp.setOptionsPrefix(prefix or None)
        ksp.setOperators(self.matrix)
        with petsc_errors():
            ksp.setFromOptions()
        if ksp.getPC().getType() == "fieldsplit":
            field = np.where(unknowns.is_terminal, POTENTIAL, unknowns.field)[: unknowns.owned]
            for k, name in enumerate(FIELDS):
                if largest(unknowns.comm, (field == k).sum()):
                    split = unknowns.index_set(np.flatnonzero(field == k))
                    ksp.getPC().setFieldSplitIS((name, split))
                    split.destroy()
        return ksp

    def renew_if_failed(self) -> None:
        """Between Newton solves. A nested preconditioner that has once met a zero pivot reports it for ever after."""
        if self._has_failed:
            self.ksp.destroy()
            self.ksp, self._reference = self._create(*self._recipe), None

    def prepare(self, held: np.ndarray, afresh: bool = False) -> None:
        """After assembly: scale the rows, and make those of the held unknowns the identity's."""
        assembler, comm = self._device.assembler, self._unknowns.comm
        slots = assembler.sparsity.diagonal
        diagonal = np.abs(assembler.values[slots]) + 1e-300
        diagonal[held] = 1.0
        drift = np.inf
        if self._reference is not None and not afresh and np.array_equal(held, self._held):
            ratio = diagonal / self._reference
            drift = max(ratio.max(initial=1), 1 / ratio.min(initial=1))
        limit = _STALE_MULTIGRID if self.is_split else _STALE_FACTORS if self._device.mesh.dimension > 1 else 0
        self.is_fresh = largest(comm, drift) > limit or self._wasted > (4 if self.is_split else 6)  # iterations
        if self.is_fresh:
            self._reference, self._held, self._wasted = diagonal, held, 0.0
        assert self._reference is not None
        # Multigrid needs rows in their conservative scale; factorizations need them balanced.
        self.scale = np.ones(len(diagonal)) if self.is_split else 1 / self._reference
        self.scale[held] = 0.0
        self._right.array[:] = self.scale
        self.matrix.diagonalScale(self._right)
        assembler.values[slots[held]] = 1.0
        # No preconditioner may see a NaN, and none may be applied after its set-up has failed.
        self._is_broken = not largest(comm, abs(assembler.values[:-1].sum())) < np.inf or not self._set_up()
        if self._is_broken:
            assembler.values[:], assembler.values[slots] = 0.0, 1.0
            self.is_fresh, self._reference = True, None
            self._set_up()

    def _set_up(self) -> bool:
        self.matrix.assemble()
        self.ksp.getPC().setReusePreconditioner(not self.is_fresh)
        self.ksp.setOperators(self.matrix)  # or setUp would see nothing to do
        with petsc_errors():
            self.ksp.setUp()
        return not largest(self._unknowns.comm, has_failed(self.ksp.getPC()))

    def fall_back_if_due(self, at_once: bool = False) -> bool:
        """Change to a stronger solver if the iterative one keeps failing. The next Jacobian is the first to use it."""
        if not self.is_split or (self.failures < _FAILURES_BEFORE_FALLBACK and not at_once):
            return False
        if presets.has_room_to_factor(self._device):
            preset, name = self._direct(), "a direct solver"
        else:
            preset, name = presets.overlapping_ilu(), "overlapping ILU, since a direct solver would not fit in memory"
            self._patience = 500
        self._warn(f"the fieldsplit solver did not converge; going on with {name}")
        self.ksp.destroy()
        self.ksp, self.is_split, self._reference = self._create("fallback_", preset), False, None
        return True

    def aim(self, relative: float, absolute: float = 1e-50) -> None:
        self._digits = -np.log10(relative)
        most = int(30 + self._patience * self._digits)
        given, prefix = self._options.given, self.ksp.getOptionsPrefix() or ""
        ours = {"rtol": relative, "atol": absolute, "max_it": most}
        self.ksp.setTolerances(**{name: value for name, value in ours.items() if f"{prefix}ksp_{name}" not in given})

    def solve(self, right: np.ndarray) -> np.ndarray:
        """For a right-hand side that is scaled already."""
        self._right.array[:] = right
        with petsc_errors():
            self.ksp.solve(self._right, self._solution)
        return self.finish(self._right, self._solution)

    def finish(self, right: PETSc.Vec, solution: PETSc.Vec) -> np.ndarray:
        """Account for the solve that has just ended, and repeat it if a stale preconditioner has spoilt it."""
        count = self.ksp.getIterationNumber()
        self.iterations += count
        if self.is_fresh:
            self._fresh_rate = count / self._digits
        else:
            self._wasted += max(0.0, count - self._fresh_rate * self._digits)
        if self.ksp.getConvergedReason() < 0 and not self.is_fresh:
            self.is_fresh, self._wasted = True, np.inf
            if self._set_up():
                self.ksp.solve(right, solution)
                self.iterations += self.ksp.getIterationNumber()
        if self.ksp.getConvergedReason() < 0 or self._is_broken:
            self._reference, self.failures = None, self.failures + 1
            self._has_failed = self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
            raise LinearFailure
        result = solution.array_r.copy()
        result[self._held] = right.array_r[self._held]
        return self._unknowns.with_ghosts(result)

    def close(self) -> None:
        for thing in (self.ksp, self._right, self._solution):
            thing.destroy()


class BlockSolver:
    """Solves for one field while the others are held."""

    def __init__(self, device: Device, field: int, options: Options, prefix: str) -> None:
        self._device, self.dofs = device, device.unknowns.of_field(field)
        self._set = device.unknowns.index_set(self.dofs)
        self.matrix: PETSc.Mat = None
        options.preset(presets.one_field(device.comm.size, not prefers_direct(device)), prefix)
        self.ksp = PETSc.KSP().create(device.comm)
        self.ksp.setOptionsPrefix(prefix or None)
        with petsc_errors():
            self.ksp.setFromOptions()

    def take_block(self) -> None:
        """From the Jacobian as it is assembled now."""
        self.matrix = self._device.assembler.matrix.createSubMatrix(self._set, self._set, self.matrix)
        self.ksp.setOperators(self.matrix)

    def solve(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        vector, solution = self.matrix.createVecs()
        vector.array[:] = right
        self.ksp.setTolerances(tolerance)
        with petsc_errors():
            self.ksp.solve(vector, solution)
        result = solution.array_r.copy()
        vector.destroy()
        solution.destroy()
        if self.ksp.getConvergedReason() < 0:
            raise LinearFailure
        return result

    def close(self) -> None:
        for thing in (self.ksp, self._set, self.matrix):
            if thing:
                thing.destroy()

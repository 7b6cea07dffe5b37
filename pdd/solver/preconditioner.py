"""The sparse part of the Jacobian and its preconditioner: which one, when it is renewed, and the fall-back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import compress
from typing import NoReturn

import numpy as np
from petsc4py import PETSc

from pdd._bindings import has_failed
from pdd._memory import return_freed_memory
from pdd._parallel import gathered, largest
from pdd.assembly.device import Device
from pdd.solver import control, presets
from pdd.solver.krylov import LinearFailure
from pdd.solver.operators import MergedOperator, SplitOperator
from pdd.solver.options import Options

_IMPLIED = {"fieldsplit": ("fieldsplit_", "pc_fieldsplit_"), "lu": ("pc_factor_", "mat_mumps_")}  # by their options


class Preconditioner:
    """Its matrix is the Jacobian with the rows times `scale`, and with the identity's rows for the `held` unknowns."""

    def __init__(self, device: Device, options: Options, warn: Callable[[str], None]) -> None:
        self._device, self._options, self._warn = device, options, warn
        self.failures = 0  # since the last point that converged
        self.renewals = 0
        self.scale, self.held = np.ones(device.unknowns.owned), np.zeros(0, int)
        self.patience = control.ITERATIONS_PER_DIGIT
        self._fresh_rate = self._wasted = self._overspent = 0.0  # iterations: per digit, and two running sums

        implied = (kind for kind, start in _IMPLIED.items() if any(name.startswith(start) for name in options.given))
        chosen = options.given.get("pc_type") or next(implied, None)
        # Where either solver would do, changing between them is nothing to warn of.
        self._is_free = not chosen and presets.affords_direct(device)
        self._is_factored = not chosen and presets.factors_fields(device)  # field by field
        # Where all nodes lie on contacts, only one field may be left, and there is nothing to split.
        can_split = (
            len(
                {
                    field
                    for part in gathered(device.comm, np.unique(device.unknowns.split[: device.unknowns.owned]))
                    for field in part
                }
            )
            > 1
        )
        chosen = chosen if can_split or chosen != "fieldsplit" else None
        if can_split and (chosen == "fieldsplit" or (not chosen and presets.prefers_split(device))):
            self._create("", presets.fieldsplit(device, options, self._is_factored), True)
        else:
            self._create("", presets.direct(device) if chosen in (None, "lu") else presets.chosen_by_user(), False)

    def _create(self, prefix: str, preset: presets.Preset, is_split: bool) -> None:
        device, options = self._device, self._options
        options.preset(preset, prefix)
        self.prefix, self._preset, self.is_split, self._must_rebuild = prefix, preset, is_split, False
        self.operator: SplitOperator | MergedOperator
        if is_split and not presets.groups(device, options):
            is_triangular = options.given.get("pc_fieldsplit_type", "multiplicative") == "multiplicative"
            self.operator = SplitOperator(device, is_triangular)
        else:
            self.operator = MergedOperator(device)
        self._reference = np.zeros(device.unknowns.owned)  # the diagonal at the last set-up, or 0 if there is none
        self.is_current = False  # whether the matrix has been filled since
        self.pc = PETSc.PC().create(device.comm)
        self.pc.setOptionsPrefix(prefix or None)
        with options.blamed():
            self.operator.attach(self.pc)

    @property
    def is_multigrid(self) -> bool:
        return self.is_split and not self._is_factored

    @property
    def restart(self) -> int:
        return int(self._preset["ksp_gmres_restart"])

    def mult(self, values: np.ndarray) -> np.ndarray:
        return self.operator.act(self.operator.matrix.mult, values)

    def apply(self, values: np.ndarray) -> np.ndarray:
        result = self.operator.act(self.pc.apply, values)
        result[self.held] = values[self.held]
        return result

    def prepare(self, held: np.ndarray, renew: bool | None = None) -> None:
        """After assembly. Unless `renew` says so or forbids it, the preconditioner is renewed where it has drifted."""
        assembler, parts = self._device.assembler, self.operator.parts
        diagonal = assembler.diagonal()
        diagonal[held] = 1.0
        self._overspent = max(self._overspent - control.COST_OF_FACTORING, 0.0)
        if not largest(self._device.comm, abs(assembler.values[:-1].sum())) < np.inf:  # none may see a NaN
            self.fail(False)
        drifts = self._drifts(diagonal, bool(renew) or not np.array_equal(held, self.held))
        self._due = drifts > (1e299 if renew is False else self.operator.drift_limits(self._wasted))
        self._aged = ~self._due & (drifts > self.operator.drift_limits(np.inf))
        if self._due.any():
            self._wasted = 0.0
        for part in compress(parts, self._due):
            self._reference[part] = diagonal[part]
        # Multigrid needs rows in their conservative scale; a pivoting factorization needs them balanced.
        self.scale = np.ones(len(diagonal)) if self.is_split else 1 / self._reference
        self.scale[held], self.held = 0.0, held
        self.operator.fill(self.scale, held)
        self._set_up()
        self.is_current = True

    def _drifts(self, diagonal: np.ndarray, afresh: bool) -> np.ndarray:
        """For each preconditioner, the largest factor by which a row has changed, which bounds the error it hides."""
        ratio = self._reference / diagonal * (not afresh) + 1e-300
        drifts = [max(ratio[part].max(initial=1), 1 / ratio[part].min(initial=1)) for part in self.operator.parts]
        return np.max(gathered(self._device.comm, drifts), axis=0)

    def _set_up(self) -> None:
        preconditioners = self.operator.preconditioners(self.pc)
        self.renewals += bool(self._due.any())
        for preconditioner in compress(preconditioners, self._due):
            preconditioner.setReusePreconditioner(False)
            with self._options.blamed():
                preconditioner.setUp()
            preconditioner.setReusePreconditioner(True)
        if largest(self._device.comm, any(map(has_failed, preconditioners))):
            self.fail(True)

    def note_solve(self, iterations: int, digits: float) -> None:
        """Iterations beyond those of a fresh preconditioner count towards its renewal."""
        self._overspent += iterations
        if self._due.any():
            self._fresh_rate = iterations / digits
        else:
            self._wasted += max(0.0, iterations - self._fresh_rate * digits)

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """For solves that are no Newton steps, and so no reason to change to the direct solver."""
        overspent = self._overspent
        yield
        self._overspent = overspent

    def renew_aged(self) -> bool:
        """After a solve has failed. False if no part was stale enough to be the cause."""
        if not self._aged.any():
            return False
        self._due, self._aged, self._wasted = self._aged, np.zeros_like(self._aged), np.inf
        self._set_up()
        return True

    def fail(self, must_rebuild: bool) -> NoReturn:
        """A PETSc preconditioner that has once met a zero pivot may report that for ever after, and must be rebuilt."""
        self._reference[:], self.failures, self._must_rebuild = 0.0, self.failures + 1, must_rebuild
        self.is_current = False
        raise LinearFailure

    def review(self) -> None:
        """Between Newton solves."""
        if self._is_free and self._overspent > control.FACTORINGS_OVERSPENT * control.COST_OF_FACTORING:
            self.fall_back_if_due(at_once=True)
        if self._must_rebuild:
            self.close()
            self._create(self.prefix, self._preset, self.is_split)

    def release(self) -> None:
        """Between Newton solves. Frees multigrid's levels until the next one."""
        if self.is_multigrid and self._reference.any():
            self._must_rebuild = True
            self.review()
            return_freed_memory()

    def fall_back_if_due(self, at_once: bool = False) -> bool:
        """Change to a stronger solver if the iterative one keeps failing. The next Jacobian is the first to use it."""
        if not (self.is_split and (at_once or self.failures >= control.FAILURES_BEFORE_FALLBACK)):
            return False
        if presets.has_room_to_factor(self._device):
            preset, name = presets.direct(self._device), "a direct solver"
        else:
            preset, name = presets.overlapping_ilu(), "overlapping ILU, since a direct solver would not fit in memory"
            self.patience = control.ILU_ITERATIONS_PER_DIGIT
        if not self._is_free:
            self._warn(f"the fieldsplit solver did not converge; going on with {name}")
        self.close()
        self._create("fallback_", preset, False)
        return True

    def close(self) -> None:
        self.pc.destroy()
        self.operator.close()

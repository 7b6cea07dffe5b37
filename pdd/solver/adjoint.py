"""The adjoint: how much a flow that is added to any balance would change a result."""

from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from pdd._parallel import largest, total
from pdd.assembly.device import Device
from pdd.solver import control, presets
from pdd.solver.krylov import LinearFailure, own_gmres
from pdd.solver.operators import MergedOperator
from pdd.solver.options import Options
from pdd.solver.terminal_equations import TerminalEquations

Action = Callable[[np.ndarray], np.ndarray]


class Adjoint:
    """About the solution that is loaded. It overwrites the assembler's values, and any method may fail.

    As in the forward solve, the terminals' equations are eliminated. PETSc calls `mult` and `apply`.
    """

    def __init__(self, device: Device, equations: TerminalEquations, options: Options, may_split: bool) -> None:
        self._device, self._equations, self._options, self._stack = device, equations, options, ExitStack()
        assembler, unknowns = device.assembler, device.unknowns
        assembler.note_energies()
        assembler.linearize()
        self._in, self._out = self._kept(unknowns.vector()), self._kept(unknowns.vector())
        self._is_free = np.ones(unknowns.owned)
        self._is_free[equations.held] = 0
        self._in.array[:] = self._is_free
        assembler.jacobian.whole.diagonalScale(self._in)
        assembler.values[assembler.sparsity.diagonal[equations.held]] = 1.0
        assembler.jacobian.whole.assemble()
        self._is_split, self._units = may_split, np.ones(unknowns.owned)
        self._precondition = self._by_field() if may_split else self._factored()
        size = (unknowns.owned, unknowns.total)
        matrix = self._kept(PETSc.Mat().createPython((size, size), self, comm=device.comm))
        matrix.setUp()
        pc = self._kept(PETSc.PC().createPython(self, comm=device.comm))
        pc.setOperators(matrix)
        self._ksp = self._kept(own_gmres(pc))
        self._ksp.setTolerances(control.ADJOINT_TOLERANCE, 1e-300, 1e300, control.MOST_ADJOINT_ITERATIONS)
        self._border: tuple[Action, np.ndarray] | None = None

    def _kept(self, thing: PETSc.Object) -> PETSc.Object:
        self._stack.callback(thing.destroy)
        return thing

    def _pc(self, matrix: PETSc.Mat, preset: presets.Preset, prefix: str) -> PETSc.PC:
        self._options.preset({key: value for key, value in preset.items() if not key.startswith("ksp_")}, prefix)
        pc = self._kept(PETSc.PC().create(self._device.comm))
        pc.setOptionsPrefix(prefix)
        pc.setOperators(matrix)
        with self._options.blamed():
            pc.setFromOptions()
            pc.setUp()
        return pc

    def _factored(self) -> Action:
        operator, scale = MergedOperator(self._device), self._is_free / self._device.assembler.diagonal()
        self._stack.callback(operator.close)
        operator.fill(scale, self._equations.held)
        pc = self._pc(operator.matrix, presets.direct(self._device), "adjoint_direct_")
        return lambda values: scale * operator.act(pc.applyTranspose, values)

    def _by_field(self) -> Action:
        """Fieldsplit's sweep backwards. Multigrid has no good transpose of its own, so the blocks are transposed."""
        blocks, splits = self._device.assembler.jacobian.blocks, self._device.unknowns.splits
        fields = sorted(self._device.assembler.jacobian.index_sets, reverse=True)
        preset = presets.one_field(self._device)
        prefix = "adjoint_factored_" if presets.factors_fields(self._device) else "adjoint_"
        pcs = {f: self._pc(self._kept(blocks[f, f].transpose(PETSc.Mat())), preset, prefix) for f in fields}
        vectors = {f: tuple(map(self._kept, blocks[f, f].createVecs())) for f in fields}

        def sweep(values: np.ndarray) -> np.ndarray:
            result = np.zeros(len(values))
            for f in fields:
                right, found = vectors[f]
                right.array[:] = -values[splits[f]]
                for g in (g for g in fields if g > f and (g, f) in blocks):
                    blocks[g, f].multTransposeAdd(vectors[g][1], right, right)
                right.scale(-1)
                pcs[f].apply(right, found)
                found.array[:] *= self._is_free[splits[f]]
                result[splits[f]] = found.array_r
            return result

        return sweep

    def _times(self, values: np.ndarray) -> np.ndarray:
        self._in.array[:] = values * self._is_free
        self._device.assembler.jacobian.whole.multTranspose(self._in, self._out)
        return self._out.array_r.copy()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._times(x.array_r * self._units) * self._is_free

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._precondition(x.array_r) / self._units

    def _inner(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the terminals held: the inner rows' weights, and the whole derivative by each equation's unknown."""
        device, right = self._device, gradient * self._is_free
        rough = self._precondition(right)
        rough = rough + self._precondition(right - self._times(rough) * self._is_free)
        for rows in device.unknowns.splits:  # a charge's weight is in other units than a current's
            self._units[rows] = largest(device.comm, np.r_[0, np.abs(rough[rows])]) or 1.0
        vector, solution = self._in.duplicate(), self._in.duplicate()
        vector.array[:] = right
        self._ksp.solve(vector, solution)
        weights = solution.array_r * self._units * self._is_free
        vector.destroy()
        solution.destroy()
        if self._ksp.getConvergedReason() < 0:
            if not (self._is_split and presets.has_room_to_factor(device)):
                raise LinearFailure
            self._is_split, self._precondition = False, self._factored()
            return self._inner(gradient)
        moves = np.zeros(len(self._equations))
        moves[self._equations.own] = (gradient - self._times(weights))[self._equations.dofs]
        return device.unknowns.with_ghosts(weights), total(device.comm, moves)

    def influence(self, gradient: np.ndarray, weights: np.ndarray | float = 0.0) -> np.ndarray:
        """By unknown, the result's change per flow out of that balance.

        `gradient` is the result's, by owned unknown. `weights` are those of the balances that it is a sum of.
        """
        inner, moves = self._inner(gradient)
        found = weights - inner
        if self._equations.summed:
            self._border = self._border or self._eliminated()
            found -= self._border[0](moves)[: self._equations.summed] @ self._border[1]
        return found

    def multipliers(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Minus the result's change per unit of each assembled row and terminal equation; and the influence."""
        inner, moves = self._inner(gradient)
        if not len(self._equations):
            return inner, moves, -inner
        solve, influences = self._border = self._border or self._eliminated()
        weights, count = solve(moves), self._equations.summed
        influence = -inner - weights[:count] @ influences
        summed = weights[:count] @ np.reshape(list(self._equations.weights()), (count, len(inner)))
        return -influence - summed, weights, influence

    def _eliminated(self) -> tuple[Action, np.ndarray]:
        """Solves with the terminals' Schur complement transposed; and the influence of each sum of currents."""
        rows, parts = self._equations.evaluate()[1], []
        for values, weights in zip(rows.values, self._equations.weights(), strict=True):
            gradient = np.zeros(len(self._is_free))
            gradient[rows.columns] = values
            inner, moves = self._inner(gradient)
            parts.append((moves[: self._equations.summed], weights - inner))
        complement = np.reshape([moves for moves, _ in parts], (len(parts), len(parts)))
        influences = np.reshape([influence for _, influence in parts], (len(parts), self._device.unknowns.size))
        return rows.complement(complement, transposed=True), influences

    def close(self) -> None:
        self._stack.close()
        del self._precondition  # it refers back to this object

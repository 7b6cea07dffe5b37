"""The admittance matrix, from the Jacobian J and the storage terms' Jacobian M, in real arithmetic.

(J + iωM) is solved as a real system of twice the size. Its preconditioner takes two solves with J + ωM (PRESB), so the
direct and the fieldsplit solver both serve as they are.
"""

import cmath
import math
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pdd._parallel import total
from pdd.analyses.biasing import Biasing
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.readings import Network, Reading
from pdd.analyses.steady import Progress, sweep_points
from pdd.assembly.block_matrix import BlockMatrix
from pdd.deck.analyses import Ac, Transistor
from pdd.deck.columns import ac_terminals
from pdd.errors import ConvergenceError
from pdd.solver.krylov import Deferred, LinearFailure, confirm
from pdd.solver.terminal_equations import WIRED, Drive, TerminalEquations, TerminalRows

_TOLERANCE = 1e-11  # a capacitance can be a millionth of a conductance, and no Newton step follows to mend it
_FIRST_PROBE, _HIGHEST_PROBE = 18, 26  # in half decades: 1 GHz suits most transistors, and none reaches 100 THz
_PRESET = {
    "ksp_type": "gmres",
    "ksp_pc_side": "left",
    "ksp_rtol": _TOLERANCE,
    "ksp_gmres_restart": 100,
    "ksp_max_it": 1000,
}
_PRESET["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"


class _ComplexSystem:
    """PETSc calls `mult` and `apply`. A vector holds a rank's real parts, and then its imaginary parts."""

    def __init__(self, solver: DeviceSolver) -> None:
        self._linear, self._sparse, self._unknowns = solver.linear, solver.linear.sparse, solver.device.unknowns
        self._options, self._poll, self._deferred = solver.options, solver.poll, Deferred()
        self.storage = BlockMatrix(self._unknowns, solver.device.assembler.sparsity)  # ωM
        self._in, self._out = self._unknowns.vector(), self._unknowns.vector()
        size = (2 * self._unknowns.owned, 2 * self._unknowns.total)
        self._operator = PETSc.Mat().createPython((size, size), self, comm=solver.comm)
        self._operator.setUp()
        solver.options.preset(_PRESET, "ac_")
        self._ksp = PETSc.KSP().create(solver.comm)
        self._ksp.setOptionsPrefix("ac_")
        self._ksp.setOperators(self._operator)
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(self)
        with solver.options.blamed():
            self._ksp.setFromOptions()

    def _stored(self, values: np.ndarray) -> np.ndarray:
        self._in.array[:] = values
        self.storage.whole.mult(self._in, self._out)
        return self._sparse.scale * self._out.array_r

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        real, imaginary = np.split(x.array_r, 2)
        first = self._sparse.mult(real) - self._stored(real + imaginary)
        y.array[:] = np.r_[first, self._sparse.mult(imaginary) + self._stored(real - imaginary)]

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        real, imaginary = np.split(x.array_r, 2)
        with self._deferred.catching():
            self._poll()
        both = self._sparse.apply(real + imaginary).copy()
        second = self._sparse.apply(imaginary - self._stored(both))
        y.array[:] = np.nan if self._deferred.error else np.r_[both - second, second]

    def solve(self, right: np.ndarray) -> np.ndarray:
        vector, solution = self._operator.createVecs()
        vector.array[:] = np.r_[right, 0 * right]
        with self._options.blamed():
            self._ksp.solve(vector, solution)
            is_solved = self._ksp.getConvergedReason() > 0
            if is_solved and self._options.changes("ac_"):
                is_solved = confirm(self._ksp.getPC(), vector, solution, _TOLERANCE)
        self._linear.iterations += self._ksp.getIterationNumber()
        self._sparse.note_solve(
            2 * self._ksp.getIterationNumber(), -np.log10(_TOLERANCE)
        )  # each takes two of its solves
        real, imaginary = map(self._unknowns.with_ghosts, np.split(solution.array_r, 2))
        vector.destroy()
        solution.destroy()
        self._deferred.reraise()
        if not is_solved:
            self._sparse.failures += 1
            raise LinearFailure
        return real + 1j * imaginary

    def close(self) -> None:
        for thing in (self._ksp, self._operator, self._in, self._out):
            thing.destroy()
        self.storage.close()


class _Response(NamedTuple):
    admittance: np.ndarray  # among the terminals
    nodes: np.ndarray  # the voltages that the netlist's AC sources cause


def _admittance(solver: DeviceSolver, system: _ComplexSystem, terminals: list[int], frequency: float) -> _Response:
    device, point, assembler = solver.device, solver.point, solver.device.assembler
    count, drives = len(device.voltage_dofs), list(point.drives)
    for k, drive in enumerate(drives):  # each contact that moves gets an equation on its current
        if k in terminals or (k < count and drive != WIRED):
            drives[k] = Drive(1, k < count and k in terminals, 0)
    equations = TerminalEquations(device, point.test_functions, tuple(drives))
    solver.poll()
    solver.linear.review()
    weights = list(equations.balances())
    assembler.load(point.solution)
    assembler.note_energies()
    omega = 2 * np.pi * frequency
    with device.harmonic(omega, with_real_part=False):
        imaginary = [assembler.functional(weight, device.storage_terms)[1] for weight in weights]
        assembler.linearize(device.storage_terms)
        system.storage.values[:] = assembler.values
    real = [assembler.functional(weight)[1] for weight in weights]
    with device.harmonic(omega, with_real_part=True):
        for k, weight in enumerate(weights if device.model.traps else ()):
            real[k] += assembler.functional(weight, device.storage_terms)[1] - imaginary[k]
        assembler.linearize()
    gradients = [a + 1j * b for a, b in zip(real, imaginary, strict=True)]
    if solver.linear.sparse.is_split:
        assembler.total_current.choose(assembler.values, omega)
        assembler.total_current.add_to_complex(assembler.values, system.storage.values)
    solver.linear.sparse.prepare(equations.held, renew=True)
    responses = map(system.solve, equations.units())
    full = total(solver.comm, [[np.dot(gradient, response) for gradient in gradients] for response in responses]).T
    return _with_loads(solver, equations, full.reshape(len(weights), len(weights)), terminals, omega)


def _with_loads(
    solver: DeviceSolver, equations: TerminalEquations, device_part: np.ndarray, terminals: list[int], omega: float
) -> _Response:
    """Adds the series resistors and the circuit to the device's own admittances."""
    network, free, count = solver.device.network, len(equations.contacts), len(solver.device.voltage_dofs)
    dense, nothing = device_part.astype(complex), np.zeros(0, int)
    dense[:free] = np.eye(len(dense))[:free] + solver.resistances[equations.contacts, None] * dense[:free]
    rows = equations.with_circuit(TerminalRows(dense, nothing, nothing, nothing, len(equations)), 1j * omega)[1]
    solve, found = rows.complement(dense), []
    for k in terminals:
        moves, currents = (
            solve(equations.by_equation((np.arange(len(solver.contacts)) == k) + 0j)),
            np.zeros(len(solver.contacts), complex),
        )
        currents[equations.contacts] = device_part[:free] @ moves[: len(dense)]
        currents[count:] = network.senses * moves[equations.places[network.delivered]] if network else 0
        found.append(currents[terminals])
    nodes = np.zeros(0)
    if network and solver.device.model.wiring.has_small_signals:
        moves = solve(equations.by_equation(np.r_[np.zeros(count), network.small_signals()]))
        nodes = moves[equations.places[[network.index[node] for node in solver.device.model.wiring.nodes]]]
    return _Response(np.reshape(found, (len(terminals),) * 2).T, nodes)


def _admittances(
    solver: DeviceSolver, system: _ComplexSystem, contacts: list[int], frequencies: list[float]
) -> list[_Response]:
    try:
        return [_admittance(solver, system, contacts, frequency) for frequency in frequencies]
    except (LinearFailure, np.linalg.LinAlgError):
        if solver.linear.sparse.fall_back_if_due(at_once=True):
            return _admittances(solver, system, contacts, frequencies)
        raise ConvergenceError(f"the small-signal system could not be solved at {solver.bias(solver.point)}") from None


def _transit_frequency(solver: DeviceSolver, system: _ComplexSystem, transistor: Transistor) -> float:
    """By Gummel's method, 1/h21 = 1/β + i·f/f_T, at about f_T/10. Far lower, heat and traps add to the phase."""
    ports = [solver.contacts.index(name) for name in (transistor.input, transistor.output)]
    ports += [
        k for k in np.flatnonzero(solver.resistances).tolist() if k not in ports and solver.point.drives[k] != WIRED
    ]
    found: dict[int, complex] = {}  # h21, by half decades of frequency
    probe = _FIRST_PROBE
    while probe not in found and 0 <= probe <= _HIGHEST_PROBE:
        matrix = _admittances(solver, system, ports, [10 ** (probe / 2)])[0].admittance
        found[probe] = gain = matrix[1, 0] / matrix[0, 0]
        transit = 10 ** (probe / 2) * abs(gain) ** 2 / (abs(gain.imag) or math.inf)
        # Without gain, the probe is above f_T, where the formula does not hold.
        probe = round(2 * math.log10(transit / 10)) if abs(gain) >= 1 and transit else probe - 2
    return float(transit) if probe in found and abs(gain) >= 1 else math.nan


def _rows(solver: DeviceSolver, system: _ComplexSystem, analysis: Ac, reading: Reading) -> Iterator[Reading]:
    names, nodes = ac_terminals(solver.device.model, analysis), solver.device.model.wiring.nodes
    transistor = analysis.transistor
    ports = analysis.ports or ([transistor.input, transistor.output] if transistor else names)
    chosen = [names.index(port) for port in ports]
    responses = _admittances(solver, system, list(map(solver.contacts.index, names)), analysis.frequencies)
    matrices = np.array([response.admittance for response in responses])
    if transistor:
        into, out = names.index(transistor.input), names.index(transistor.output)
        has_gain = (np.abs(matrices[:, out, into]) >= np.abs(matrices[:, into, into])).any()
        transit = _transit_frequency(solver, system, transistor) if has_gain else math.nan
    for k, (frequency, matrix) in enumerate(zip(analysis.frequencies, matrices, strict=True)):
        row = {"frequency": frequency} | reading.row
        for prefix, values in (("G", matrix.real), ("C", matrix.imag / (2 * np.pi * frequency))):
            row |= {f"{prefix}_{names[i]}_{names[j]}": float(value) for (i, j), value in np.ndenumerate(values)}
        if transistor:
            gain = abs(matrix[out, into] / matrix[into, into])
            row |= {"h21": float(gain), "f_T": transit if gain >= 1 else math.nan}
        for node, voltage in zip(nodes, responses[k].nodes.tolist(), strict=False):
            row |= {f"Vm({node})": abs(voltage), f"Vp({node})": math.degrees(cmath.phase(voltage))}
        network = None if k or not ports else Network(ports, analysis.frequencies, matrices[:, chosen][:, :, chosen])
        yield reading._replace(row=row, has_new_fields=not k, extra=network)


def ac_rows(solver: DeviceSolver, analysis: Ac, reading: Reading) -> list[Reading]:
    """At the solver's point, which has this reading."""
    with closing(_ComplexSystem(solver)) as system:
        return list(_rows(solver, system, analysis, reading))


def ac(solver: DeviceSolver, biasing: Biasing, analysis: Ac, progress: Progress) -> Iterator[Reading]:
    count = len(analysis.frequencies)
    with closing(_ComplexSystem(solver)) as system:
        for reading in sweep_points(solver, biasing, analysis, progress, progress.rows // count):
            yield from list(_rows(solver, system, analysis, reading))[progress.rows % count :]

"""Equations on currents: of contacts that are not simply held, of floating layers, and of the circuit."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pdd._parallel import gathered
from pdd.assembly.device import Device
from pdd.assembly.testfunctions import TestFunctions
from pdd.equations.state import POTENTIAL
from pdd.solver.krylov import LinearFailure

if TYPE_CHECKING:
    from pdd.assembly.network import Entries


class Drive(NamedTuple):
    """A terminal's load line: on_voltage·V + on_current·I = value. V is inside any series resistor."""

    on_voltage: float
    on_current: float
    value: float


Drives = tuple[Drive, ...]  # of the contacts, and then of the circuit's sources and switches
WIRED = Drive(0, 0, 0)  # of a contact that the circuit drives


class TerminalRows(NamedTuple):
    """The equations' derivatives. The first few sum currents over the device, and this rank has its part of those."""

    values: np.ndarray  # (such an equation, column)
    columns: np.ndarray  # the owned unknowns on which any depends
    equations: np.ndarray  # those whose own unknown this rank owns
    dofs: np.ndarray  # and these unknowns
    total: int  # the number of all equations
    lumped: "Entries | None" = None  # the circuit's part. A column is an equation's unknown, or then one that is held.
    lumped_dofs: np.ndarray | None = None  # those unknowns, on the rank that owns them

    def times(self, values: np.ndarray) -> np.ndarray:
        """This rank's share."""
        found = np.zeros(self.total)
        found[: len(self.values)] = self.values @ values[self.columns]
        if self.lumped and self.lumped_dofs is not None:
            found += self.lumped.times(values[self.lumped_dofs], self.total)
        return found

    def add_transposed(self, weights: np.ndarray, result: np.ndarray) -> None:
        result[self.columns] += weights[: len(self.values)] @ self.values
        if self.lumped and self.lumped_dofs is not None:
            np.add.at(result, self.lumped_dofs[self.lumped.columns], self.lumped.values * weights[self.lumped.rows])

    def scales(self, device: Device) -> np.ndarray:
        """Collective. With these, a residual is about the error that it stands for."""
        sizes = np.full(self.total, 1e-300)
        if self.lumped:
            np.maximum.at(sizes, self.lumped.rows, np.abs(self.lumped.values))
        if len(self.values):
            own = np.max(gathered(device.comm, np.abs(self.values).max(axis=1, initial=0)), axis=0)
            sizes[: len(own)] = np.where(own > 0, own, sizes[: len(own)])
        return 1 / sizes

    def scaled(self, scales: np.ndarray) -> "TerminalRows":
        lumped = self.lumped and self.lumped._replace(values=self.lumped.values * scales[self.lumped.rows])
        return self._replace(values=self.values * scales[: len(self.values), None], lumped=lumped)

    def complement(self, dense: np.ndarray, transposed: bool = False) -> Callable[[np.ndarray], np.ndarray]:
        """Solves with Schur's complement. `dense` is its part among the equations that sum currents. It may fail."""
        try:
            if not self.lumped:
                sizes = np.abs(dense).max(axis=1)
                inverse = np.linalg.inv(dense / sizes[:, None]) / sizes
                return (inverse.T if transposed else inverse).dot
            from scipy.sparse.linalg import splu

            parts = self.lumped, (*np.indices(dense.shape).reshape(2, -1), dense.ravel())
            entries = type(self.lumped)(*map(np.concatenate, zip(*parts, strict=True)))
            sizes = np.full(self.total, 1e-300)
            np.maximum.at(sizes, entries.rows, np.abs(entries.values))
            balanced = entries._replace(values=entries.values / sizes[entries.rows])
            factors = splu(balanced.matrix(self.total, self.total).tocsc())
        except (np.linalg.LinAlgError, RuntimeError):
            raise LinearFailure from None
        return lambda right: factors.solve(right, "T") / sizes if transposed else factors.solve((right.T / sizes).T)


class TerminalEquations:
    """Each takes the row of one unknown: a contact's voltage, a floating layer's anchor, or one of the circuit's.

    In their order: the contacts with a load line, the circuit's ports, the layers, and the circuit's own.
    """

    def __init__(self, device: Device, test_functions: TestFunctions, drives: Drives) -> None:
        self._device, self._test_functions, unknowns = device, test_functions, device.unknowns
        network, count, self._layers = device.network, len(device.voltage_dofs), test_functions.floating
        self.contacts = [k for k, drive in enumerate(drives[:count]) if drive.on_current]
        self._kinds, self._sources = [drive[:2] for drive in drives], np.array(drives[count:], float)
        self._ports = [(k, False) for k in self.contacts] + (network.ports if network else [])
        self._drives = [drives[k] for k in self.contacts]
        self._drives += [Drive(0, 1, 0)] * (len(self._ports) + len(self._layers) - len(self.contacts))
        ports = [(device.face_dofs if is_heat else device.voltage_dofs)[k] for k, is_heat in self._ports]
        self.numbers = [*unknowns.number[ports].tolist(), *(layer.anchor for layer in self._layers)]
        self.summed = len(self.numbers)  # the equations that sum currents over the device
        numbers = np.r_[self.numbers, unknowns.number[network.dofs[: network.own]] if network else []]
        dofs, self._total = numbers.astype(int) - unknowns.start, len(numbers)
        self.own = np.flatnonzero((dofs >= 0) & (dofs < unknowns.owned))  # the equations whose row is on this rank
        self.dofs = dofs[self.own]
        self.held = np.r_[unknowns.owned_terminals, self.dofs[(self.own >= len(ports)) & (self.own < self.summed)]]
        if network:  # the place here of each of its unknowns
            own, held = np.arange(network.own), np.arange(network.size - network.equations)
            self.places = np.r_[self.summed + own, len(self.contacts) : len(ports), self._total + held].astype(int)

    def __len__(self) -> int:
        return self._total

    def are_for(self, drives: Drives, test_functions: TestFunctions) -> bool:
        """Whether these would give the same Jacobian."""
        anchors = [layer.anchor for layer in test_functions.floating]
        return [d[:2] for d in drives] == self._kinds and anchors == self.numbers[len(self._ports) :]

    def by_equation(self, of_drives: np.ndarray) -> np.ndarray:
        found, network = np.zeros(len(self), of_drives.dtype), self._device.network
        found[: len(self.contacts)] = of_drives[self.contacts]
        if network:
            found[self.places[network.driven]] = of_drives[len(self._device.voltage_dofs) :]
        return found

    def balances(self) -> Iterator[np.ndarray]:
        """For each equation that sums currents, the weights of that sum."""
        functions, device = self._test_functions, self._device
        for k, is_heat in self._ports:
            yield (
                np.arange(device.unknowns.size) == device.face_dofs[k]
                if is_heat
                else functions.weights(functions.contacts[k])
            )
        yield from (functions.weights(layer.members) for layer in self._layers)

    def evaluate(self) -> tuple[np.ndarray, TerminalRows]:
        """The residuals and their derivatives, for the solution that is loaded."""
        device = self._device
        if not self._total:
            return np.zeros(0), TerminalRows(np.zeros((0, 0)), self.dofs, self.own, self.dofs, 0)
        voltages = np.zeros(self.summed)
        voltages[: len(self.contacts)] = device.assembler.solution[device.voltage_dofs[self.contacts]]
        residuals, gradients = np.zeros(len(self)), np.zeros((self.summed, device.unknowns.owned))
        for k, (drive, weights) in enumerate(zip(self._drives, self.balances(), strict=True)):
            current, gradient = device.assembler.functional(weights)
            residuals[k] = drive.on_voltage * voltages[k] + drive.on_current * current - drive.value
            gradients[k] = drive.on_current * device.unknowns.summed_by_owners(gradient)
        is_contact = self.own < len(self.contacts)
        gradients[self.own[is_contact], self.dofs[is_contact]] += [
            self._drives[k].on_voltage for k in self.own[is_contact]
        ]
        columns = np.flatnonzero(gradients.any(axis=0))
        rows = TerminalRows(gradients[:, columns], columns, self.own, self.dofs, len(self))
        missed, rows = self.with_circuit(rows, device.shift[0])
        return residuals + missed, rows

    def with_circuit(self, rows: TerminalRows, shift: complex) -> tuple[np.ndarray, TerminalRows]:
        """Its part of the residuals, and the rows with its part of them."""
        device, missed = self._device, np.zeros(len(self))
        if not (network := device.network):
            return missed, rows
        missed[self.places[: network.equations]], entries = network.evaluate(
            device.assembler.solution, self._sources, shift
        )
        dofs = np.zeros(len(self) + network.size - network.equations, int)
        dofs[self.places] = network.dofs
        entries = entries._replace(rows=self.places[entries.rows], columns=self.places[entries.columns])
        return missed, rows._replace(lumped=entries, lumped_dofs=dofs if len(device.unknowns.owned_terminals) else None)

    def weights(self) -> Iterator[np.ndarray]:
        """For each equation that sums currents, those of the assembler's balances in it."""
        on_gauss = np.where(self._device.unknowns.field == POTENTIAL, self._device.shift[0], 1)
        for drive, weights in zip(self._drives, self.balances(), strict=True):
            yield drive.on_current * on_gauss * weights

    def units(self) -> Iterator[np.ndarray]:
        """For each equation that sums currents, the right-hand side that moves its unknown by one."""
        for k in range(self.summed):
            unit = np.zeros(self._device.unknowns.owned)
            unit[self.dofs[self.own == k]] = 1
            yield unit

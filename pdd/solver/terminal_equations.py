"""Equations on currents: of contacts that are driven by current or through a resistor, and of floating layers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pdd.assembly.device import Device
from pdd.assembly.testfunctions import TestFunctions
from pdd.equations.state import POTENTIAL


class Drive(NamedTuple):
    """A terminal's load line: on_voltage·V + on_current·I = value. V is inside any series resistor."""

    on_voltage: float
    on_current: float
    value: float


Drives = tuple[Drive, ...]


class TerminalRows(NamedTuple):
    """This rank's part of the equations' derivatives."""

    values: np.ndarray  # (equation, column)
    columns: np.ndarray  # the owned unknowns on which any depends
    equations: np.ndarray  # those whose own unknown this rank owns
    dofs: np.ndarray  # and these unknowns


class TerminalEquations:
    """Each takes the row of one unknown: a contact's voltage, or a floating layer's anchor."""

    def __init__(self, device: Device, test_functions: TestFunctions, drives: Drives) -> None:
        self._device, self._test_functions, unknowns = device, test_functions, device.unknowns
        self.contacts, layers = [k for k, drive in enumerate(drives) if drive.on_current], test_functions.floating
        self._kinds = [drive[:2] for drive in drives]
        self._drives = [drives[k] for k in self.contacts] + [Drive(0, 1, 0)] * len(layers)
        self.members = [test_functions.contacts[k] for k in self.contacts] + [layer.members for layer in layers]
        self.numbers = [*unknowns.number[device.voltage_dofs[self.contacts]].tolist(), *(f.anchor for f in layers)]
        dofs = np.array(self.numbers, int) - unknowns.start
        self.own = np.flatnonzero((dofs >= 0) & (dofs < unknowns.owned))  # the equations whose row is on this rank
        self.dofs = dofs[self.own]
        self.held = np.r_[unknowns.owned_terminals, self.dofs[self.own >= len(self.contacts)]]

    def __len__(self) -> int:
        return len(self._drives)

    def are_for(self, drives: Drives, test_functions: TestFunctions) -> bool:
        """Whether these would give the same Jacobian."""
        anchors = [layer.anchor for layer in test_functions.floating]
        return [d[:2] for d in drives] == self._kinds and anchors == self.numbers[len(self.contacts) :]

    def evaluate(self) -> tuple[np.ndarray, TerminalRows]:
        """The residuals and their derivatives, for the solution that is loaded."""
        device = self._device
        if not self._drives:
            return np.zeros(0), TerminalRows(np.zeros((0, 0)), self.dofs, self.own, self.dofs)
        voltages = np.zeros(len(self))
        voltages[: len(self.contacts)] = device.assembler.solution[device.voltage_dofs[self.contacts]]
        residuals, gradients = np.zeros(len(self)), np.zeros((len(self), device.unknowns.owned))
        for k, (drive, members) in enumerate(zip(self._drives, self.members, strict=True)):
            current, gradient = device.assembler.functional(self._test_functions.weights(members))
            residuals[k] = drive.on_voltage * voltages[k] + drive.on_current * current - drive.value
            gradients[k] = drive.on_current * device.unknowns.summed_by_owners(gradient)
        gradients[self.own, self.dofs] += [self._drives[k].on_voltage for k in self.own]
        columns = np.flatnonzero(gradients.any(axis=0))
        return residuals, TerminalRows(gradients[:, columns], columns, self.own, self.dofs)

    def weights(self) -> Iterator[np.ndarray]:
        """For each equation, those of the balances that are summed in it."""
        for drive, members in zip(self._drives, self.members, strict=True):
            on_gauss = np.where(self._device.unknowns.field == POTENTIAL, self._device.shift[0], 1)
            yield drive.on_current * on_gauss * self._test_functions.weights(members)

    def units(self) -> Iterator[np.ndarray]:
        """For each equation, the right-hand side that moves its unknown by one."""
        for k in range(len(self)):
            unit = np.zeros(self._device.unknowns.owned)
            unit[self.dofs[self.own == k]] = 1
            yield unit

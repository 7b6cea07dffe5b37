"""What flows through the contacts, for the solution that is loaded."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pdd._parallel import total
from pdd.assembly.device import Device
from pdd.assembly.testfunctions import TestFunctions
from pdd.equations.state import TEMPERATURE, TEMPERATURE_UNIT


class Gradient(NamedTuple):
    """This rank's share, on the few unknowns along the cut that the current is summed over."""

    dofs: np.ndarray
    values: np.ndarray

    def along(self, direction: np.ndarray) -> float:
        return self.values @ direction[self.dofs]


def current(device: Device, test_functions: TestFunctions, contact: int) -> tuple[float, Gradient]:
    """The current into the device, and its gradient."""
    value, gradient = device.assembler.functional(test_functions.weights(test_functions.contacts[contact]))
    dofs = np.flatnonzero(gradient)
    return value, Gradient(dofs, gradient[dofs])


def source_currents(device: Device) -> Iterator[tuple[float, Gradient]]:
    """What each of the circuit's sources delivers, and its gradient."""
    network, count = device.network, int(len(device.unknowns.owned_terminals) > 0)
    for dof, sense in zip(network.dofs[network.delivered], network.senses, strict=True) if network else ():
        yield sense * device.assembler.solution[dof], Gradient(np.full(count, dof), np.full(count, sense))


def heat_flow(device: Device, contact: int) -> tuple[float, float]:
    """The heat that leaves the device, and by how much the last digit of a temperature can change it."""
    unknowns = device.unknowns
    heat, gradient = device.assembler.functional(np.arange(unknowns.size) == device.face_dofs[contact])
    conductance = total(device.comm, [np.abs(gradient[unknowns.field == TEMPERATURE]).sum() / TEMPERATURE_UNIT])[0]
    return -heat, conductance * np.spacing(device.model.physics.temperature)

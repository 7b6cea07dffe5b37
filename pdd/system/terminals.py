"""What flows through the contacts, for the solution that is loaded."""

import numpy as np

from pdd.system.basins import Basins
from pdd.system.device import Device


def current(device: Device, basins: Basins, contact: int) -> tuple[float, np.ndarray]:
    """The current into the device, and its gradient."""
    return device.assembler.functional(basins.weights(basins.contacts[contact]))


def heat_flow(device: Device, contact: int) -> float:
    """The heat that leaves the device."""
    return -device.assembler.functional(np.arange(device.unknowns.size) == device.sink_dofs[contact])[0]

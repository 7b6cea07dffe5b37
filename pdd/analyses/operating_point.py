"""A solution with its drives, and what is measured of it at the terminals."""

from typing import Any, NamedTuple

import numpy as np

from pdd._parallel import largest
from pdd.assembly import terminals
from pdd.assembly.device import Device
from pdd.assembly.testfunctions import TestFunctions
from pdd.deck.analyses import Setting
from pdd.equations.state import TEMPERATURE, TEMPERATURE_UNIT
from pdd.solver.terminal_equations import WIRED, Drive, Drives


class OperatingPoint(NamedTuple):
    solution: np.ndarray
    drives: Drives
    test_functions: TestFunctions
    currents: np.ndarray
    gradients: list[terminals.Gradient]  # of the currents
    hottest: float
    tolerance: float
    instabilities: tuple[dict[str, Any], ...] = ()  # where the way here has lost its thermal stability


class Meter:
    point: OperatingPoint

    def __init__(self, device: Device) -> None:
        self.device, self.comm = device, device.comm
        contacts, wiring = device.model.contacts, device.model.wiring
        self.contacts = [*contacts, *(source.name for source in wiring.driven)]  # all that has a drive
        self.resistances = np.array([contact.resistance for contact in contacts.values()] + [0.0] * len(wiring.driven))
        self._is_shown = [contact.is_electrical for contact in contacts.values()]
        self._is_shown += [not source.name.startswith(" ") for source in wiring.driven]

    def measured(
        self, solution: np.ndarray, drives: Drives, test_functions: TestFunctions, tolerance: float
    ) -> OperatingPoint:
        device = self.device
        device.assembler.load(solution)
        currents, gradients = zip(
            *(terminals.current(device, test_functions, k) for k in range(len(device.voltage_dofs))), strict=True
        )
        for current, gradient in terminals.source_currents(device):
            currents, gradients = (*currents, current), (*gradients, gradient)
        rise = largest(self.comm, self._site_rises(solution))
        hottest = device.model.physics.temperature + TEMPERATURE_UNIT * rise
        return OperatingPoint(solution, drives, test_functions, np.array(currents), list(gradients), hottest, tolerance)

    def settings(self, drives: Drives) -> dict[str, Setting]:
        thermal = [name for name, contact in self.device.model.contacts.items() if not contact.is_electrical]
        return {
            name: Setting(voltage=drive.value) if drive.on_voltage else Setting(current=drive.value)
            for name, drive in zip(self.contacts, drives, strict=True)
            if name not in thermal and drive != WIRED
        }

    def with_settings(self, drives: Drives, settings: dict[str, Setting]) -> Drives:
        for name, setting in settings.items():
            hold = self.at_current if setting.voltage is None else self.at_voltage
            drives = hold(drives, self.contacts.index(name), setting.voltage or setting.current or 0.0)
        return drives

    def due_flips(self) -> dict[str, Setting]:
        """The other state of each switch whose control has passed its threshold, at the present point."""
        network, point = self.device.network, self.point
        due = network.switch_drives[network.switch_margins(point.solution) < 0].tolist() if network else []
        return {self.contacts[k]: Setting(voltage=1 - point.drives[k].value) for k in due}

    def at_rest(self) -> Drives:
        model = self.device.model
        drives = [
            WIRED if name in model.wiring.wired else Drive(1, c.resistance, 0) for name, c in model.contacts.items()
        ]
        for source in model.wiring.driven:
            is_switch = model.wiring.elements[source.element].kind == "S"
            drives.append(
                Drive(0, 1, 0) if source.setting.voltage is None else Drive(1, 0, is_switch * source.setting.voltage)
            )
        return tuple(drives)

    def _site_rises(self, solution: np.ndarray) -> np.ndarray:
        return np.append(solution, 0.0)[self.device.unknowns.dofs[: len(self.device.mesh.local.site_node), TEMPERATURE]]

    def voltages(self, point: OperatingPoint) -> np.ndarray:
        """As applied, outside the series resistors."""
        measured = point.solution[self.device.driven_dofs] + self.resistances * point.currents
        return np.array([d.value if d.on_voltage else v for d, v in zip(point.drives, measured, strict=True)])

    def at_voltage(self, drives: Drives, contact: int, voltage: float) -> Drives:
        return (*drives[:contact], Drive(1, float(self.resistances[contact]), float(voltage)), *drives[contact + 1 :])

    def at_current(self, drives: Drives, contact: int, current: float) -> Drives:
        return (*drives[:contact], Drive(0, 1, float(current)), *drives[contact + 1 :])

    def power(self, point: OperatingPoint) -> float:
        """Into the device, through its contacts."""
        return float(point.solution[self.device.voltage_dofs] @ point.currents[: len(self.device.voltage_dofs)])

    def rise(self, point: OperatingPoint) -> float:
        """Of the peak temperature over the coldest heat sink."""
        model = self.device.model
        if not model.physics.self_heating:
            return 0.0
        sinks = [dof for dof, c in zip(self.device.sink_dofs, model.contacts.values(), strict=False) if c.is_heat_sink]
        return float(point.hottest - model.physics.temperature - TEMPERATURE_UNIT * point.solution[sinks].min())

    def bias(self, point: OperatingPoint) -> str:
        parts = zip(self.contacts, self.voltages(point), point.drives, self._is_shown, strict=True)
        return ", ".join(
            f"V_{name} = {voltage:.6g} V"
            + f" (I_{name} = {drive.value:.6g} A)" * bool(drive.on_current and not drive.on_voltage)
            for name, voltage, drive, shown in parts
            if shown
        )

    def columns(self, point: OperatingPoint) -> dict[str, float]:
        """The voltages, the currents and the peak temperature."""
        row: dict[str, float] = {}
        for prefix, values in (("V", self.voltages(point)), ("I", point.currents)):
            parts = zip(self.contacts, values.tolist(), self._is_shown, strict=True)
            row |= {f"{prefix}_{name}": value + 0.0 for name, value, shown in parts if shown}
        return row | {"T_max": point.hottest}

"""What is read off a point: a row of the table, and the balances that vouch for it."""

from typing import Any, NamedTuple

import numpy as np

from pdd._parallel import total
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.operating_point import Meter
from pdd.assembly import terminals
from pdd.equations.state import TEMPERATURE
from pdd.errors import ConvergenceError
from pdd.solver import control
from pdd.solver.diagnosis import peak


class Network(NamedTuple):
    ports: list[str]
    frequencies: list[float]
    admittance: np.ndarray  # (frequency, port, port)


class Foster(NamedTuple):
    resistance: float  # R_th, K/W
    stages: list[dict[str, float]]  # each with "R" and "tau"
    error: float  # the largest, as a share of R_th


class Ranking(NamedTuple):
    parameters: list[dict[str, Any]]  # those that the peak temperature depends on most come first
    fields: dict[str, np.ndarray]  # by owned node


class Reading(NamedTuple):
    row: dict[str, float]
    current_balance: float
    energy_balance: float
    power: float  # into the device
    hot_spot: tuple[list[float], str]  # its position in µm and its region
    instabilities: tuple[dict[str, Any], ...] = ()
    is_turning_point: bool = False
    has_new_fields: bool = True
    is_last: bool = False  # of the rows that have fields
    extra: Network | Foster | Ranking | None = None  # what has no place in a row
    largest_flow: float = 0.0  # in W, which the energy balance is relative to
    is_asked: bool = True  # unlike a row that only a time step has made
    limit: str | None = None  # the column whose limit ends the analysis here


def read(solver: DeviceSolver) -> Reading:
    """Of a steady state. At low power, heat needs the last digits of the potentials, so it may take more steps."""
    reading = read_instant(solver)
    for _ in range(control.MOST_POLISHES):
        if reading.energy_balance < control.ENERGY_GOAL or not (
            point := solver.polish(control.TIGHT, to_last_digit=True)
        ):
            break
        solver.point = point
        reading = read_instant(solver)
    solver.device.assembler.load(solver.point.solution)
    if not (reading.current_balance <= control.CURRENT_BALANCE and reading.energy_balance <= control.ENERGY_BALANCE):
        balances = f"charge balance {reading.current_balance:.1e}, energy balance {reading.energy_balance:.1e}"
        raise ConvergenceError(f"the solution at {solver.bias(solver.point)} cannot be trusted: {balances}")
    return reading


def read_instant(solver: Meter) -> Reading:
    """In a transient, with the rates of the last time step."""
    device, model, point = solver.device, solver.device.model, solver.point
    device.assembler.load(point.solution)
    row = solver.columns(point)
    voltages, currents = point.solution[device.voltage_dofs], point.currents[: len(model.contacts)]
    prescribed = total(
        solver.comm, [device.layout.site_values.get("heating", np.zeros(0))[: device.mesh.local.owned_sites].sum()]
    )
    radiation = device.totals()
    row |= radiation
    power = float(voltages @ currents + prescribed[0]) + radiation.get("P_absorbed", 0) - radiation.get("P_light", 0)
    current_balance = abs(currents.sum()) / (np.abs(currents).max() or 1)
    energy_balance = scale = 0.0
    hot_spot: tuple[list[float], str] = ([], "")
    if model.physics.self_heating:
        heats, roundings = zip(*(terminals.heat_flow(device, k) for k in range(len(model.contacts))), strict=True)
        row |= {f"Q_{name}": heat + 0.0 for name, heat in zip(model.contacts, heats, strict=True)}
        row |= {"instabilities": len(point.instabilities)}
        # Heat is summed edge by edge, where a potential's last digit is worth this much power.
        noise = point.test_functions.greatest_conductance * np.finfo(float).eps * max(np.abs(voltages).max(), 0.01)
        stored, moved = device.stored_power() if device.shift[0] else (0.0, 0.0)
        scale = max(abs(power), *map(abs, (*heats, *radiation.values())), moved, 1e7 * noise, *roundings, 1e-30)
        energy_balance = float(abs(sum(heats) + stored - power) / scale)
        hot_spot = peak(device, np.where(device.unknowns.field == TEMPERATURE, point.solution, -np.inf))[2:]
    pairs = zip(model.contacts.items(), voltages.tolist(), strict=True)
    row |= {f"Vint_{name}": voltage + 0.0 for (name, contact), voltage in pairs if contact.resistance}
    row |= device.network.columns(point.solution, model.physics.temperature) if device.network else {}
    return Reading(
        row, float(current_balance), energy_balance, power, hot_spot, point.instabilities, largest_flow=float(scale)
    )

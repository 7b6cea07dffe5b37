"""Derivatives by a deck's numbers.

A twin is the same device with one number changed in its sixth digit, on the same unknowns. At the device's solution its
residual differs a little, and one solve with the device's own Jacobian turns that into the twin's solution.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdd._parallel import gathered, together
from pdd.analyses.biasing import sink_values
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.operating_point import Meter
from pdd.assembly.device import Device
from pdd.assembly.testfunctions import TestFunctions
from pdd.deck.adjustable import Adjustable
from pdd.deck.model import Model
from pdd.deck.settings import Schedule, Settings
from pdd.deck.shapes import Shaped
from pdd.deck.validation import validate
from pdd.errors import ConvergenceError, InputError
from pdd.mesh.build import Remesher
from pdd.mesh.distribution.plex import DistributedMesh
from pdd.solver import control
from pdd.solver.krylov import LinearFailure
from pdd.solver.terminal_equations import Drives, TerminalEquations

# A material's keys of which the mesh knows nothing.
_NOT_IN_MESH = re.compile(
    "mobility|lifetime|conductivity|capacity|auger|radiative|saturation|ionization|surface|resist|dos"
)
# What counts as a small value of a number that is 0, by the end of its key; otherwise 1 does.
_TYPICAL = {"charge": 1e11, "concentration": 1e16, "resistivity": 1e-6, "thermal_resistance": 1e-4, "velocity": 1e3}


class Imbalance(NamedTuple):
    rows: np.ndarray  # the assembler's
    terminals: np.ndarray  # those of the terminals' equations


def imbalance(device: Device, solution: np.ndarray, drives: Drives, functions: TestFunctions) -> Imbalance:
    device.assembler.load(solution)
    device.assembler.note_energies()
    return Imbalance(device.assembler.residual().copy(), TerminalEquations(device, functions, drives).evaluate()[0])


def _changed(model: Model, number: Adjustable, share: float) -> tuple[Model, float]:
    """The deck with the number moved by this share, upwards if that is allowed; and the step."""
    typical = next((size for end, size in _TYPICAL.items() if number.key.endswith(end)), 1.0)
    step = share * (abs(number.value) or typical)
    try:
        return validate(number.set(model.source, number.value + step)), step
    except InputError:
        return validate(number.set(model.source, number.value - step)), -step


def _keeps_mesh(model: Model, changed: Model) -> bool:
    for name in {region.material for region in model.regions.values()}:
        pairs = zip(model.material(name), changed.material(name), strict=True)
        if any(old != new and not _NOT_IN_MESH.search(old[0]) for old, new in pairs):
            return False
    for old, new in zip(model.contacts.values(), changed.contacts.values(), strict=True):
        if any(getattr(old, key) != getattr(new, key) for key in (*Shaped.model_fields, "work_function")):
            return False
    tables = ("mesh", "physics", "regions", "doping", "traps", "generation", "heat_sources", "interfaces")
    return all(model.source.values.get(name) == changed.source.values.get(name) for name in tables)


class Twin:
    def __init__(self, solver: DeviceSolver, remesher: Remesher, key: str, index: int, solves: bool = False) -> None:
        """`index` is the analysis's. A twin that `solves` has a Jacobian of its own, for linear analyses."""
        self.key, self._solver, base = key, solver, solver.device
        self.steps: list[np.ndarray] = []  # its last two from the device's solution
        with together(solver.comm):
            self.number = Adjustable(base.model, key)
            model, self.step = _changed(
                base.model, self.number, control.LINEAR_TWIN_STEP if solves else control.TWIN_STEP
            )
        try:
            local = base.mesh.local if _keeps_mesh(base.model, model) else remesher.changed(model)
        except ValueError as error:
            raise self.refusal(str(error)) from None
        self.is_alike = not solves and all(
            gathered(solver.comm, np.array_equal(local.site_number, base.mesh.local.site_number))
        )
        if self.is_alike:
            self.device = Device(model, base.mesh.moved(local), like=base)
        else:
            self.device = Device(model, DistributedMesh(local, solver.comm))
        self.meter = (
            DeviceSolver(self.device, solver.options, solver.warn, solver.poll) if solves else Meter(self.device)
        )
        self.analysis, self._schedules = model.analysis[index], [Schedule(deck, index) for deck in (base.model, model)]
        if not all(gathered(solver.comm, self.device.has_unknowns_of(base))):
            self.close()
            raise self.refusal("is 0, where the equations are of another kind; give it a small value")

    def refusal(self, problem: str) -> InputError:
        return InputError(f"{self._solver.device.model.source.name}: no sensitivity to {self.key}, since it {problem}")

    def _own(self, values: np.ndarray) -> np.ndarray:
        return values.copy() if self.is_alike else self.device.unknowns.with_ghosts(values).astype(values.dtype)

    def _drives(self, old: Settings, new: Settings) -> Drives:
        drives, meter = list(self._solver.point.drives), self.meter
        for k, (name, drive) in enumerate(zip(meter.contacts, drives, strict=True)):
            ends = [
                getattr(settings.get(name), "voltage" if drive.on_voltage else "current", None)
                for settings in (old, new)
            ]
            value = drive.value + (ends[1] - ends[0] if ends[0] is not None and ends[1] is not None else 0.0)
            drives[k] = drive._replace(
                on_current=meter.resistances[k] if drive.on_voltage else drive.on_current, value=value
            )
        return tuple(drives)

    def imbalance(self, settings: Callable[[Schedule], Settings]) -> Imbalance:
        """At the device's solution, but for what is held. That becomes the twin's point, until `move` corrects it."""
        point, device = self._solver.point, self.device
        drives, solution = self._drives(*map(settings, self._schedules)), np.append(self._own(point.solution), 0.0)
        solution[device.sink_dofs] += sink_values(device.model) - sink_values(self._solver.device.model)
        alike = list(drives)  # a resistor that the device lacks moves its contact, and adds no equation
        for k, (old, new) in enumerate(zip(point.drives, drives, strict=True)):
            if old.on_voltage and not old.on_current:
                alike[k] = old._replace(value=new.value - new.on_current * point.currents[k])
                solution[device.driven_dofs[k]] += alike[k].value - old.value
        functions = point.test_functions._replace(component=self._own(point.test_functions.component))
        self.meter.point = point._replace(solution=solution[:-1], drives=drives, test_functions=functions)
        return imbalance(device, solution[:-1], tuple(alike), functions)

    def move(self, step: np.ndarray) -> None:
        point, self.steps = self.meter.point, [*self.steps[-1:], step]
        moved = self.meter.measured(point.solution + self._own(step), point.drives, point.test_functions, control.TIGHT)
        self.meter.point = moved._replace(instabilities=point.instabilities)

    def close(self) -> None:
        if isinstance(self.meter, DeviceSolver):
            self.meter.close()
        if not self.is_alike:
            self.device.close()


def _solved(solver: DeviceSolver, right: np.ndarray, earlier: list[np.ndarray]) -> np.ndarray:
    """From a guess in line with the earlier steps. The tolerance is relative to that, so it must not be too large."""
    guess = 2 * earlier[-1] - earlier[0] if earlier and solver.linear.sparse.is_split else None
    step = solver.linear.solve(right, control.TWIN_TOLERANCE, guess)
    if guess is not None and solver.updates.size(guess) > 2 * solver.updates.size(step):
        return _solved(solver, right, [step] * bool(solver.updates.size(step) > 1e-3 * solver.updates.size(guess)))
    return step


def follow(solver: DeviceSolver, twins: list[Twin], settings: Callable[[Schedule], Settings]) -> None:
    """Brings the twins to the solver's point."""
    point = solver.point
    try:
        with np.errstate(all="ignore"), solver.linear.sparse.uncounted():
            system = solver.newton.linearized_at(point.solution, point.drives, point.test_functions, afresh=True)
            own = imbalance(solver.device, point.solution, point.drives, point.test_functions)
            for twin in twins:
                solver.poll()
                found = twin.imbalance(settings)
                right = system.as_residual(own.rows - found.rows, own.terminals - found.terminals)
                twin.move(_solved(solver, right, twin.steps))
    except LinearFailure:
        if not solver.linear.sparse.fall_back_if_due(at_once=True):
            raise ConvergenceError(f"the sensitivities at {solver.bias(point)} could not be solved for") from None
        follow(solver, twins, settings)


def derivatives(row: dict[str, float], twins: list[Twin], rows: list[dict[str, float]]) -> dict[str, float]:
    names = [name for name in row if name not in ("time", "frequency", "instabilities")]
    pairs = zip(twins, rows, strict=True)
    return {
        f"d{name}/d{twin.key}": (other[name] - row[name]) / twin.step + 0.0 for twin, other in pairs for name in names
    }

"""The steady analyses: sweeps and traces."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from pdd.analyses.arc_length import ArcLength, Heading
from pdd.analyses.biasing import Biasing
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.limits import Limits, apply_within
from pdd.analyses.operating_point import OperatingPoint
from pdd.analyses.readings import Reading, read
from pdd.deck.analyses import Dc, Setting, Trace
from pdd.errors import ConvergenceError
from pdd.solver import control
from pdd.solver.terminal_equations import Drive


@dataclass
class Progress:
    """How far an analysis is. With the solver's point, this is all that a checkpoint needs."""

    rows: int = 0
    notes: dict[str, Any] = field(default_factory=dict)
    solutions: dict[str, np.ndarray] = field(default_factory=dict)
    occupations: np.ndarray | None = None  # of the traps in a transient, by owned site and level

    def copy(self) -> "Progress":
        return Progress(self.rows, dict(self.notes), dict(self.solutions), self.occupations)

    def keep(self, solver: DeviceSolver, name: str) -> None:
        self.solutions[name], self.notes[name] = solver.point.solution, solver.point.drives
        self.notes[f"{name} instabilities"] = solver.point.instabilities

    def go_back(self, solver: DeviceSolver, name: str) -> None:
        point = solver.measure(self.solutions[name], tuple(Drive(*drive) for drive in self.notes[name]), control.LOOSE)
        solver.point = point._replace(instabilities=tuple(self.notes.get(f"{name} instabilities", ())))


def sweep_points(
    solver: DeviceSolver, biasing: Biasing, analysis: Dc, progress: Progress, done: int
) -> Iterator[Reading]:
    """Brings the solver to each point after the first `done`. A curve starts from the first point of the one before."""
    curves = analysis.family.settings() if analysis.family else [{}]
    points = analysis.sweep.settings() if analysis.sweep else [{}]
    limits, count = Limits(analysis.until, progress.notes, solver.warn), len(curves) * len(points)
    if "limit" in progress.notes:
        if done < progress.notes["points"]:  # an ac analysis has more frequencies to do there
            yield read(solver)._replace(is_last=True, limit=progress.notes["limit"])
        return
    for index in range(done, count):
        curve, place = divmod(index, len(points))
        if curve and not place and "first" in progress.solutions:
            progress.go_back(solver, "first")
        if limits and len(points) == 1 and not limits.is_set:  # the way there is all that it can mean
            biasing.apply({})
            limits.start(read(solver).row)
        if limits and limits.is_set:
            apply_within(solver, biasing, analysis.bias | curves[curve] | points[place], limits)
        else:
            biasing.apply(analysis.bias | curves[curve] | points[place])
        if analysis.family and not place:
            progress.keep(solver, "first")
        reading = read(solver)
        if limits.note(reading.row):
            progress.notes["points"] = index + 1
            yield reading._replace(is_last=True, limit=progress.notes["limit"])
            return
        yield reading._replace(is_last=index + 1 == count)


def dc(solver: DeviceSolver, biasing: Biasing, analysis: Dc, progress: Progress) -> Iterator[Reading]:
    yield from sweep_points(solver, biasing, analysis, progress, progress.rows)


def _is_unstable_however_driven(solver: DeviceSolver, biasing: Biasing, contact: int) -> bool:
    """Past a fold, a curve is unstable for one kind of source. A trace is there to show those parts."""
    point = solver.point
    by_current = solver.at_current(point.drives, contact, point.currents[contact])
    by_voltage = solver.at_voltage(point.drives, contact, solver.voltages(point)[contact])
    return all(biasing.branching.instability(point._replace(drives=drives)) for drives in (by_current, by_voltage))


def _retrace(solver: DeviceSolver, biasing: Biasing, start: OperatingPoint, analysis: Trace, event: str) -> str:
    """Takes a trace's last step again by current, onto a stable branch. Returns "end" if a limit is reached."""
    contact, until = solver.contacts.index(analysis.contact), analysis.until
    current = solver.point.currents[contact]
    has_arrived = biasing.branching.retrace(start, {analysis.contact: Setting(current=current)}, stop_at_switch=True)
    is_on_limit = event == "end" and has_arrived and math.isclose(abs(current), abs(until.current or 0), rel_tol=1e-6)
    voltages = sorted(solver.voltages(point)[contact] for point in (start, solver.point))
    has_passed = until.voltage is not None and voltages[0] < until.voltage < voltages[1]
    return "end" if is_on_limit or has_passed or solver.point.hottest >= (until.temperature or np.inf) else ""


def trace(solver: DeviceSolver, biasing: Biasing, analysis: Trace, progress: Progress) -> Iterator[Reading]:
    contact, until, notes = solver.contacts.index(analysis.contact), analysis.until, progress.notes
    if not progress.rows:
        biasing.apply(analysis.bias)
        point = solver.point
        voltage, current = solver.voltages(point)[contact], point.currents[contact]
        if until.voltage is not None:
            heading = Heading(False, float(np.sign(until.voltage - voltage)))
        elif until.current is not None:
            heading = Heading(not point.drives[contact].on_voltage, float(np.sign(until.current - current)))
        else:
            heading = Heading(False, float(np.sign(voltage)) or 1.0)
        notes |= {
            "heading": asdict(heading),
            "ended": not heading.sense or point.hottest >= (until.temperature or np.inf),
        }
        yield read(solver)._replace(is_last=notes["ended"])
    curve = ArcLength(solver, contact, Heading(**notes["heading"]), analysis.step, control.TIGHT)
    while not notes["ended"]:
        if progress.rows >= control.MOST_TRACE_ROWS / min(analysis.step, 1):
            raise ConvergenceError(
                f"no limit in `until` is reached after {progress.rows} steps, at {solver.bias(solver.point)}"
            )
        start = solver.point
        event = curve.step(until, either_sign=until.voltage is not None)
        if _is_unstable_however_driven(solver, biasing, contact):
            event = _retrace(solver, biasing, start, analysis, event)
            curve = ArcLength(solver, contact, curve.heading, analysis.step, control.TIGHT)
        if biasing.set_switches():
            curve = ArcLength(solver, contact, curve.heading, analysis.step, control.TIGHT)
        notes |= {"heading": asdict(curve.heading), "ended": event == "end"}
        yield read(solver)._replace(is_turning_point=event == "fold", is_last=event == "end")
    biasing.hold_voltage(contact)

"""The transient analysis: from a steady state, with steps that land on every corner, row, flip and limit."""

import bisect
import math
from collections.abc import Iterator, Sequence
from contextlib import closing

import numpy as np

from pdd.analyses.biasing import Biasing
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.limits import Limits
from pdd.analyses.operating_point import Meter
from pdd.analyses.readings import Reading, read_instant
from pdd.analyses.steady import Progress
from pdd.analyses.stepper import Stepper
from pdd.analyses.twins import Twin, derivatives, follow
from pdd.deck.analyses import MAX_ROWS, Setting, Transient
from pdd.deck.settings import waveform_settings
from pdd.errors import ConvergenceError
from pdd.solver import control
from pdd.solver.terminal_equations import Drives


def transient(
    solver: DeviceSolver, biasing: Biasing, analysis: Transient, progress: Progress, twins: Sequence[Twin] = ()
) -> Iterator[Reading]:
    notes, holds = progress.notes, [source for source in solver.device.model.wiring.driven if source.held]
    if "time" not in notes:
        biasing.apply(
            analysis.bias | waveform_settings(analysis, 0.0) | {hold.name: hold.held for hold in holds if hold.held}
        )
        solver.point = solver.polish(control.TIGHT, to_last_digit=True) or solver.point  # or it would drift at rest
        progress.keep(solver, "start")
        notes |= {"time": 0.0, "excursions": {}}
    if twins and notes["time"]:
        for k, twin in enumerate(twins):
            twin.meter.point = solver.point._replace(solution=progress.solutions[f"twin {k}"])
    elif twins:
        follow(solver, list(twins), lambda schedule: schedule.at_point(0))
    if "limit" not in notes and notes.get("times", progress.rows) < len(analysis.times):
        with closing(_Run(solver, analysis, progress, list(twins))) as run:
            yield from run.rows()
    if analysis is not solver.device.model.analysis[-1]:  # the next analysis needs a steady state
        progress.go_back(solver, "start")
        biasing.apply(waveform_settings(analysis, notes["time"]) | {hold.name: hold.setting for hold in holds})


class _Run:
    """The notes hold all of its state between steps, for checkpoints. Format 1 has only the time and the excursions."""

    def __init__(self, solver: DeviceSolver, analysis: Transient, progress: Progress, twins: list[Twin]) -> None:
        self._twins, self._meters = twins, list[Meter]([solver, *(twin.meter for twin in twins)])
        self._solver, self._analysis, self._progress, self._notes = solver, analysis, progress, progress.notes
        model, waveforms = solver.device.model, analysis.waveform.values()
        self._limits = Limits(analysis.until, progress.notes, solver.warn)
        self._released = {source.name: source.released for source in model.wiring.driven if source.released}
        self._flips: dict[str, Setting] = {}  # of the switches, for the next step
        moving = [*waveforms, *(entry.waveform for entry in model.generation if entry.waveform)]
        self._corners = sorted({corner for w in moving for corner in w.corners(analysis.times[-1])})
        self._longest = min((waveform.longest_step() for waveform in moving), default=math.inf)
        swings = [control.CURRENT_DRIVE_SWING if w.is_current else w.swing() for w in waveforms]
        start = progress.solutions["start"]
        if self._released:
            swings.append(max(np.abs(start[solver.device.driven_dofs]).max(), control.CURRENT_DRIVE_SWING))
        swing = max([1e-4, *swings])
        self._stepper = Stepper(solver, self._drives, analysis.tolerance, start, swing, progress.occupations, twins)
        self._stepper.amounts.excursions |= self._notes["excursions"]
        self._stepper.ts.setTime(self._notes["time"])
        self._step, self._is_corner = math.inf, True
        self._notes.setdefault("times", progress.rows)
        self._notes.setdefault("energies", (self._powers() * (math.nan if self._notes["time"] else 0.0)).tolist())
        self._notes.setdefault("powers", self._powers().tolist())

    def _drives(self, time: float) -> Drives:
        solver = self._solver
        solver.device.factors[:] = solver.device.factors_at(time)
        return solver.with_settings(
            solver.point.drives, waveform_settings(self._analysis, time) | self._released | self._flips
        )

    def _powers(self) -> np.ndarray:
        """(the device and then each twin, contact)."""
        dofs = self._solver.device.voltage_dofs
        return np.array([meter.point.solution[dofs] * meter.point.currents[: len(dofs)] for meter in self._meters])

    def _energies(self, time: float) -> np.ndarray:
        """By the trapezoidal rule, with the solver's point at this time."""
        return self._notes["energies"] + (time - self._notes["time"]) * (self._notes["powers"] + self._powers()) / 2

    def _reading(self, time: float, which: int = 0) -> Reading:
        reading, contacts = read_instant(self._meters[which]), self._solver.device.model.contacts.items()
        pairs = zip(contacts, self._energies(time)[which].tolist(), strict=True)
        energies = {f"E_{name}": energy + 0.0 for (name, c), energy in pairs if c.is_electrical and np.isfinite(energy)}
        return reading._replace(row={"time": time} | reading.row | energies)

    def _margins(self, time: float) -> np.ndarray:
        """Of the switches and then the limits: each has its event where it falls through zero."""
        network = self._solver.device.network
        switches = network.switch_margins(self._solver.point.solution) if network else np.zeros(0)
        return np.r_[switches, self._limits.margins(self._reading(time).row) if self._limits else []]

    def rows(self) -> Iterator[Reading]:
        notes, times = self._notes, self._analysis.times
        if self._limits and not self._limits.is_set:
            self._limits.start(self._reading(notes["time"]).row)
        # A resumed point lacks its rates, so its margins are those that were noted.
        notes.setdefault("margins", self._margins(notes["time"]).tolist())
        is_due = self._analysis.reports_steps and not self._progress.rows  # the start is a row too
        while notes["times"] < len(times) and "limit" not in notes:
            asked = times[notes["times"]]
            if not is_due and notes["time"] < asked * (1 - control.SAME_TIME):
                self._advance(asked)
            is_asked, is_due = notes["time"] >= asked * (1 - control.SAME_TIME), False
            is_limit = self._limits and min(notes["margins"][-len(self._analysis.until) :]) <= control.LIMIT_TOLERANCE
            if not (is_asked or is_limit or self._analysis.reports_steps):
                self._solver.on_move()
                continue
            if self._progress.rows >= 10 * MAX_ROWS:
                raise ConvergenceError(f"every_step has made {10 * MAX_ROWS:,} rows, the limit; give times alone")
            reading = self._reading(notes["time"])
            notes["times"] += is_asked
            reading = self._with_overall_balances(reading)
            is_last = self._limits.note(reading.row) or notes["times"] == len(times)
            reading.row["time"] = asked if is_asked else notes["time"]
            others = [self._reading(notes["time"], k).row for k in range(1, len(self._meters))]
            reading.row.update(derivatives(reading.row, self._twins, others))
            has_fields = is_asked or is_last or self._analysis.fields == "hottest"
            yield reading._replace(
                is_last=is_last, has_new_fields=has_fields, is_asked=is_asked or is_last, limit=notes.get("limit")
            )

    def _with_overall_balances(self, reading: Reading) -> Reading:
        """Against the largest flows of all rows so far, since at rest there is only rounding to compare."""
        current = np.abs(self._solver.point.currents[: len(self._solver.device.voltage_dofs)]).max()
        flows = (
            reading.current_balance * current,
            current,
            reading.energy_balance * reading.largest_flow,
            reading.largest_flow,
        )
        self._notes["flows"] = worst = np.maximum(self._notes.get("flows", 0), flows).tolist()
        return reading._replace(current_balance=worst[0] / (worst[1] or 1), energy_balance=worst[2] / (worst[3] or 1))

    def _advance(self, asked: float) -> None:
        """One step, which goes no further than the time that is asked for."""
        notes, stepper, now = self._notes, self._stepper, self._notes["time"]
        k = bisect.bisect(self._corners, now * (1 + control.SAME_TIME))
        left = min([asked, *self._corners[k : k + 1]]) - now
        self._flip()
        if self._is_corner or self._flips or (k and self._corners[k - 1] >= now * (1 - control.SAME_TIME)):
            stepper.restart()  # what came before says nothing of what follows
            self._step = stepper.given_step or min(self._step, control.FIRST_TIME_STEP * min(left, self._longest))
        margins = self._step_to_event(left / max(1, math.ceil(left / min(self._step, self._longest) - 1e-6)), asked)
        time, self._is_corner = stepper.ts.getTime(), False
        energies, powers = self._energies(time).tolist(), self._powers().tolist()
        notes |= {"time": time, "excursions": dict(stepper.amounts.excursions), "margins": margins.tolist()}
        notes |= {"energies": energies, "powers": powers}
        self._progress.solutions |= {f"twin {k}": twin.meter.point.solution for k, twin in enumerate(self._twins)}
        self._progress.occupations = stepper.occupations() if self._solver.device.model.traps else None

    def _flip(self) -> None:
        solver, network = self._solver, self._solver.device.network
        self._flips = solver.due_flips()
        for twin in self._twins if self._flips else ():
            assert network and twin.device.network
            moved = twin.device.network.switch_margins(twin.meter.point.solution)
            if not np.allclose(moved, network.switch_margins(solver.point.solution), 0, 1e-12):
                solver.warn(f"{twin.key} moves the time at which a switch flips, and its sensitivities leave that out")
        self._notes["flips"] = (self._notes.get("flips", 0) + 1) * bool(self._flips)
        if self._notes["flips"] > control.MOST_FLIPS:
            name = next(iter(self._flips)).strip()
            raise ConvergenceError(
                f"at {self._notes['time']:.6g} s, switch {name} flips to and fro; give it VH above 0"
            )

    def _step_to_event(self, length: float, asked: float) -> np.ndarray:
        """A step that passes an event is taken back. The Illinois method finds one that ends just past it."""
        stepper, now, before = self._stepper, self._notes["time"], np.abs(self._notes["margins"])
        is_row = self._analysis.reports_steps or any(name[0] not in "TtVv" for name in self._analysis.until)
        stepper.step(length, is_row or now + length >= asked * (1 - control.SAME_TIME))
        self._step = self._step if stepper.is_fixed else stepper.ts.getTimeStep()
        found = self._margins(stepper.ts.getTime())
        is_limit = np.arange(len(found)) >= len(found) - len(self._analysis.until)
        if not ((found < 0) | (is_limit & (found <= control.LIMIT_TOLERANCE))).any():
            return found
        allowed = np.where(is_limit, control.LIMIT_TOLERANCE, control.SWITCH_TOLERANCE * (before - found))
        low, high, f_low, f_high, side = 0.0, stepper.ts.getTime() - now, before, found, 0
        for left in reversed(range(control.MOST_LIMIT_STEPS)):
            is_past = f_high < 0
            shares = ((f_low + allowed / 2) / (f_low - f_high))[is_past]
            is_jump = high - low < control.SWITCH_TOLERANCE * length / 100 or not left
            aim = high if is_jump else low + (high - low) * float(np.clip(shares.min(initial=1), 1e-3, 1))
            stepper.take_back()
            stepper.step(aim, True)
            found = self._margins(stepper.ts.getTime())
            is_short = stepper.ts.getTime() < (now + aim) * (1 - control.SAME_TIME)  # for the sake of its error
            if (found >= 0).all() and not (is_short or is_jump):
                low, f_low, f_high, side = aim, found, f_high / (2 if side > 0 else 1), 1
            elif (found < -np.abs(allowed)).any() and not is_jump:
                high, f_high, f_low, side = stepper.ts.getTime() - now, found, f_low / (2 if side < 0 else 1), -1
            else:
                break
        return found

    def close(self) -> None:
        self._stepper.close()

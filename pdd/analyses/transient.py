"""The transient analysis: from a steady state, with steps that land on every corner and every row."""

import math
from collections.abc import Iterator
from contextlib import closing

from pdd.analyses.biasing import Biasing
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.readings import Reading, read_instant
from pdd.analyses.steady import Progress
from pdd.analyses.stepper import Stepper
from pdd.deck.analyses import Setting, Transient
from pdd.solver import control
from pdd.solver.terminal_equations import Drives


def _settings(analysis: Transient, time: float) -> dict[str, Setting]:
    return {name: Setting(**{waveform.drive: waveform(time)}) for name, waveform in analysis.waveform.items()}


def transient(solver: DeviceSolver, biasing: Biasing, analysis: Transient, progress: Progress) -> Iterator[Reading]:
    notes = progress.notes
    if "time" not in notes:
        biasing.apply(analysis.bias | _settings(analysis, 0.0))
        solver.point = solver.polish(control.TIGHT, to_last_digit=True) or solver.point  # or it would drift at rest
        progress.keep(solver, "start")
        notes |= {"time": 0.0, "excursions": {}}
    if progress.rows < len(analysis.times):
        yield from _rows(solver, analysis, progress)
    if analysis is not solver.device.model.analysis[-1]:  # the next analysis needs a steady state
        progress.go_back(solver, "start")
        biasing.apply(_settings(analysis, analysis.times[-1]))


def _rows(solver: DeviceSolver, analysis: Transient, progress: Progress) -> Iterator[Reading]:
    notes, waveforms = progress.notes, analysis.waveform

    def drives(time: float) -> Drives:
        found, solver.device.factors[:] = solver.point.drives, solver.device.factors_at(time)
        for name, waveform in waveforms.items():
            hold = solver.at_current if waveform.is_current else solver.at_voltage
            found = hold(found, solver.contacts.index(name), waveform(time))
        return found

    moving = [*waveforms.values(), *(entry.waveform for entry in solver.device.model.generation if entry.waveform)]
    corners = sorted({corner for w in moving for corner in w.corners(analysis.times[-1])}, reverse=True)
    longest = min((waveform.longest_step() for waveform in moving), default=math.inf)
    swing = max([1e-4, *(control.CURRENT_DRIVE_SWING if w.is_current else w.swing() for w in waveforms.values())])
    with closing(
        Stepper(solver, drives, analysis.tolerance, progress.solutions["start"], swing, progress.occupations)
    ) as stepper:
        ts, step, is_corner = stepper.ts, math.inf, True
        stepper.amounts.excursions |= notes["excursions"]
        ts.setTime(notes["time"])
        for time in analysis.times[progress.rows :]:
            while (now := notes["time"]) < time * (1 - control.SAME_TIME):
                while corners and corners[-1] <= now * (1 + control.SAME_TIME):
                    is_corner, _ = True, corners.pop()
                left = min([time, *corners[-1:]]) - now
                if is_corner:  # what came before says nothing of what follows
                    ts.restartStep()
                    step, is_corner = (
                        stepper.given_step or min(step, control.FIRST_TIME_STEP * min(left, longest)),
                        False,
                    )
                length = left / max(1, math.ceil(left / min(step, longest) - 1e-6))
                stepper.step(length, now + length >= time * (1 - control.SAME_TIME))
                step = step if stepper.is_fixed else ts.getTimeStep()
                notes |= {"time": ts.getTime(), "excursions": dict(stepper.amounts.excursions)}
                progress.occupations = stepper.occupations() if solver.device.model.traps else None
                if notes["time"] < time * (1 - control.SAME_TIME):  # a row's currents need this step's rates
                    solver.on_move()
            reading = read_instant(solver)
            yield reading._replace(row={"time": time} | reading.row, is_last=time == analysis.times[-1])

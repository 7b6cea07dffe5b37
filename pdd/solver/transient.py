"""The transient analysis: from a steady state, with steps that land on every corner and every row."""

import math
from collections.abc import Iterator
from contextlib import closing

from pdd.deck.analyses import Setting, Transient
from pdd.solver.bench import Bench
from pdd.solver.biasing import Biasing
from pdd.solver.border import Drives
from pdd.solver.readings import Reading, read_instant
from pdd.solver.steady import Progress
from pdd.solver.stepper import Stepper

_SAME = 1e-12  # times that differ by less than this share are one


def _settings(analysis: Transient, time: float) -> dict[str, Setting]:
    return {name: Setting(**{waveform.drive: waveform(time)}) for name, waveform in analysis.waveform.items()}


def transient(bench: Bench, biasing: Biasing, analysis: Transient, progress: Progress) -> Iterator[Reading]:
    notes = progress.notes
    if "time" not in notes:
        biasing.apply(analysis.bias | _settings(analysis, 0.0))
        progress.keep(bench, "start")
        notes |= {"time": 0.0, "excursions": {}}
    if progress.rows < len(analysis.times):
        yield from _rows(bench, analysis, progress)
    if analysis is not bench.device.model.analysis[-1]:  # the next analysis needs a steady state
        progress.go_back(bench, "start")
        biasing.apply(_settings(analysis, analysis.times[-1]))


def _rows(bench: Bench, analysis: Transient, progress: Progress) -> Iterator[Reading]:
    notes, waveforms = progress.notes, analysis.waveform

    def drives(time: float) -> Drives:
        found = bench.point.drives
        for name, waveform in waveforms.items():
            hold = bench.at_current if waveform.is_current else bench.at_voltage
            found = hold(found, bench.contacts.index(name), waveform(time))
        return found

    corners = sorted({corner for w in waveforms.values() for corner in w.corners(analysis.times[-1])}, reverse=True)
    longest = min((waveform.longest_step() for waveform in waveforms.values()), default=math.inf)
    swing = max([1e-4, *(waveform.swing() for waveform in waveforms.values() if not waveform.is_current)])
    with closing(Stepper(bench, drives, analysis.tolerance, progress.solutions["start"], swing)) as stepper:
        ts, step, is_corner = stepper.ts, math.inf, True
        stepper.excursions |= notes["excursions"]
        ts.setTime(notes["time"])
        for time in analysis.times[progress.rows :]:
            while (now := notes["time"]) < time * (1 - _SAME):
                while corners and corners[-1] <= now * (1 + _SAME):
                    is_corner, _ = True, corners.pop()
                left = min([time, *corners[-1:]]) - now
                if is_corner:  # what came before says nothing of what follows
                    ts.restartStep()
                    step, is_corner = stepper.given_step or min(step, 1e-3 * min(left, longest)), False
                length = left / max(1, math.ceil(left / min(step, longest) - 1e-6))
                stepper.step(length)
                step = step if stepper.is_fixed else ts.getTimeStep()
                notes |= {"time": ts.getTime(), "excursions": stepper.excursions}
                bench.on_move()
            reading = read_instant(bench)
            yield reading._replace(row={"time": time} | reading.row, is_last=time == analysis.times[-1])

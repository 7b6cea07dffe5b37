"""The analyses, by the `type` that a deck gives. Each yields one reading per row of its table."""

from collections.abc import Callable, Generator
from contextlib import ExitStack, closing
from typing import Any

from pdd.analyses.biasing import Biasing
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.peak_sensitivity import peak_sensitivity
from pdd.analyses.readings import Reading, read_instant
from pdd.analyses.small_signal import ac, ac_rows
from pdd.analyses.steady import Progress, dc, trace
from pdd.analyses.thermal_impedance import impedance_rows, thermal_impedance
from pdd.analyses.transient import transient
from pdd.analyses.twins import Twin, derivatives, follow
from pdd.deck.analyses import Analysis

ANALYSES: dict[str, Callable[..., Any]] = {"dc": dc, "trace": trace, "ac": ac, "transient": transient}
ANALYSES |= {"thermal-impedance": thermal_impedance, "peak-sensitivity": peak_sensitivity}
# Those that make several rows of one steady state, by linear solves of their own.
_LINEAR: dict[str, Callable[..., list[Reading]]] = {"ac": ac_rows, "thermal-impedance": impedance_rows}


def readings(
    solver: DeviceSolver, biasing: Biasing, analysis: Analysis, progress: Progress
) -> Generator[Reading, None, None]:
    """With the sensitivities that the analysis asks for."""
    with ExitStack() as stack:
        index, rows_of = [a.name for a in solver.device.model.analysis].index(analysis.name), _LINEAR.get(analysis.type)
        twins = [
            stack.enter_context(closing(Twin(solver, solver.remesher, key, index, bool(rows_of))))
            for key in dict.fromkeys(analysis.sensitivities)
            if solver.remesher
        ]
        arguments = (solver, biasing, analysis, progress, *[twins] * (analysis.type == "transient"))
        found = stack.enter_context(closing(ANALYSES[analysis.type](*arguments)))
        if not twins or analysis.type == "transient":
            yield from found
            return
        rows: list[list[Reading]] = []  # by twin, of the present steady state
        for reading in found:
            count = (
                len(rows[0]) if rows else len(getattr(analysis, "frequencies", ())) or 1 + progress.rows * bool(rows_of)
            )
            if not rows or not progress.rows % count:
                follow(solver, twins, lambda schedule, count=count: schedule.at_point(progress.rows // count))  # type: ignore[misc]
                rows = [[read_instant(twin.meter)] for twin in twins]
                rows = (
                    [rows_of(t.meter, t.analysis, *own) for t, own in zip(twins, rows, strict=True)]
                    if rows_of
                    else rows
                )
            others = [own[progress.rows % len(own)].row for own in rows]
            yield reading._replace(row=reading.row | derivatives(reading.row, twins, others))

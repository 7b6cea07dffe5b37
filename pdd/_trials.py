"""A quiet run of a whole deck on a coarse mesh, which also finds where that mesh errs."""

from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import NamedTuple

import numpy as np

from pdd._levels import device_on, guide_of
from pdd._parallel import Communicator
from pdd.analyses.biasing import Biasing
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.goals import relative_influences
from pdd.analyses.indicators import Indicators
from pdd.analyses.kinds import ANALYSES
from pdd.analyses.mesh_error import Table
from pdd.analyses.readings import Reading
from pdd.analyses.steady import Progress
from pdd.deck.analyses import Analysis
from pdd.deck.model import Model
from pdd.errors import ConvergenceError
from pdd.mesh.families import Locator
from pdd.mesh.voronoi import VoronoiMesh
from pdd.solver import control
from pdd.solver.krylov import LinearFailure
from pdd.solver.options import Options


class Trial(NamedTuple):
    model: Model
    nodes: int
    tables: dict[str, Table]
    errors: dict[str, list[np.ndarray]]  # by analysis: relative ones by interval, for some results of some rows
    steps: int
    is_complete: bool


def _is_representative(analysis: Analysis, row: int, reading: Reading) -> bool:
    rows, repeats = analysis.rows(), len(getattr(analysis, "frequencies", [0]))
    if not (reading.has_new_fields and reading.is_asked):
        return False
    if reading.limit or (rows is None and analysis.type == "transient"):
        return True
    if rows is None:
        return reading.is_last or reading.is_turning_point or row % control.TRACE_ROWS_APART == 1
    sweep, family = (getattr(analysis, key, None) for key in ("sweep", "family"))
    curve, place = divmod(row // repeats, count := sweep.count() if sweep else rows // repeats)

    def is_picked(index: int, count: int, most: int) -> bool:
        return index in {min(1, count - 1), *np.rint(np.linspace(0, count - 1, most))}

    return is_picked(place, count, control.REPRESENTATIVE_ROWS) and (
        not family or is_picked(curve, family.count(), control.REPRESENTATIVE_CURVES)
    )


def _errors(solver: DeviceSolver, indicators: Indicators, time: float | None) -> list[np.ndarray]:
    device, shift, found = solver.device, solver.device.shift[0], []
    device.assembler.load(solver.point.solution)
    device.assembler.note_energies()
    indicators.note_flows()
    if shift and time:  # an error has been acting for about as long as the transient has run
        device.shift[0] = 1 / time
    with suppress(LinearFailure), np.errstate(all="ignore"):
        for influence in relative_influences(solver):
            found.append(indicators(influence))
    device.shift[0] = shift
    return [errors for errors in found if np.isfinite(errors).all() and errors.any()]


def run_trial(
    model: Model,
    local: VoronoiMesh,
    comm: Communicator,
    options: Options,
    poll: Callable[[], None],
    rows: dict[str, set[int]] | None,
) -> Trial:
    """`rows` are to be examined besides the representative ones. With None, none is."""
    readings: dict[str, list[dict[str, float]]] = {analysis.name: [] for analysis in model.analysis}
    errors: dict[str, list[np.ndarray]] = {name: [] for name in readings}
    with ExitStack() as stack:
        device = stack.enter_context(closing(device_on(model, local, comm)))
        guide = guide_of(device, options, poll, stack)
        solver = stack.enter_context(closing(DeviceSolver(device, options, lambda _: None, poll)))
        biasing, is_complete = Biasing(solver, guide), False
        indicators = None if rows is None else Indicators(device, Locator(model))
        with suppress(ConvergenceError):  # the run itself will say why
            biasing.switch_on()
            for analysis in model.analysis:
                progress, asked = Progress(), (rows or {}).get(analysis.name, ())
                with closing(ANALYSES[analysis.type](solver, biasing, analysis, progress)) as found:
                    for reading in found:
                        readings[analysis.name].append(reading.row)
                        if indicators and (
                            progress.rows in asked or _is_representative(analysis, progress.rows, reading)
                        ):
                            errors[analysis.name] += _errors(solver, indicators, reading.row.get("time"))
                        progress.rows += 1
            is_complete = True
        steps = solver.newton.iterations + (guide.iterations if guide else 0)
    tables = {
        name: {key: np.array([row[key] for row in found]) for key in found[0]}
        for name, found in readings.items()
        if found
    }
    return Trial(model, device.mesh.nodes, tables, errors, steps, is_complete)

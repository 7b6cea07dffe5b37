"""Measured rows as curves, and the analyses that compute just those."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pdd.deck.analyses import Analysis, Trace, Transient
from pdd.deck.columns import abscissa
from pdd.deck.model import Model
from pdd.deck.settings import Schedule
from pdd.results.result import Arrays

MAX_CURVES = 1000
_MOST_POINTS = 80  # of a curve that are solved for; a spline joins them
_SAME_SETTING = 2e-3  # relative: an instrument reads back what it has set to better than this
_NEARLY_NO_VOLTS = 1e-4


class Curve(NamedTuple):
    analysis: int
    conditions: dict[str, float]  # by key of the deck
    settings: dict[str, float]  # by column
    along: str  # a column, or empty for single points
    x: np.ndarray
    measured: Arrays

    @property
    def knots(self) -> np.ndarray:
        """Where it is solved for. A sweep starts at the end that is nearer to equilibrium."""
        distinct, first = np.unique(self.x, return_index=True)
        if len(distinct) > _MOST_POINTS:  # evenly along the curve, with currents by their logarithm
            length = np.linspace(0, 1, len(distinct))
            for name, values in self.measured.items():
                size = np.abs(values[first])
                steps = np.abs(np.diff(np.log(np.where(size > 0, size, np.nan)) if name[0] == "I" else size))
                steps = np.minimum(np.nan_to_num(steps), np.nansum(steps) / _MOST_POINTS)
                length[1:] += np.cumsum(steps) / (steps.sum() or 1)
            picked = np.searchsorted(length, np.linspace(0, length[-1], _MOST_POINTS - 4))
            distinct = distinct[np.union1d(np.minimum(picked, len(length) - 1), [1, 2, len(length) - 2])]
        return distinct[::-1] if self.along[:2] in ("V_", "I_") and abs(distinct[-1]) < abs(distinct[0]) else distinct


def _inputs(model: Model, index: int, data: Arrays) -> tuple[list[str], list[str]]:
    """The columns that the analysis sets: those that the data may set in its place, and the others."""
    analysis, held = model.analysis[index], Schedule(model, index).at_point(0)
    moved = analysis.waveform if isinstance(analysis, Transient) else {}
    columns = {name: f"{'I' if setting.voltage is None else 'V'}_{name}" for name, setting in held.items()}
    if isinstance(analysis, Trace):  # only the current tells the branches apart
        columns[analysis.contact] = f"I_{analysis.contact}"
    given = [column for name, column in columns.items() if name not in moved] + ["time", "frequency"]
    return [column for column in given if column in data], [columns[name] for name in moved]


def _grouped(values: np.ndarray, least: float) -> np.ndarray:
    """With those that are one setting replaced by their median."""
    order, found = np.argsort(values), values.copy()
    gaps = np.diff(values[order]) > np.maximum(_SAME_SETTING * np.abs(values[order][1:]), least)
    for members in np.split(order, np.flatnonzero(gaps) + 1):
        found[members] = np.median(values[members])
    return found


def curves_of(model: Model, index: int, data: Arrays) -> Iterator[Curve]:
    """Raises ValueError."""
    analysis = model.analysis[index]
    (inputs, ignored), keys = (
        _inputs(model, index, data),
        [name for name in data if "." in name and name[:2] not in ("V_", "I_", "V(", "I(")],
    )
    outputs = [name for name in data if name not in (*inputs, *ignored, *keys)]
    needed = [f"I_{analysis.contact}"] if isinstance(analysis, Trace) else [abscissa(analysis)]
    for sweep in filter(None, (getattr(analysis, key, None) for key in ("sweep", "family"))):
        needed.append(f"{'I' if sweep.currents else 'V'}_{sweep.contact}")
    for column in (column for column in needed if column and column not in inputs):
        if column != "frequency" or len(getattr(analysis, "frequencies", ())) > 1:
            raise ValueError(f'has no column {column}, which analysis "{analysis.name}" runs through')
    if not outputs:
        raise ValueError(f'has only what analysis "{analysis.name}" sets, and no column to fit')
    is_whole = np.isfinite([data[name] for name in (*inputs, *keys)]).reshape(-1, len(data[outputs[0]])).all(axis=0)
    if not is_whole.any():
        raise ValueError(f"has no row with all of {', '.join([*inputs, *keys])}")
    data = {name: values[is_whole] for name, values in data.items()}
    along = (
        "time"
        if "time" in inputs
        else max(inputs, key=lambda name: (len(np.unique(data[name])), name in needed), default="")
    )
    fixed = [name for name in (*keys, *inputs) if name != along]
    levels = np.transpose([_grouped(data[name], _NEARLY_NO_VOLTS * name.startswith("V_")) for name in fixed])
    groups, which = (
        np.unique(levels.reshape(int(is_whole.sum()), len(fixed)), axis=0, return_inverse=True)
        if fixed
        else (np.zeros((1, 0)), np.zeros(is_whole.sum()))
    )
    if len(groups) > MAX_CURVES:
        raise ValueError(f"falls into {len(groups):,} curves, and the limit is {MAX_CURVES:,}")
    for k, group in enumerate(groups.tolist()):
        rows, values = which.ravel() == k, dict(zip(fixed, group, strict=True))
        measured = {name: data[name][rows] for name in outputs if np.isfinite(data[name][rows]).any()}
        x, conditions = data[along][rows] if along else np.zeros(rows.sum()), {key: values.pop(key) for key in keys}
        yield from [Curve(index, conditions, values, along, x, measured)] * bool(measured)


def analysis_table(model: Model, curve: Curve, name: str) -> dict[str, Any]:
    """For a deck. It starts from the bias that the analyses before have left."""
    analysis: Analysis = model.analysis[curve.analysis]
    table: dict[str, Any] = model.source.tables["analysis"][curve.analysis] | {"name": name, "fields": "none"}
    table = {
        key: value
        for key, value in table.items()
        if key not in ("sweep", "family", "until", "every_step", "contact", "step")
    }
    held = Schedule(model, curve.analysis).bias
    own = {model.wiring.resolved(given): value for given, value in table.get("bias", {}).items()}
    named = {given for other in model.analysis[: curve.analysis] for _, given, _ in other.contacts()}
    written = {
        model.wiring.resolved(given) for other in model.source.tables["analysis"] for given in other.get("bias", ())
    }
    named = {given for given in named if given in model.contacts or given in written}
    bias = {given: held[given].model_dump(exclude_none=True) for given in named if given in held} | own
    for column, value in curve.settings.items():
        if column == "frequency":
            table["frequencies"] = [value]
        else:
            bias[column[2:]] = {"voltage" if column[0] == "V" else "current": value}
    if curve.along in ("time", "frequency"):
        table["times" if curve.along == "time" else "frequencies"] = curve.knots.tolist()
    elif curve.along:
        table["sweep"] = {
            "contact": curve.along[2:],
            "values" if curve.along[0] == "V" else "currents": curve.knots.tolist(),
        }
    return table | {"bias": bias, "type": "dc" if analysis.type in ("trace", "peak-sensitivity") else analysis.type}

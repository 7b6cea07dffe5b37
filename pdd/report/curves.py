"""Charts of an analysis's table: of one run, or of several over each other."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pdd.deck.analyses import column_unit
from pdd.report.charts import Axis, Chart, Drawing, Line
from pdd.results.result import Arrays

_MOST_SERIES = 10  # in one chart: there are as many colours
_WORTH_SHOWING = 1e-3  # of the largest current, on a linear scale where runs are compared


class Run(NamedTuple):
    label: str
    table: Arrays
    is_measured: bool = False


def columns(table: Arrays, prefix: str) -> Arrays:
    return {name.removeprefix(prefix): values for name, values in table.items() if name.startswith(prefix)}


def decades(values: np.ndarray) -> float:
    size = np.abs(values[(values != 0) & np.isfinite(values)])
    return float(np.log10(size.max()) - np.log10(size.min())) if len(size) else 0.0


def axis_of(column: str, is_log: bool = False) -> Axis:
    return Axis(column.replace("_", " ", column[:2] in ("V_", "I_")), column_unit(column), is_log)


def _named(table: Arrays, kind: str, name: Any) -> str:
    """A source's name may be spelt in any letter case."""
    spellings = (f"{kind}_{name} (source)".casefold(), f"{kind}_{name}".casefold())
    return f"{kind}_{name}" if f"{kind}_{name}" in table else next((c for c in table if c.casefold() in spellings), "")


def _abscissa(table: Arrays, deck: dict[str, Any]) -> str:
    contact = deck.get("contact") or deck.get("sweep", {}).get("contact")
    return "time" if "time" in table else _named(table, "V", contact) or next((c for c in table if c[:2] == "V_"), "")


def _curves(run: Run, deck: dict[str, Any], along: str) -> list[tuple[str, np.ndarray]]:
    """Each one's remark, and its rows."""
    table, outer = run.table, deck.get("family", {}) if "sweep" in deck else {}
    rows = np.arange(len(next(iter(table.values()))))
    rows = rows[table["frequency"] == table["frequency"][0]] if "frequency" in table and along != "frequency" else rows
    column = _named(table, "I" if "currents" in outer else "V", outer.get("contact"))
    if run.is_measured or not column:
        return [("", rows)]
    held = table[column][rows]
    parts = np.split(rows, 1 + np.flatnonzero(~np.isclose(held[1:], held[:-1], rtol=1e-5, atol=0)))
    return [(f"{column} = {table[column][part[0]]:.4g}", part) for part in parts]


class _Charts:
    def __init__(self, runs: list[Run], deck: dict[str, Any]) -> None:
        self._runs, self._deck, self.table = runs, deck, runs[0].table
        self.along = _abscissa(self.table, deck)

    def __call__(self, names: list[str], y: Axis, along: str = "", x: Axis | None = None) -> Chart:
        """One run's series differ in colour. Where there are several runs these do, and the series differ in dash."""
        along, lines, is_alone = along or self.along, [], sum(not run.is_measured for run in self._runs) == 1
        for n, run in enumerate(self._runs):
            for k, name in enumerate(names[:_MOST_SERIES]):
                if name not in run.table or (along and along not in run.table):
                    continue
                shown = name.partition("_")[2] if name[:2] in ("V_", "I_", "Q_", "E_") else name
                parts = [run.label] * (run.is_measured or not is_alone) + [shown] * (len(names) > 1)
                curves = _curves(run, self._deck, along)
                for c, (remark, rows) in enumerate(curves):
                    by_curve = is_alone and len(names) == 1 and len(curves) > 1
                    label, values = ", ".join(parts + [remark] * by_curve), run.table[along][rows] if along else rows
                    lines.append(
                        Line(
                            label,
                            values,
                            run.table[name][rows],
                            c if by_curve else k if is_alone else n,
                            k,
                            run.is_measured,
                        )
                    )
        return Chart(x or (axis_of(along, self._is_wide(along)) if along else Axis("row")), y, lines)

    def _is_wide(self, along: str) -> bool:
        """Times that were asked for by decades."""
        times = self.table[along] if along == "time" else np.zeros(0)
        return not self._deck.get("every_step") and len(times) < 200 and decades(times) > 3.5

    def names(self, prefix: str, least: float = 0.0) -> list[str]:
        sizes = {
            name: np.nanmax(np.abs(values), initial=0) for name, values in self.table.items() if name.startswith(prefix)
        }
        return [name for name, size in sizes.items() if size > least * max(sizes.values())]


def table_charts(runs: list[Run], deck: dict[str, Any], contacts: list[str]) -> Iterator[Drawing]:
    """`deck` is the analysis's table in the first run's deck."""
    chart, table, is_compared = _Charts(runs, deck), runs[0].table, len(runs) > 1
    if "Z_th" in table:
        yield "impedance", chart(["Z_th"], Axis("Z_th", "K/W", True), x=Axis("time", "s", True))
        return
    if len(table["T_max"]) == len(np.unique(table.get("frequency", 0))) and not is_compared:  # a single bias
        yield from _small_signal(chart, runs, deck) if "frequency" in table else ()
        return
    currents = [name for name in chart.names("I_") if name[2:] in contacts]
    if is_compared:  # what leaves through one contact only mirrors what enters through another
        measured = [name for name in currents if any(name in run.table for run in runs if run.is_measured)]
        entering = [
            name for name in currents if name in chart.names("I_", _WORTH_SHOWING) and np.nanmean(table[name]) > 0
        ]
        currents = measured or entering or currents
    if currents:
        name = "current into the device" if len(currents) > 1 else axis_of(currents[0]).name
        yield "currents", chart(currents, Axis(name, "A"))
        if "time" not in table and max(decades(table[name]) for name in currents) > 2:
            yield "gummel", chart(currents, Axis("|current|" if len(currents) > 1 else f"|{name}|", "A", True))
    if "time" in table:
        if voltages := [name for name in chart.names("V_") if name[2:] in contacts]:
            yield "voltages", chart(voltages, Axis("voltage" if len(voltages) > 1 else axis_of(voltages[0]).name, "V"))
        if energies := chart.names("E_", _WORTH_SHOWING):
            yield (
                "energies",
                chart(energies, Axis(f"energy taken in{f' by {energies[0][2:]}' * (len(energies) == 1)}", "J")),
            )
    for prefix, title, unit in (("V(", "circuit-voltages", "V"), ("I(", "circuit-currents", "A")):
        if names := chart.names(prefix, _WORTH_SHOWING) if not is_compared else []:
            yield title, chart(names, Axis(title.replace("-", " ").rstrip("s") if len(names) > 1 else names[0], unit))
    if any(name.startswith("Q_") for name in table):
        sinks = chart.names("Tsink_") * (not is_compared)
        yield "peak-temperature", chart(["T_max", *sinks], Axis("temperature" if sinks else "peak temperature", "K"))
        if heats := chart.names("Q_") * (not is_compared):
            yield (
                "heat-flows",
                chart(heats, Axis(f"heat that leaves{f' through {heats[0][2:]}' * (len(heats) == 1)}", "W")),
            )
    if light := chart.names("P_"):
        yield "light", chart(light, Axis("power of light" if len(light) > 1 else light[0], "W"))
    if "frequency" in table:
        yield from _small_signal(chart, runs, deck)
    for k, key in enumerate(deck.get("sensitivities", [])[:_MOST_SERIES] * (not is_compared)):
        column = "T_max" if "Q_" in "".join(name[:2] for name in table) else (currents or [""])[0]
        if (name := f"d{column}/d{key}") in table:
            yield f"sensitivity-{k}", chart([name], Axis(f"derivative of {column}"))._replace(title=f"by {key}")


def _small_signal(chart: _Charts, runs: list[Run], deck: dict[str, Any]) -> Iterator[Drawing]:
    table, contact = chart.table, chart.along[2:]
    frequencies, own = np.unique(table["frequency"]), f"C_{contact}_{contact}"
    own = own if own in table else next(iter(chart.names("C_")), "")
    if len(table["T_max"]) > len(frequencies) and own:
        picked = frequencies[:: -(-len(frequencies) // 6)] if len(runs) == 1 else ()
        parts = [
            Run(f"{f:g} Hz", {name: values[table["frequency"] == f] for name, values in table.items()}) for f in picked
        ]
        yield "capacitance", _Charts(parts or runs, deck)([own], Axis(own.replace("_", " "), "F"))
    if len(frequencies) > 1:
        last = [
            run._replace(
                table={name: values[-len(frequencies) * (not run.is_measured) :] for name, values in run.table.items()}
            )
            for run in runs
        ]
        for run in (run for run in last if {own, f"G{own[1:]}", "frequency"} <= run.table.keys()):
            run.table.update({"G": run.table[f"G{own[1:]}"], "ωC": 2 * np.pi * run.table["frequency"] * run.table[own]})
        spectrum, x = _Charts(last, {}), Axis("frequency", "Hz", True)
        if own:
            yield (
                "admittance",
                spectrum(["G", "ωC"], Axis(f"|admittance| {own[2:].replace('_', ' ')}", "S", True), "frequency", x),
            )
        if nodes := spectrum.names("Vm("):
            yield "response", spectrum(nodes, Axis("amplitude", "V", True), "frequency", x)
    if "f_T" in table and (output := _named(table, "I", deck["transistor"]["output"])):
        yield "transit", chart(["f_T"], Axis("f_T", "Hz"), output, axis_of(output, True))

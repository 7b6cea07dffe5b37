"""Lets analyses name a netlist's sources as they do contacts, and gives them the netlist's own values."""

from collections.abc import Iterator
from typing import Any

from pdd._tables import suggestion
from pdd._units import is_in
from pdd.deck.analyses import Analysis, Setting, Sweep, Transient
from pdd.deck.circuit.wiring import Circuit
from pdd.deck.model import Model
from pdd.deck.source import Problem


def _has_volts(value: Any) -> bool:
    if isinstance(value, dict | list):
        return "voltage" in value or any(map(_has_volts, value.values() if isinstance(value, dict) else value))
    return is_in(value, "V")


def _is_current_source(wiring: Circuit, name: str) -> bool:
    return any(source.name == name and source.setting.voltage is None for source in wiring.sources.values())


def name_problems(model: Model) -> Iterator[Problem]:
    wiring = model.wiring
    known = [*(name for name in model.contacts if name not in wiring.wired), *(s.name for s in wiring.sources.values())]
    for k, analysis in enumerate(model.analysis if model.circuit else ()):
        for key, name, _ in analysis.contacts():
            written = model.source.values["analysis"][k][key[0]]
            written = written[name] if key[0] in ("bias", "waveform") else written
            if name in wiring.wired and name.casefold() not in wiring.sources:
                sources = suggestion("", (source.name for source in wiring.sources.values()), "sources")
                yield ("analysis", k, *key), f'the circuit drives "{name}", so name one of its sources; {sources}'
            elif wiring.resolved(name) not in known:
                yield ("analysis", k, *key), f'no contact or source "{name}"; {suggestion(name, known)}'
            elif _is_current_source(wiring, wiring.resolved(name)) and _has_volts(written):
                yield ("analysis", k, *key), f'"{name}" is a current source, so its values are in A'


def _sweep(wiring: Circuit, sweep: Sweep) -> Sweep:
    name = wiring.resolved(sweep.contact)
    if _is_current_source(wiring, name) and not sweep.currents:
        currents: Any = [row[sweep.contact].voltage for row in sweep.settings()]
        return Sweep(contact=name, currents=currents)
    return sweep.model_copy(update={"contact": name})


def driven(wiring: Circuit, analysis: Analysis, is_first: bool) -> Analysis:
    """A source keeps its last setting, as a contact does. The netlist's values come with the first analysis."""
    own = {wiring.resolved(name): setting for name, setting in analysis.bias.items()}
    for name, setting in own.items():
        if _is_current_source(wiring, name) and setting.current is None:
            own[name] = Setting(current=setting.voltage)
    first = {d.name: d.setting for d in wiring.driven if is_first and wiring.elements[d.element].kind != "S"}
    changes: dict[str, Any] = {"bias": first | own}
    for key, value in analysis:
        if isinstance(value, Sweep):
            changes[key] = _sweep(wiring, value)
        elif key == "contact":
            changes[key] = wiring.resolved(value)
        elif key == "ports" and value:
            changes[key] = list(map(wiring.resolved, value))
        elif key == "transistor" and value:
            changes[key] = value.model_copy(update={end: wiring.resolved(name) for end, name in value})
    if isinstance(analysis, Transient):
        waveforms = {s.name: wiring.elements[s.element].signal.waveform for s in wiring.sources.values()}
        changes["waveform"] = {name: waveform for name, waveform in waveforms.items() if waveform and name not in own}
        for name, waveform in analysis.waveform.items():
            drive = {"drive": "current"} if _is_current_source(wiring, wiring.resolved(name)) else {}
            changes["waveform"][wiring.resolved(name)] = waveform.model_copy(update=drive)
    return analysis.model_copy(update=changes)

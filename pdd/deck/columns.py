"""The columns that an analysis's table will have, known before it runs."""

from collections.abc import Iterator

from pdd._tables import suggestion
from pdd.deck.analyses import Ac, Analysis, Trace
from pdd.deck.model import Model


def ac_terminals(model: Model, analysis: Ac) -> list[str]:
    """Those of the admittance matrix. A current source is open, unless the analysis names it as a port."""
    wiring, named = model.wiring, analysis.named_ports()
    free = [name for name, contact in model.contacts.items() if contact.is_electrical and name not in wiring.wired]
    return free + [s.name for s in wiring.sources.values() if s.setting.current is None or s.name in named]


def columns(model: Model, analysis: Analysis) -> Iterator[str]:
    """In no order."""
    wiring, is_heated = model.wiring, model.physics.self_heating
    electrical = [name for name, contact in model.contacts.items() if contact.is_electrical]
    yield from (f"{kind}_{name}" for kind in "VI" for name in [*electrical, *(s.name for s in wiring.sources.values())])
    yield from (f"Vint_{name}" for name in electrical if model.contacts[name].resistance)
    yield from (f"V({node})" for node in wiring.nodes)
    yield from (f"I({element.name})" for element in wiring.elements[: wiring.listed] if element.kind != "K")
    yield "T_max"
    yield from (f"Tsink_{element.name}" for element in wiring.elements if element.kind == "T")
    yield from ["instabilities", *(f"Q_{name}" for name in model.contacts)] * is_heated
    yield from ["P_absorbed"] * bool(model.generation) + ["P_light"] * (model.physics.light_escape is not None)
    if analysis.type == "transient":
        yield from ["time", *(f"E_{name}" for name in electrical)]
    elif analysis.type == "thermal-impedance":
        yield from ("time", "Z_th")
    elif isinstance(analysis, Ac):
        names = ac_terminals(model, analysis)
        yield from ["frequency", *["h21", "f_T"] * bool(analysis.transistor)]
        yield from (f"{kind}_{i}_{j}" for kind in "GC" for i in names for j in names)
        yield from (f"V{part}({node})" for part in "mp" for node in wiring.nodes if wiring.has_small_signals)


def spelt(name: str, known: list[str]) -> str:
    """Letter case does not count in a circuit's columns. Raises ValueError."""
    if name in known:
        return name
    for column in known:
        if "(" in column and column.casefold() == name.casefold().replace(" ", ""):
            return column
    raise ValueError(f'no column "{name}"; {suggestion(name, known[:100], "columns")}')


def abscissa(analysis: Analysis) -> str:
    """The column that its curves run along, or empty."""
    sweep = getattr(analysis, "sweep", None)
    if analysis.type in ("transient", "thermal-impedance"):
        return "time"
    if isinstance(analysis, Ac) and (len(analysis.frequencies) > 1 or not sweep):
        return "frequency"
    if sweep:
        return f"{'I' if sweep.currents else 'V'}_{sweep.contact}"
    return f"V_{analysis.contact}" if isinstance(analysis, Trace) else ""

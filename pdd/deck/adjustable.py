"""A number of a deck, named by its dotted key, which a study can move."""

from contextlib import suppress
from typing import Any

import numpy as np

from pdd._tables import suggestion
from pdd._units import is_in, with_usual_unit
from pdd.deck.analyses import Setting
from pdd.deck.device import ThermalResistance
from pdd.deck.model import Model
from pdd.deck.source import Source, split_key
from pdd.errors import InputError
from pdd.materials import library
from pdd.materials.laws import Conditions, Constant, Law
from pdd.materials.material import Material

_MISSING = object()


def _inside(table: Any, name: str) -> Any:
    """Of a deck's tables or of its model."""
    if isinstance(table, dict):
        return table.get(name, _MISSING)
    if isinstance(table, list | tuple):
        names = [item.get("name") if isinstance(item, dict) else getattr(item, "name", None) for item in table]
        index = names.index(name) if name in names else int(name) if name.isdecimal() else len(table)
        return table[index] if index < len(table) else _MISSING
    return getattr(table, name) if name in getattr(type(table), "model_fields", ()) else _MISSING


def _found(table: Any, parts: tuple[str, ...]) -> Any:
    for name in parts:
        table = _inside(table, name)
    return table


def dotted(*parts: object) -> str:
    return ".".join(text if split_key(text) == (text,) else f'"{text}"' for text in map(str, parts))


def opened(source: Source, key: str) -> Source:
    """With what a material's key takes from the library written into the deck, so that a part of it can be set."""
    kind, name, *rest = (*split_key(key), "", "")
    if kind != "materials" or rest[0] in ("", "base"):
        return source
    own = source.tables.get("materials", {})
    with suppress(ValueError, AttributeError, TypeError):
        if name not in own and library.built_in(name):
            source = source.with_value(dotted(kind, name), {"base": name})
        inherited = library.complete(source.tables[kind].get(name, {})).get(rest[0])
        if rest[1] and inherited is not None and rest[0] not in source.tables[kind][name]:
            source = source.with_value(dotted(kind, name, rest[0]), inherited)
    return source


class Adjustable:
    """Its value is in the deck's unit for that key. A law is scaled as a whole, and its value is that at 300 K."""

    def __init__(self, model: Model, key: str) -> None:
        self.key, self._parts = key, split_key(key)
        self.unit, self._is_law = "", False  # the unit only where a bare number would mean something else
        parts, source = self._parts, opened(model.source, key)
        written, found = _found(source.values, parts), _found(model, parts)
        if parts[:1] == ("materials",) and len(parts) > 1:
            self._check_used(model, parts[1])
            found = _found(model.material(parts[1]), parts[2:])
        if parts[:1] == ("parameters",) and written is not _MISSING:
            self.value, self.unit = with_usual_unit(source.parameter(parts[1]))
        elif isinstance(found, Law):
            self._is_law = not isinstance(found, Constant)
            compositions = (model.composition(r) for r in model.regions.values() if r.material == parts[1])
            self.value = float(found(Conditions(np.float64(300), 0.0, next(compositions, None) or 0.0)))
            self.value = self._reference = self.value or float(self._is_law)
        elif isinstance(found, ThermalResistance):
            self.value, self.unit = found.value, "K/W" * found.is_whole
        elif isinstance(found, Setting) and not isinstance(written, dict):
            self.value, self.unit = found.voltage or found.current or 0.0, "A" * is_in(written, "A")
        elif type(found) is float:
            self.value = found
        elif type(written) in (float, int, str) and type(found) not in (int, str):
            self.value, self.unit = with_usual_unit(written)
        else:
            raise self._refusal(model, found)
        if not np.isfinite(self.value):
            raise self._error(model, "is infinite; give it a finite value")

    def _error(self, model: Model, problem: str) -> InputError:
        return InputError(f"{model.source.name}: {self.key}: {problem}")

    def _check_used(self, model: Model, name: str) -> None:
        used = list(dict.fromkeys(region.material for region in model.regions.values()))
        if name.casefold() not in map(str.casefold, used):
            raise self._error(model, f'no region is of "{name}"; {suggestion(name, used, "materials")}')

    def _refusal(self, model: Model, found: Any) -> InputError:
        if found is not _MISSING:
            what = "has no value; give it one" if found is None else "is not a number that can change smoothly"
            return self._error(model, what + "; name one of its entries" * isinstance(found, list | tuple))
        depth = next(k for k in range(len(self._parts), -1, -1) if _found(model, self._parts[:k]) is not _MISSING)
        table = _found(model, self._parts[:depth])
        if self._parts[0] == "materials" and len(self._parts) > 2:
            table, depth = (
                (Material, 2) if self._parts[2] not in Material.model_fields else (None, len(self._parts) - 1)
            )
        known = (
            table
            if isinstance(table, dict)
            else getattr(table if table is Material else type(table), "model_fields", ())
        )
        hint = f"; {suggestion(self._parts[depth], map(str, known), 'keys')}" if known else ""
        return self._error(model, f"the deck has no such number{hint}")

    def set(self, source: Source, value: float) -> Source:
        source, value = opened(source, self.key), float(value)
        if not self._is_law:
            return source.with_value(self.key, f"{value!r} {self.unit}" if self.unit else value)
        law = _found(source.tables, self._parts)
        if law is _MISSING:  # the name of a built-in stands for its law
            law = source.tables["materials"][self._parts[1]]["base"]
            law = law if library.find(law) else library.built_in(law)[self._parts[2]]
        return source.with_value(self.key, {"model": "scaled", "factor": value / self._reference, "of": [law]})

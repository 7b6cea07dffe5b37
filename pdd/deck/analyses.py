"""The tables of a deck that say what to compute."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, WithJsonSchema, model_validator

from pdd._tables import Table, Unit, choose, one_of
from pdd._units import convert, is_in
from pdd.deck.device import Current, Temperature, Voltage, Whole
from pdd.deck.source import Key
from pdd.deck.waveforms import AnyWaveform

MAX_ROWS = 100_000


class Setting(Table):
    """What a contact is held at."""

    voltage: Voltage | None = None
    current: Current | None = None

    @model_validator(mode="after")
    def _check(self) -> Setting:
        if (self.voltage is None) == (self.current is None):
            raise ValueError("give either voltage or current")
        return self


def _setting(value: Any) -> Any:
    if isinstance(value, dict):
        return value
    return {"current" if is_in(value, "A") else "voltage": value}


Bias = Annotated[Setting, BeforeValidator(_setting), WithJsonSchema({"type": ["number", "string", "object"]})]


class Sweep(Table):
    contact: str
    start: Voltage | None = None
    stop: Voltage | None = None
    step: Annotated[float, Unit("V")] | None = None
    values: Annotated[list[Voltage], Field(min_length=1)] | None = None
    currents: Annotated[list[Current], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Sweep:
        if self.model_fields_set - {"contact"} not in ({"start", "stop", "step"}, {"values"}, {"currents"}):
            raise ValueError("give start, stop and step; or values; or currents")
        if self.step == 0:
            raise ValueError("step must not be 0")
        if self.count() > MAX_ROWS:
            raise ValueError(f"has more than {MAX_ROWS:,} points, the limit: take a larger step")
        return self

    def count(self) -> int:
        if self.start is None or self.stop is None or self.step is None:
            return len(self.values or self.currents or ())
        return math.ceil(min(abs((self.stop - self.start) / self.step), 1e18) - 1e-9) + 1

    def settings(self) -> list[dict[str, Setting]]:
        if self.currents:
            return [{self.contact: Setting(current=current)} for current in self.currents]
        values = self.values or []
        if self.start is not None and self.stop is not None and self.step is not None:
            step = math.copysign(self.step, self.stop - self.start)
            digits = 10 - math.floor(math.log10(abs(step)))  # so that three steps of 0.1 are 0.3
            values = [*(round(self.start + k * step, digits) + 0.0 for k in range(self.count() - 1)), self.stop]
        return [{self.contact: Setting(voltage=value)} for value in values]


def _file_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w .,=+()-]{0,79}", name):
        raise ValueError("names files, so use up to 80 letters, digits, spaces and _ . , = + - ( )")
    return name


class Analysis(Table):
    name: Annotated[str, AfterValidator(_file_name)]
    type: str = "dc"
    bias: dict[str, Bias] = {}
    fields: Annotated[str, one_of("all", "last", "hottest", "none")] = "all"
    sensitivities: Annotated[list[str], Field(max_length=100)] = []

    def contacts(self) -> Iterator[tuple[Key, str, bool]]:
        """The contacts that are named: the key, the name, and whether a current is forced through it."""
        for name, setting in self.bias.items():
            yield ("bias", name), name, setting.current is not None

    def rows(self) -> int | None:
        """The number of rows, where that is known beforehand."""
        return None


_COLUMN_UNITS = {
    "time": "s",
    "frequency": "Hz",
    "f_T": "Hz",
    "Z_th": "K/W",
    "h21": "",
    "instabilities": "",
    "Vp(": "deg",
}
_COLUMN_UNITS |= {"V": "V", "I": "A", "T": "K", "Q": "W", "P": "W", "E": "J", "G": "S", "C": "F", "v": "V", "i": "A"}


def column_unit(name: str) -> str:
    return next((unit for start, unit in _COLUMN_UNITS.items() if name.startswith(start)), "")


def _in_column_units(limits: Any) -> Any:
    if not isinstance(limits, dict):
        raise ValueError("must be a table of columns and their limits, such as { T_max = 900 }")
    return {name: convert(value, column_unit(str(name))) for name, value in limits.items()}


Limits = Annotated[dict[str, float], BeforeValidator(_in_column_units), WithJsonSchema({"type": "object"})]


class Dc(Analysis):
    sweep: Sweep | None = None
    family: Sweep | None = None
    until: Limits = {}

    @model_validator(mode="after")
    def _check(self) -> Dc:
        if self.sweep and self.family and self.sweep.contact == self.family.contact:
            raise ValueError("sweep and family must drive different contacts")
        if self.rows() > MAX_ROWS:
            raise ValueError(f"has {self.rows():,} rows, and the limit is {MAX_ROWS:,}: take larger steps")
        return self

    def contacts(self) -> Iterator[tuple[Key, str, bool]]:
        yield from super().contacts()
        for key, sweep in (("sweep", self.sweep), ("family", self.family)):
            if sweep:
                yield (key, "contact"), sweep.contact, bool(sweep.currents)

    def rows(self) -> int:
        return math.prod(sweep.count() for sweep in (self.sweep, self.family) if sweep)


class Until(Table):
    voltage: Voltage | None = None
    current: Current | None = None
    temperature: Temperature | None = None

    @model_validator(mode="after")
    def _check(self) -> Until:
        if not self.model_fields_set:
            raise ValueError("give a voltage, a current or a temperature at which to stop")
        return self


class Trace(Analysis):
    contact: str
    until: Until
    step: Annotated[float, Unit(least=1e-3, most=4)] = 1.0

    def contacts(self) -> Iterator[tuple[Key, str, bool]]:
        yield from super().contacts()
        yield ("contact",), self.contact, True


class Spacing(Table):
    """Numbers from `start` to `stop`, evenly by `step` or logarithmically by `per_decade`."""

    start: Annotated[float, Unit(least=0)]
    stop: Annotated[float, Unit(above=0)]
    step: Annotated[float, Unit(above=0)] | None = None
    per_decade: Annotated[float, Unit(above=0)] | None = None

    def values(self) -> list[float]:
        if (self.step is None) == (self.per_decade is None) or self.stop < self.start or not (self.step or self.start):
            raise ValueError(
                "give start, a later stop, and either step or per_decade (for which start must be above 0)"
            )
        span = (
            (self.stop - self.start) / self.step
            if self.step
            else math.log10(self.stop / self.start) * (self.per_decade or 0)
        )
        if span >= MAX_ROWS:
            raise ValueError(f"has more than {MAX_ROWS:,} points, the limit")
        steps = range(math.ceil(span - 1e-9))
        values = [
            self.start + k * self.step if self.step else self.start * 10 ** (k / (self.per_decade or 1)) for k in steps
        ]
        return [*(float(f"{value:.13g}") for value in values), self.stop]


def _series(unit: Unit) -> tuple[Any, ...]:
    def read(value: Any) -> Any:
        if not isinstance(value, dict):
            return value if isinstance(value, list) else [value]
        numbers = {
            key: convert(item, unit.unit) if key in ("start", "stop", "step") else item for key, item in value.items()
        }
        return Spacing.model_validate(numbers).values()

    schema = WithJsonSchema({"type": ["array", "object", "number", "string"], "description": f"in {unit.unit}"})
    return Field(min_length=1, max_length=MAX_ROWS), BeforeValidator(read), schema


def _rising(times: list[float]) -> list[float]:
    if sorted(set(times)) != times:
        raise ValueError("must rise")
    return times


_HERTZ, _SECONDS = Unit("Hz", above=0, most=1e15), Unit("s", least=0, most=1e12)
Frequencies = Annotated[list[Annotated[float, _HERTZ]], *_series(_HERTZ)]
Times = Annotated[list[Annotated[float, _SECONDS]], *_series(_SECONDS), AfterValidator(_rising)]


class Transistor(Table):
    input: str
    output: str


class Ac(Dc):
    frequencies: Frequencies
    transistor: Transistor | None = None
    ports: Annotated[list[str], Field(min_length=1)] | None = None

    def named_ports(self) -> list[str]:
        return [*(self.ports or ()), *dict(self.transistor or {}).values()]

    def contacts(self) -> Iterator[tuple[Key, str, bool]]:
        yield from super().contacts()
        yield from ((("ports",), name, False) for name in self.ports or ())
        yield from ((("transistor", key), name, False) for key, name in self.transistor or ())

    def rows(self) -> int:
        return super().rows() * len(self.frequencies)


class Transient(Analysis):
    waveform: dict[str, AnyWaveform] = {}
    times: Times
    tolerance: Annotated[float, Unit(least=1e-8, most=0.1)] = 2e-5
    until: Limits = {}
    every_step: bool | None = None

    @property
    def reports_steps(self) -> bool:
        return self.fields == "hottest" if self.every_step is None else self.every_step

    def contacts(self) -> Iterator[tuple[Key, str, bool]]:
        yield from super().contacts()
        yield from ((("waveform", name), name, waveform.is_current) for name, waveform in self.waveform.items())

    def rows(self) -> int | None:
        return None if self.reports_steps else len(self.times)


class ThermalImpedance(Analysis):
    times: Times | None = None
    stages: Annotated[Whole, Field(ge=1, le=12)] = 5

    def rows(self) -> int | None:
        return len(self.times) if self.times else None


class PeakSensitivity(Analysis):
    def rows(self) -> int:
        return 1


ANALYSES: dict[str, type[Analysis]] = {
    "dc": Dc,
    "trace": Trace,
    "ac": Ac,
    "transient": Transient,
    "thermal-impedance": ThermalImpedance,
    "peak-sensitivity": PeakSensitivity,
}


def read_analysis(table: Any) -> Analysis:
    if not isinstance(table, dict):
        raise ValueError("must be a table: write [[analysis]]")
    kind = choose(table.get("type", "dc"), ANALYSES)
    return ANALYSES[kind].model_validate(table | {"type": kind})


AnyAnalysis = Annotated[Analysis, PlainValidator(read_analysis), WithJsonSchema({"x-analysis": True})]

"""The tables of a deck that spread something over the device: dopants, traps and heat."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, WithJsonSchema, model_validator

from pdd._tables import Table, Unit, one_of
from pdd.deck.device import Direction, Group, LengthUnit
from pdd.deck.shapes import AXES, Position, Shaped, or_shorthand


class Decay(Table):
    x: Annotated[float, Unit("um", least=0)] = 0
    y: Annotated[float, Unit("um", least=0)] = 0
    z: Annotated[float, Unit("um", least=0)] = 0


class Placed(Shaped):
    region: str | None = None
    decay: Annotated[Decay, *or_shorthand(lambda length: dict.fromkeys(AXES, length), dict)] | None = None
    straggle: Decay | None = None
    profile: Annotated[str, one_of("gaussian", "erfc")] = "gaussian"

    @model_validator(mode="after")
    def _check_decay(self) -> Placed:
        if (self.decay and not self.is_placed) or (self.profile == "erfc" and not self.decay):
            raise ValueError("a profile needs a decay, and a decay needs a box or an outline to decay from")
        if self.straggle and not self.is_placed:
            raise ValueError("a straggle needs a box or an outline, whose faces are the mask's edges")
        decay, straggle = self.lengths
        if any(a and b for a, b in zip(decay, straggle, strict=True)):
            raise ValueError("an axis has either a decay or a straggle: give the decay by axis, as in { y = 0.1 }")
        for key, (x, y, _) in (("decay", decay), ("straggle", straggle)):
            if (self.polygon and bool(x) != bool(y)) or (self.cylinder and x != y):
                raise ValueError(f"a {self.outline} needs {'the same' if self.cylinder else 'a'} {key} along x and y")
        return self

    @property
    def lengths(self) -> list[tuple[float, float, float]]:
        """The decay and the straggle, each by axis."""
        return [(found.x, found.y, found.z) if found else (0, 0, 0) for found in (self.decay, self.straggle)]

    @property
    def is_soft(self) -> np.ndarray:
        return np.any(self.lengths, axis=0)


def _concentration(value: Any) -> float | Callable[..., Any]:
    return value if callable(value) else Unit("cm^-3", least=0, most=5e21)(value)


Concentration = Annotated[
    float | Callable[..., Any],
    PlainValidator(_concentration),
    WithJsonSchema({"type": ["number", "string"], "description": "in cm^-3"}),
]


class Distribution(Placed):
    type: Annotated[str, one_of("donor", "acceptor", "net")]
    concentration: Concentration | None = None
    field: str | None = None
    table: str | None = None
    direction: Direction | None = None
    surface: Position = 0.0
    column: Group | None = None
    depth_column: Group | None = None
    depth_unit: LengthUnit | None = None

    @model_validator(mode="after")
    def _check_source(self) -> Distribution:
        if sum(value is not None for value in (self.concentration, self.field, self.table)) != 1:
            raise ValueError("give one of concentration, table and field")
        if (self.table is None) != (self.direction is None):
            raise ValueError('table goes with direction, the way in which depth grows, such as "+y"')
        if self.table is None and self.model_fields_set & {"surface", "column", "depth_column", "depth_unit"}:
            raise ValueError("surface, column, depth_column and depth_unit belong to a table")
        return self


class Trap(Distribution):
    type: Annotated[str, one_of("donor", "acceptor")]
    below_conduction: Annotated[float, Unit("eV", least=0, most=12)] | None = None
    above_valence: Annotated[float, Unit("eV", least=0, most=12)] | None = None
    electron_capture: Annotated[float, Unit("cm^3/s", least=1e-20, most=1e-3)] = 1e-8
    hole_capture: Annotated[float, Unit("cm^3/s", least=1e-20, most=1e-3)] = 1e-8

    @model_validator(mode="after")
    def _check_level(self) -> Trap:
        if (self.below_conduction is None) == (self.above_valence is None):
            raise ValueError("give the level as either below_conduction or above_valence, in eV")
        return self


class HeatSource(Placed):
    power: Annotated[float, Unit("W")] | None = None
    density: Annotated[float, Unit("W/cm^3")] | None = None

    @model_validator(mode="after")
    def _check_amount(self) -> HeatSource:
        if (self.power is None) == (self.density is None):
            raise ValueError("give either power, in W, or density, in W/cm^3")
        return self

"""What all tables of a deck have in common: strict keys, quantities with units, and names in any letter case."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable
from functools import cache
from typing import Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, model_validator
from pydantic_core import InitErrorDetails, PydanticCustomError, ValidationError


def suggestion(name: str, known: Iterable[str], what: str = "names") -> str:
    known = list(known)
    folded = {k.casefold(): k for k in known}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    if nearest:
        return f'did you mean "{folded[nearest[0]]}"?'
    return f"the {what} are: {', '.join(known)}" if known else f"there are no {what}"


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="wrap")
    @classmethod
    def _suggest_keys(cls, data: Any, handler: Any) -> Any:
        try:
            return handler(data)
        except ValidationError as error:
            details = []
            for found in error.errors():
                kind, text = found["type"], found["msg"]
                if kind == "extra_forbidden":
                    kind, text = (
                        "unknown",
                        f"unknown key; {suggestion(str(found['loc'][-1]), cls.model_fields, 'keys')}",
                    )
                problem = PydanticCustomError(kind, "{text}", {"text": text})
                details.append(InitErrorDetails(type=problem, loc=found["loc"], input=found["input"]))
            raise ValidationError.from_exception_data(cls.__name__, details) from None


def choose(value: Any, names: Iterable[str]) -> str:
    names = list(names)
    for name in names:
        if isinstance(value, str) and re.sub(r"[\s_–]", "-", value.strip()).casefold() == name.casefold():
            return name
    raise ValueError(f'"{value}" is not known; {suggestion(str(value), names, "choices")}')


class one_of:
    """Marks a string as one of these names."""

    def __init__(self, *names: str) -> None:
        self.names = names

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return BeforeValidator(lambda value: choose(value, self.names)).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        return {"type": "string", "examples": list(self.names)}


_NUMBER_AND_UNIT = re.compile(r"([+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|inf\b))\s*(.*)", re.DOTALL)


@cache
def _registry() -> Any:
    import pint  # slow, and only strings with units need it

    return pint.UnitRegistry()


def parse_unit(text: str) -> Any:
    plain = unicodedata.normalize("NFKC", text).replace("−", "-").replace("·", " ").replace("**", "^")
    plain = re.sub(r"(?<=[A-Za-z])(-?\d)", r"^\1", plain)  # cm-3, cm2
    plain = re.sub(r"\bOhms?\b|(?<=[kmM])Ohm\b", "ohm", plain)
    # The pattern keeps arithmetic, such as towers of powers, away from the parser.
    if len(plain) < 40 and re.fullmatch(r"1?(?:[^\W\d]|[ °/*()]|\^-?\d(?![\d ()]*\^))+", plain):
        try:
            return _registry().Unit("1" + plain if plain.startswith("/") else plain)
        except Exception:  # pint raises many kinds
            pass
    raise ValueError(f'"{text}" is not a known unit')


def convert(value: Any, unit: str, infinite: bool = False) -> float:
    """A number in `unit`, from a bare number or from a string that may carry its own unit."""
    if isinstance(value, str):
        match = _NUMBER_AND_UNIT.fullmatch(value.strip().replace("−", "-"))
        if not match or match[2][:1] in (",", "."):
            raise ValueError(f'"{value}" is not a number with a decimal point, followed by a unit if it has one')
        number = float(match[1])
        if match[2]:
            quantity = _registry().Quantity(number, parse_unit(match[2]))
            if not quantity.is_compatible_with(unit):
                raise ValueError(f'"{value}" cannot be converted to {unit or "a plain number"}')
            number = float(f"{quantity.to(unit).magnitude:.15g}")  # "500 nm" is exactly 0.5
    elif isinstance(value, bool) or not hasattr(value, "__float__"):
        raise ValueError(f"must be a number{f' in {unit}' if unit else ''}")
    else:
        number = float(value) if abs(value) < 1e308 or value != value else math.inf * (1 if value > 0 else -1)
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise ValueError(f"must be a finite number, not {number}")
    return number


class Unit:
    """Marks a float as a quantity: Annotated[float, Unit("um", above=0)]."""

    def __init__(
        self, unit: str = "", above: float = -math.inf, least: float = -math.inf, most: float = math.inf
    ) -> None:
        self.unit, self.above, self.least, self.most = unit, above, least, most

    def __call__(self, value: Any) -> float:
        number = convert(value, self.unit)
        for broken, rule, bound in (
            (number <= self.above, "above", self.above),
            (number < self.least, "at least", self.least),
            (number > self.most, "at most", self.most),
        ):
            if broken:
                hint = f'; a bare number is in {self.unit}, so for m^-3 write "{number:g} m^-3"'
                hint = hint if self.unit == "cm^-3" and number > self.most else ""
                raise ValueError(f"must be {rule} {f'{bound:g} {self.unit}'.strip()}, not {number:g}{hint}")
        return number

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return BeforeValidator(self).__get_pydantic_core_schema__(source, handler)

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        return {"type": ["number", "string"], **({"description": f"in {self.unit}"} if self.unit else {})}

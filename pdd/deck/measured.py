"""Reads measured curves as instruments save them, into the columns of a table."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pdd._units import convert, is_in
from pdd.deck.analyses import column_unit
from pdd.deck.sheets import MAX_COLUMNS, Row, is_number, numbers, read_sheets
from pdd.errors import InputError

AMBIENT = "physics.temperature"
_OVERFLOW = 9e36  # instruments write 9.9e37 and the like for a reading that they lack
_LACKING = re.compile(r"|-+|n/?a|nan|[+-]?inf|#\S+", re.IGNORECASE)
_WITH_UNIT = re.compile(r"(.+?)\s*(?:[(\[]([^()\[\]]*)[)\]]|/\s*(\S+)|\sin\s+(\S+))")
_OTHER_NAMES = {"t": "time", "f": "frequency", "freq": "frequency", "temp": AMBIENT, "temperature": AMBIENT}


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name.casefold())


class _Names:
    """A column goes by its own name, or by what it is called in a laboratory: Id, Vgs, DrainI, "Gate voltage"."""

    def __init__(self, columns: list[str], is_key: Callable[[str], bool]) -> None:
        self._columns, self._is_key, self._spellings = columns, is_key, dict[str, set[str]]()
        initials = {name[2].casefold() for name in columns if name[:2] == "V_"}
        for name in columns:
            spellings = [name]
            if name[:2] in ("V_", "I_"):
                kind, contact, word = name[0], name[2:], "voltage" if name[0] == "V" else "current"
                spellings += [contact + kind, contact + word, f"{kind}({contact})"]
                spellings += [kind + contact[0] + common for common in ("", *initials & {"s", "e"})]
            for spelling in spellings:
                self._spellings.setdefault(_plain(spelling), set()).add(name)

    def _column(self, name: str) -> str | None:
        found = self._spellings.get(_plain(name), set())
        if name in self._columns or (re.fullmatch(r"\w+\.\S+", name) and not is_number(name) and self._is_key(name)):
            return name
        other = AMBIENT if name == "T" else _OTHER_NAMES.get(_plain(name))
        return next(iter(found)) if len(found) == 1 else other if other in (AMBIENT, *self._columns) else None

    def __call__(self, heading: str) -> tuple[str, str] | None:
        """The column and the unit."""
        if column := self._column(heading := heading[:200]):
            return column, ""
        parts = _WITH_UNIT.fullmatch(heading)
        column = parts and self._column(parts[1])
        return (column, "".join(filter(None, parts.groups()[1:]))) if parts and column else None


def _values(place: str, rows: list[Row], k: int, column: str, unit: str, heading: Row) -> np.ndarray:
    target = "K" if column == AMBIENT else column_unit(column) if "." not in column else ""
    values, plain = np.full(len(rows), np.nan), [n for n, row in enumerate(rows) if is_number(row.cell(k))]
    try:
        offset, one = (convert(f"{x} {unit}", target) for x in (0, 1)) if unit.strip("-") else (0.0, 1.0)
    except ValueError as error:
        raise InputError(f"{place}:{heading.line}: the unit of {column}: {error}") from None
    found = numbers(place, [rows[n] for n in plain], (k,))[0]
    values[plain] = np.where(np.abs(found) < _OVERFLOW, offset + (one - offset) * found, np.nan)
    for n, row in enumerate(rows):
        if not (is_number(cell := row.cell(k)) or _LACKING.fullmatch(cell)):
            try:  # with a unit of its own, or only its prefix
                values[n] = convert(cell.replace(",", ".") + target * bool(re.search(r"\d\s*[fpnuμmk]$", cell)), target)
            except ValueError:
                raise InputError(
                    f'{place}:{row.line}: "{cell[:40]}" is not a number; correct the row, or start it with #'
                ) from None
    return values


def _blocks(rows: list[Row], names: _Names) -> list[tuple[Row, dict[int, tuple[str, str]], list[Row]]]:
    """Each heading, its known columns by place, and the rows under it."""
    blocks: list[tuple[Row, dict[int, tuple[str, str]], list[Row]]] = []
    for row in rows:
        has_digits = [k for k in (blocks[-1][1] if blocks else ()) if re.match(r"[+-]?[.,]?\d", row.cell(k))]
        if blocks and not row.is_comment and len(has_digits) >= min(2, len(blocks[-1][1])):
            blocks[-1][2].append(row)
            continue
        cells = row.cells[:MAX_COLUMNS]
        found = {k: column for k, cell in enumerate(cells) if cell and (column := names(cell))}
        if len({column for column, _ in found.values()}) >= 2 and not any(map(is_number, cells)):
            blocks.append((row, found, []))
        elif blocks and not blocks[-1][2] and not has_digits and sum(bool(row.cell(k)) for k in blocks[-1][1]) >= 2:
            units = {k: (name, cell) for k, (name, _) in blocks[-1][1].items() if (cell := row.cell(k).strip("()[]-"))}
            if any(is_in(f"1 {unit}", column_unit(name)) for name, unit in units.values()):  # a row of units
                blocks[-1][1].update(units)
    return [block for block in blocks if block[2]]


def read_measured(
    path: Path, columns: list[str], is_key: Callable[[str], bool], say: Callable[[str], None]
) -> dict[str, np.ndarray]:
    """`columns` are those that may be meant. A deck's key may head a column too. NaN stands for what is lacking."""
    names, parts = _Names(columns, is_key), []
    for place, rows in read_sheets(path):
        for heading, found, data in _blocks(rows, names):
            meant = [name for name, _ in found.values()]
            for name in (name for name in meant if meant.count(name) > 1):
                raise InputError(f"{place}:{heading.line}: two columns are {name}; put their rows under each other")
            parts.append({name: _values(place, data, k, name, unit, heading) for k, (name, unit) in found.items()})
            readings = [
                f"{cell} as {found[k][0]}" if k in found else f"not {cell}"
                for k, cell in enumerate(heading.cells)
                if cell and cell not in meant and not (k in found and cell.startswith(found[k][0]))
            ]
            if readings and len(parts) == 1:
                say(f"{place}: read {', '.join(readings[:20])}")
    if not parts:
        raise InputError(f"{path}: has no numbers under a heading that names two of {', '.join(columns[:12])}")
    sizes = [len(next(iter(part.values()))) for part in parts]
    every = dict.fromkeys(name for part in parts for name in part)
    return {
        name: np.concatenate([p.get(name, np.full(n, np.nan)) for p, n in zip(parts, sizes, strict=True)])
        for name in every
    }

"""Reads a measured doping profile: a table of depth and concentration, as spreadsheets save it."""

import csv
import re
import unicodedata
from pathlib import Path

import numpy as np

from pdd._tables import convert, suggestion
from pdd.deck.text import read_text
from pdd.errors import InputError

Line = tuple[int, list[str]]
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*(?<!,)|[.,]\d+)([eEdD][+-]?\d+)?")
_DEPTH = re.compile(r"depth|tiefe|profond|profund|position|distance|^[xyz](?![a-z])", re.IGNORECASE)
_UNITS = {
    "um": r"(?<![^\W_])(nm|[uμµ]m|microns?|mm|cm|m|Å|A|angstroms?)(?![^\W_]|[-^])",
    "cm^-3": r"(?:/\s*|per[ _])(cm|m|[uμµ]m|cc)\^?3?\b|(?<![^\W_])(cm|m|[uμµ]m)\^?\(?[-_]?3",
}


def _clean(cell: str) -> str:
    cell = unicodedata.normalize("NFKC", cell).replace("−", "-").strip().lstrip("'=").strip('"').strip()
    return re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", cell)


def _split(lines: list[str], delimiter: str) -> list[Line]:
    rows = []
    for number, line in enumerate(lines, 1):
        cells = (
            re.findall(r"[^\s(\[]+(?:\s*[(\[].*?[)\]])?", line)
            if delimiter == " "
            else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
        rows.append((number, [_clean(cell) for cell in cells]))
    return [(number, cells) for number, cells in rows if any(cells)]


def _is_comment(cells: list[str]) -> bool:
    return cells[0][:1] == "#" and not re.fullmatch(r"#[A-Z0-9/]+[!?]|#N/A", cells[0])  # a spreadsheet's error


def _is_data(cells: list[str]) -> bool:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in cells) >= 2


def _rows(path: Path) -> tuple[list[str], list[Line]]:
    """The header, with the units if they have a row of their own, and the rows from the first one of numbers on."""
    lines = read_text(path).split("\n")
    try:
        splits = [_split(lines, delimiter) for delimiter in (";", "\t", "|", " ", ",")]
    except csv.Error as error:
        raise InputError(f"{path}: is not a table: {error}") from None
    rows = max(splits, key=lambda rows: sum(_is_data(cells) for _, cells in rows))
    first = next((k for k, (_, cells) in enumerate(rows) if _is_data(cells) and not _is_comment(cells)), None)
    if first is None:
        raise InputError(f"{path}: has no rows with a depth and a concentration")
    width = len(rows[first][1])
    # A spoilt first row must not pass for the heading.
    while first and len(cells := rows[first - 1][1]) == width and not _is_comment(cells):
        if not any(
            _NUMBER.fullmatch(cell) and _NUMBER.fullmatch(b) for cell, b in zip(cells, rows[-1][1], strict=False)
        ):
            break
        first -= 1
    above = [cells + [""] * width for _, cells in rows[max(first - 2, 0) : first] if sum(map(bool, cells)) >= 2]
    above = (
        above
        if len(above) == 2 and not any(map(_DEPTH.search, above[1])) and any(map(_DEPTH.search, above[0]))
        else above[-1:]
    )
    above = [cells[1:] if cells[0] == "#" and cells[width] else cells for cells in above]
    header = [" ".join(cells[k] for cells in above).lstrip("# ") for k in range(width)]
    return header, [
        (number, cells + [""] * width)
        for number, cells in rows[first:]
        if not _is_comment(cells) and cells != above[:1]
    ]


def _columns(path: Path, header: list[str], first: list[str], wanted: str | None) -> tuple[int, int]:
    numeric = [k for k in range(len(header)) if _NUMBER.fullmatch(first[k])]
    named = [k for k in numeric if header[k]]
    numeric = named if len(named) >= 2 else numeric  # an index has no heading
    depth = next((k for k in numeric if _DEPTH.search(header[k])), numeric[0])
    others = {header[k] or str(k + 1): k for k in numeric if k != depth}
    chosen = [
        k for name, k in others.items() if wanted is None or re.match(rf"{re.escape(wanted)}(?![^\W_])", name, re.I)
    ]
    if len(chosen) != 1:
        problem = (
            f'has no column "{wanted}"' if wanted else "has several columns of numbers, so set `column` in the deck"
        )
        raise InputError(f"{path}: {problem}; {suggestion(wanted or '', others, 'columns')}")
    return depth, chosen[0]


def _numbers(path: Path, rows: list[Line], column: int, uses_commas: bool) -> np.ndarray:
    values = []
    for number, cells in rows:
        cell = cells[column]
        grouped = r"\d{1,3}(\.\d{3})+(,\d*)?" if uses_commas else r"\d{1,3}(,\d{3})+(\.\d*)?"
        plain = cell.replace("." if uses_commas else ",", "") if re.fullmatch(grouped, cell) else cell
        try:
            values.append(float(re.sub("[dD]", "e", plain.replace(",", ".") if uses_commas else plain)))
        except ValueError:
            values.append(np.nan)
        if not (_NUMBER.fullmatch(cell) and np.isfinite(values[-1])):
            raise InputError(f'{path}:{number}: "{cell[:40]}" is not a number; correct the row, or start it with #')
    return np.array(values)


def _uses_decimal_commas(path: Path, rows: list[Line], columns: tuple[int, int]) -> bool:
    cells = [(number, row[k]) for number, row in rows for k in columns]
    for mark, verdict in ((",", True), (r"\.", False)):
        if any(
            re.search(rf"(^[+-]?0?|\d{{4}}){mark}\d|{mark}(\d{{1,2}}|\d{{4,}})$|{mark}\d*[eE]", cell)
            for _, cell in cells
        ):
            return verdict
    for number, cell in cells:
        if re.fullmatch(r"\d{1,3},\d{3}", cell):
            raise InputError(f'{path}:{number}: the comma in "{cell}" may mark decimals or thousands; write it without')
    return False


def _factor(heading: str, unit: str, fallback: str) -> float:
    found = list(re.finditer(_UNITS[unit], heading.replace("_per_", " per "), 0 if unit == "um" else re.IGNORECASE))
    found = found or list(re.finditer(_UNITS[unit], heading.lower()))
    name = next(filter(None, found[-1].groups())) if found else None
    if unit == "um":
        return convert(f"1 {({'A': 'angstrom', 'Å': 'angstrom'}).get(name or '', name or fallback)}", unit)
    return convert(f"1 {(name or 'cm').lower().replace('cc', 'cm')}^-3", unit)


def read_depth_table(path: Path, column: str | None, depth_unit: str) -> tuple[np.ndarray, np.ndarray]:
    """Rising depths in µm, and concentrations in cm⁻³. Units in the headings count."""
    header, rows = _rows(path)
    columns = _columns(path, header, next(cells for _, cells in rows if _is_data(cells)), column)
    uses_commas = _uses_decimal_commas(path, rows, columns)
    depth, concentration = (_numbers(path, rows, k, uses_commas) for k in columns)
    depth *= _factor(header[columns[0]], "um", depth_unit)
    concentration *= _factor(header[columns[1]], "cm^-3", "")
    for (number, _), value in zip(rows, concentration, strict=True):
        if not 0 <= value <= 5e22:
            raise InputError(
                f"{path}:{number}: {value:g} cm^-3 is no concentration; if it is in m^-3, say so in the heading"
            )
    if np.ptp(depth) == 0 or concentration.max() < 1e6:
        raise InputError(
            f"{path}: needs two depths at least, and concentrations in cm^-3 in the column after the depth"
        )
    order = np.argsort(depth, kind="stable")
    return depth[order], concentration[order]

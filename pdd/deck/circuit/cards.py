"""A netlist's text as cards: whole lines without comments, each with the place that it came from."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from pdd.deck.text import read_text
from pdd.errors import InputError

MAX_FILES = 100
_COMMENT = re.compile(r"^\s*\*.*|(;|(?<!\S)(\$|//)).*")
_WORD = re.compile(r"""\{[^{}]*\}|'[^']*'|[^\s,()={}']+|[={}']""")


class Card(NamedTuple):
    text: str
    place: str

    @property
    def words(self) -> list[str]:
        """Brackets and commas only part them, as in SPICE. A formula is one word, and so is each =."""
        return _WORD.findall(self.text) or [self.text]

    @property
    def keyword(self) -> str:
        found = _WORD.search(self.text)
        return found[0].casefold() if found else self.text

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}\n    {self.text[:100]}")


def _joined(text: str, place: Callable[[int], str]) -> Iterator[Card]:
    parts: list[str] = []
    first = 0
    for number, whole in enumerate(text.splitlines()):
        if not (line := _COMMENT.sub("", whole).strip()):
            continue
        if parts and parts[-1].endswith("\\\\"):
            parts[-1:] = parts[-1][:-2], line
        elif line.startswith("+"):
            if not parts:
                raise Card(line, place(number)).error("continues a line, and there is none before it")
            parts.append(line[1:].strip())
        else:
            yield from [Card(" ".join(parts), place(first))] if parts else ()
            parts, first = [line], number
    yield from [Card(" ".join(parts), place(first))] if parts else ()


class Reader:
    def __init__(self) -> None:
        self.files: list[Path] = []

    def of_file(self, path: Path, has_title: bool, within: tuple[Path, ...] = ()) -> Iterator[Card]:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not a plain file")
        self.files.append(path)
        text = read_text(path)
        if has_title:
            title, _, rest = text.partition("\n")
            if re.fullmatch(r"(?i)\s*(\.(?!title)[a-z]+\s.*|[rlcvi]\w*\s+\S+\s+\S+\s+(dc\s+)?[-\d.{]\S*)\s*", title):
                raise Card(title, f"{path}:1").error("a file's first line is its title, and is not read; add one")
            text = "\n" + rest
        return self.of_text(text, lambda number: f"{path}:{number + 1}", path.parent, (*within, path.resolve()))

    def of_text(
        self, text: str, place: Callable[[int], str], folder: Path, within: tuple[Path, ...] = ()
    ) -> Iterator[Card]:
        for card in _joined(text, place):
            if card.keyword == ".end":
                return
            if card.keyword not in (".include", ".inc"):
                yield card
                continue
            path = folder / card.text[len(card.keyword) :].strip().strip("\"'").replace("\\", "/")
            try:
                if len(self.files) >= MAX_FILES:
                    raise InputError(f"more than {MAX_FILES} files are included, which is the limit")
                cards = self.of_file(path, False, within)
            except (InputError, OSError) as error:
                raise card.error(str(error)) from None
            if path.resolve() in within:
                raise card.error("this file includes itself")
            yield from cards

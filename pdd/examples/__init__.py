"""The decks that ship with pdd."""

import shutil
import tomllib
from pathlib import Path

from pdd._tables import suggestion
from pdd.errors import InputError

_FOLDER = Path(__file__).parent


def titles() -> dict[str, str]:
    return {path.stem: tomllib.loads(path.read_text("utf-8"))["title"] for path in sorted(_FOLDER.glob("*.toml"))}


def _shipped(name: str, problem: str) -> Path:
    for path in _FOLDER.glob("*.toml"):
        if path.stem == name.casefold():
            return path
    raise InputError(f"{name}: {problem}; {suggestion(name, titles(), 'examples')}")


def locate(name: str) -> Path:
    """A deck's file, or else the example of that name."""
    return Path(name) if Path(name).exists() and not Path(name).is_dir() else _shipped(name, "no such deck or example")


def copy(name: str, folder: Path) -> list[Path]:
    """An example's deck and its mesh file and measured curves, if it has any."""
    deck = _shipped(name, "no such example")
    mesh = tomllib.loads(deck.read_text("utf-8"))["mesh"].get("file")
    files = [deck, *([_FOLDER / mesh] if mesh else []), *sorted(_FOLDER.glob(f"{deck.stem}-*.csv"))]
    for path in files:
        if (folder / path.name).exists():
            raise InputError(f"{folder / path.name}: exists already; move it away first")
    return [Path(shutil.copyfile(path, folder / path.name)) for path in files]

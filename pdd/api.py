"""The public names. Everything that `pdd.__all__` does not list is private."""

from __future__ import annotations

import os
import reprlib
import shlex
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pdd import _runtime, examples
from pdd.deck.adjustable import opened
from pdd.deck.source import Source, plain
from pdd.deck.validation import check_sensitivities, validate
from pdd.errors import Error, InputError
from pdd.results.result import Result

_PATH = (str, os.PathLike)


def _expect(name: str, value: Any, kinds: Any, what: str) -> None:
    if not isinstance(value, kinds) or (isinstance(value, _PATH) and "\0" in str(value)):
        raise InputError(f"{name} must be {what}, not {reprlib.repr(value)}")


def _words(options: Any) -> list[str]:
    _expect("petsc_options", options, str | Iterable, 'text such as "-ksp_monitor", or a list of its words')
    if isinstance(options, Mapping):
        raise InputError('petsc_options must be text such as "-ksp_rtol 1e-8", or a list of its words, not a dict')
    try:
        return shlex.split(options) if isinstance(options, str) else list(map(str, options))
    except ValueError:
        raise InputError(f"petsc_options: close the quotes in {options}") from None


class Deck:
    """A device and its analyses, checked when it is made. A deck never changes: `replace` gives a new one."""

    def __init__(self, tables: Mapping[str, Any], folder: str | os.PathLike[str] = ".") -> None:
        """From a dict with the tables of a TOML deck. Files that it names are relative to `folder`."""
        _expect("tables", tables, Mapping, "a dict of a deck's tables (Deck.load reads a file)")
        _expect("folder", folder, _PATH, "a path")
        self._model = validate(Source(plain(dict(tables)), folder=Path(folder).absolute()))
        check_sensitivities(self._model)

    @classmethod
    def _from(cls, source: Source, changes: Mapping[str, Any]) -> Deck:
        _expect("changes", changes, Mapping, 'a dict such as {"mesh.refine": 1}')
        for key, value in changes.items():
            _expect("a key of changes", key, str, 'dotted text such as "mesh.refine"')
            source = (source if value is None else opened(source, key)).with_value(key, value)
        deck = cls.__new__(cls)
        deck._model = validate(source)
        check_sensitivities(deck._model)
        return deck

    @classmethod
    def load(cls, path: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> Deck:
        """From a TOML file or the name of a shipped example, with `changes` as for `replace`."""
        _expect("the deck", path, _PATH, "a file or an example's name (Deck takes a dict)")
        return cls._from(Source.read(examples.locate(os.fspath(path))), changes or {})

    def replace(self, changes: Mapping[str, Any]) -> Deck:
        """A copy with values changed by dotted key, as in {"mesh.refine": 1}. None removes a key."""
        return self._from(self._model.source, changes)

    def __reduce__(self) -> tuple[Any, ...]:
        return Deck._from, (self._model.source, {})

    def to_dict(self) -> dict[str, Any]:
        return plain(self._model.source.tables)


def run(
    deck: Deck | str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    resume: bool = False,
    start: str | os.PathLike[str] | None = None,
    petsc_options: str | Sequence[str] = (),
    comm: Any = None,
    verbose: bool = False,
) -> Result:
    """Run a deck on all ranks of `comm` (mpi4py's; by default all). Without `output`, no file is written.

    An error that ends a run part of the way has the rows before it in its `result`.
    """
    return _run(deck, output, resume, petsc_options, comm, verbose, time.perf_counter(), start)


def _run(
    deck: Any,
    output: Any,
    resume: bool,
    options: str | Sequence[str],
    comm: Any,
    verbose: bool,
    started: float,
    start: Any,
) -> Result:
    world = _runtime.start()
    _expect("comm", comm, (type(None), type(world), *type(world).__bases__[:1]), "a communicator of mpi4py")
    _expect("output", output, (type(None), *_PATH), "the path of a folder")
    _expect("start", start, (type(None), *_PATH), "the path of a result folder")
    words = _words(options)
    if comm is None:
        _runtime.check_launcher(world)
        comm = world
    from pdd._parallel import together
    from pdd._simulation import Simulation
    from pdd.results.console import Console

    with together(comm):
        model = (deck if isinstance(deck, Deck) else Deck.load(deck))._model
        if not model.analysis:
            raise model.source.error(("analysis",), 'is missing; add [[analysis]] with name = "equilibrium", at least')
        if resume and output is None:
            raise InputError("resume needs the output folder of the earlier run")
    folder = None if output is None else Path(output)
    kind = Simulation
    if model.mesh.goal:
        from pdd._adaptation import AdaptiveSimulation as kind  # type: ignore[no-redef]  # noqa: N813
    simulation = kind(model, comm, Console(verbose and comm.rank == 0, comm.rank == 0), started)
    try:
        simulation.run(folder, resume, words, None if start is None else Path(start))
    except Error as error:
        error.result = simulation.result() if simulation.summary else None
        raise
    return simulation.result()


def open_result(folder: str | os.PathLike[str]) -> Result:
    """The results in a folder, also those of a run that was cut short or is still going."""
    from pdd.results.stored import open_folder

    _expect("folder", folder, _PATH, "a path")
    return open_folder(Path(folder))

"""PETSc's options database for the length of one run. A preset is a set of options that the user's own override."""

import ctypes
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

from petsc4py import PETSc

from pdd.errors import InputError


@cache
def _library() -> Any:
    """PETSc's C interface, for the few functions that older releases of petsc4py lack."""
    return ctypes.CDLL(PETSc.__file__)


def _is_used(name: str) -> bool:
    used = ctypes.c_int()
    _library().PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)


def has_failed(preconditioner: PETSc.PC) -> bool:
    """On this rank, in its last set-up."""
    reason = ctypes.c_int()
    _library().PCGetFailedReason(ctypes.c_void_p(preconditioner.handle), ctypes.byref(reason))
    return bool(reason.value)


def never_rebuild_preconditioner(snes: PETSc.SNES) -> None:
    _library().SNESSetLagPreconditioner(ctypes.c_void_p(snes.handle), ctypes.c_longlong(-1))


class Options:
    def __init__(self, words: Sequence[str] = ()) -> None:
        self._database = PETSc.Options()
        self._before = self._database.getAll()
        with petsc_errors():
            self._database.insertString(" ".join(f'"{word}"' if " " in word else word for word in words))
        self.given: dict[str, str] = self._database.getAll()

    def preset(self, values: dict[str, Any], prefix: str = "") -> None:
        for name, value in values.items():
            if prefix + name not in self.given:
                self._database[prefix + name] = value

    def ignore(self, prefix: str) -> None:
        """These are then reported as unused."""
        for name in self.given:
            if name.startswith(prefix):
                del self._database[name]

    def unused(self) -> list[str]:
        at_exit = ("log_", "options_", "memory_view", "malloc_", "objects_dump", "citations")
        return [name for name in self.given if not name.startswith(at_exit) and not _is_used(name)]

    def close(self) -> None:
        now = self._database.getAll()
        for name in now.keys() - self._before.keys():
            del self._database[name]
        for name, value in self._before.items() - now.items():
            self._database[name] = value


@contextmanager
def petsc_errors() -> Iterator[None]:
    """Around calls in which PETSc reads options, and fails alike on all ranks if it cannot follow them."""
    try:
        yield
    except PETSc.Error as error:
        lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()[1:] if "() at " not in line]
        raise InputError(f"PETSc options: {': '.join(lines) or error}") from None

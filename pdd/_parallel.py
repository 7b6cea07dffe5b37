"""Collective helpers, which keep the ranks in step when one of them fails."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from pdd.errors import Error

Communicator: TypeAlias = Any  # mpi4py's; importing that would start MPI
T = TypeVar("T")


ALONE: Communicator = SimpleNamespace(rank=0, size=1)  # for work on one rank, with no need of MPI


class _Failure(NamedTuple):
    error: Exception


@contextmanager
def together(comm: Communicator) -> Iterator[None]:
    """An error on any rank is raised on all. Within, ranks may communicate by `gathered`, or right after one."""
    error: Exception | None = None
    try:
        yield
    except Error as caught:
        if getattr(caught, "_known_on", None) == id(comm):
            raise
        error = caught
    except OSError as caught:
        error = Error(f"{caught.filename or 'input or output'}: {caught.strerror or caught}")
    except MemoryError:
        error = Error("out of memory: use a coarser mesh or more machines")
    gathered(comm, error and _Failure(error))


def on_root(comm: Communicator, work: Callable[[], T]) -> T:
    """Do the work on the first rank, and share its result or its error."""
    result = None
    with together(comm):
        if comm.rank == 0:
            result = work()
    return result if comm.size == 1 else comm.bcast(result)  # type: ignore[return-value]


def total(comm: Communicator, values: Any) -> np.ndarray:
    values = np.ascontiguousarray(values)
    if comm.size == 1:
        return values
    result = np.empty_like(values)
    comm.Allreduce(values, result)
    return result


def gathered(comm: Communicator, value: T) -> list[T]:
    """Each rank's value. A rank that has failed within `together` answers with its error, which all then raise."""
    values = [value] if comm.size == 1 else comm.allgather(value)
    for found in values:
        if type(found) is _Failure:
            found.error._known_on = id(comm)  # type: ignore[attr-defined]
            raise found.error
    return values


def largest(comm: Communicator, values: Any) -> float:
    """The maximum over all ranks. A NaN counts as infinite."""
    local = float(np.asarray(values, float).max(initial=-np.inf))
    return max(gathered(comm, np.inf if local != local else local))

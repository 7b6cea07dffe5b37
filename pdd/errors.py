"""The errors that pdd raises. Under MPI, every rank raises the same one."""

from typing import Any


class Error(Exception):
    """The base of all of pdd's errors. The command line prints the message and exits with `exit_status`."""

    exit_status = 1
    result: Any = None  # the Result so far, if the error has ended a run


class InputError(Error):
    """A deck, mesh, option or folder cannot be used."""

    exit_status = 2


class ConvergenceError(Error):
    """A point could not be reached. The points before it are kept."""

    exit_status = 3


class Interrupted(Error):
    """A signal ended the run, which can be resumed."""

    exit_status = 143

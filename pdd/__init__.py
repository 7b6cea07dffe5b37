"""pdd: a parallel electro-thermal semiconductor device simulator.

Only the names in `__all__` are public. The modules and subpackages are private, and change between releases.
"""

from typing import TYPE_CHECKING, Any

from pdd._version import VERSION as __version__
from pdd.errors import ConvergenceError, Error, InputError, Interrupted

if TYPE_CHECKING:
    from pdd.api import Deck, Result, fit, open_result, run, scan, write_report

__all__ = [
    "ConvergenceError",
    "Deck",
    "Error",
    "InputError",
    "Interrupted",
    "Result",
    "__version__",
    "fit",
    "open_result",
    "run",
    "scan",
    "write_report",
]


def __getattr__(name: str) -> Any:
    # The command line sets the environment up before numpy and MPI are loaded.
    if name in __all__:
        from pdd import api

        return getattr(api, name)
    raise AttributeError(f"module 'pdd' has no attribute {name!r}")

"""The function that runs each type of analysis."""

from collections.abc import Callable
from typing import Any

from pdd.analyses import small_signal, steady, thermal_impedance, transient

ANALYSES: dict[str, Callable[..., Any]] = {
    "dc": steady.dc,
    "trace": steady.trace,
    "ac": small_signal.ac,
    "transient": transient.transient,
    "thermal-impedance": thermal_impedance.thermal_impedance,
}

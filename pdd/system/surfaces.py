"""The equations on contacts and interfaces."""

import numpy as np

from pdd.autodiff.expression import Real
from pdd.system.ledger import Ledger
from pdd.system.state import POTENTIAL, TEMPERATURE, State


def charge_imbalance(site: State, net_doping: Real) -> Real:
    """ln(negative charge / positive charge): zero where neutral, and nearly linear in the potential."""

    def log(density: Real) -> Real:
        return np.where(density > 0, np.log(np.maximum(density, 1e-300)), -1e4)

    negative = np.logaddexp(site.electrons.log_density, log(-net_doping))
    return negative - np.logaddexp(site.holes.log_density, log(net_doping))


def neutrality(ledger: Ledger, site: State, net_doping: Real) -> None:
    ledger.constrain(POTENTIAL, site, charge_imbalance(site, net_doping))


def electrode(ledger: Ledger, site: State, metal: State, work_function: Real) -> None:
    ledger.constrain(POTENTIAL, site, site.potential - metal.fermi + work_function)


def thermal_boundary(ledger: Ledger, k: State, l: State, conductance: Real) -> None:
    ledger.flow(TEMPERATURE, k, l, conductance * (k.rise - l.rise))

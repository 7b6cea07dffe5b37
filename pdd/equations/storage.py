"""What the device stores. Each rate is that of the stored amount itself, so charge is conserved from step to step.

Terminal currents add the time derivative of Gauss's law to the carriers' balances. The charge that majority carriers
store then cancels before it is summed, with all its rounding, and the displacement current at the cut takes its place.
"""

import numpy as np

from pdd.autodiff.expression import Real, equals
from pdd.equations.bulk import carry_energy, displacement, peltier, space_charge
from pdd.equations.charges import Bound
from pdd.equations.ledger import Ledger
from pdd.equations.state import CARRIERS, ELECTRONS, FERMI, POTENTIAL, TEMPERATURE, State
from pdd.physics.constants import CHARGE


def _binding_rate(ledger: Ledger, bound: Bound) -> Real:
    """From the smaller of the two shares, since the larger hides a scarce carrier's changes in its rounding."""
    if equals(bound.occupied, 0):
        return 0.0
    rates = ledger.rate("bound", bound.occupied), -ledger.rate("bound", bound.vacant)
    return np.where(bound.occupied < bound.vacant, *rates)


def store(ledger: Ledger, site: State, field: int, current: Real) -> None:
    """A current that leaves a carrier's balance to be stored at its site."""
    ledger.source(field, site, -current, is_measured=False)
    ledger.measure((site, field), (site, POTENTIAL), current)
    carry_energy(ledger, site, field, current)
    if site.thermal_conductivity is not None:
        ledger.total("stored", (site.carriers(field).quasi_fermi + peltier(site, field)) * current)


def carriers(ledger: Ledger, site: State) -> None:
    for field in CARRIERS:
        rate = ledger.rate("density", site.carriers(field).density)
        rate = rate + sum(_binding_rate(ledger, bound) for bound in site.impurities.bound[field - ELECTRONS])
        current = site.carriers(field).band.charge * CHARGE * site.volume * rate
        store(ledger, site, field, current)


def heat(ledger: Ledger, site: State) -> None:
    power = site.volume * site.parameter("heat_capacity") * ledger.rate("rise", site.rise)
    ledger.source(TEMPERATURE, site, -power)
    ledger.total("stored", power)


def displacement_current(ledger: Ledger, k: State, l: State, coupling: Real) -> None:
    ledger.measure((k, POTENTIAL), (l, POTENTIAL), ledger.rate("charge", displacement(k, l, coupling)))


# The charge on an electrode is what Poisson's equation lacks at its nodes. Its rate is the displacement current.


def _charge(ledger: Ledger, metal: State, current: Real) -> None:
    ledger.source(FERMI, metal, -current, is_measured=False)
    ledger.total("stored", metal.fermi * current)


def electrode_edge(ledger: Ledger, k: State, l: State, metal: State, coupling: Real) -> None:
    _charge(ledger, metal, ledger.rate("charge", displacement(k, l, coupling)))


def electrode_site(ledger: Ledger, site: State, metal: State) -> None:
    _charge(ledger, metal, -ledger.rate("charge", space_charge(site)))

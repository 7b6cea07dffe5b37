"""Thermionic emission from a semiconductor into a metal."""

import numpy as np

from pdd.autodiff.expression import Real
from pdd.physics.carriers import Carriers
from pdd.physics.constants import BOLTZMANN
from pdd.physics.flux import CONDUCTIVITY_FLOOR
from pdd.physics.special import bernoulli

_FREE_RICHARDSON, _FREE_DOS = 120.173, 2.5094e19  # of free electrons: A/(cm² K²), and cm⁻³ at 300 K


def richardson_constant(dos: Real) -> Real:
    """For the mass that this density of states has."""
    return _FREE_RICHARDSON * (dos / _FREE_DOS) ** (2 / 3)


def emission_conductance(carriers: Carriers, metal_fermi: Real, temperature: Real, richardson: Real) -> Real:
    """In S/cm²: the current density A*T²(n - n₀)/N_c, over the step from the quasi-Fermi to the metal's potential."""
    voltage = BOLTZMANN * temperature
    excess = carriers.band.charge * (carriers.quasi_fermi - metal_fermi) / voltage  # ln(n/n₀)
    larger = np.exp(carriers.log_occupancy + np.where(excess > 0, 0.0, -excess))
    size = np.where(excess > 0, excess, -excess)
    return richardson * temperature**2 * larger / (voltage * bernoulli(-size)) + CONDUCTIVITY_FLOOR / 1e-6

"""Thermionic emission from a semiconductor into a metal, or into another semiconductor."""

import numpy as np

from pdd.autodiff.expression import Real
from pdd.physics.carriers import Carriers
from pdd.physics.constants import BOLTZMANN
from pdd.physics.flux import CONDUCTIVITY_FLOOR
from pdd.physics.special import bernoulli
from pdd.physics.statistics import Statistics

_FREE_RICHARDSON, _FREE_DOS = 120.173, 2.5094e19  # of free electrons: A/(cm² K²), and cm⁻³ at 300 K
LEAST_CONDUCTANCE = CONDUCTIVITY_FLOOR / 1e-6  # S/cm²: that of 10 nm of the density floor


def dos_mass(dos: Real) -> Real:
    """In free electrons' masses."""
    return (dos / _FREE_DOS) ** (2 / 3)


def richardson_constant(dos: Real) -> Real:
    """For the mass that this density of states has."""
    return _FREE_RICHARDSON * dos_mass(dos)


def emission_conductance(carriers: Carriers, metal_fermi: Real, temperature: Real, richardson: Real) -> Real:
    """In S/cm²: the current density A*T²(n - n₀)/N_c, over the step from the quasi-Fermi to the metal's potential."""
    voltage = BOLTZMANN * temperature
    excess = carriers.band.charge * (carriers.quasi_fermi - metal_fermi) / voltage  # ln(n/n₀)
    larger = np.exp(carriers.log_occupancy + np.where(excess > 0, 0.0, -excess))
    size = np.where(excess > 0, excess, -excess)
    return richardson * temperature**2 * larger / (voltage * bernoulli(-size)) + LEAST_CONDUCTANCE


def emission_secant(statistics: Statistics, first: Real, second: Real) -> Real:
    """The net flux over a barrier, in units of A*T², over the step between the η of its two sides."""
    (a, slope_a), (b, slope_b) = map(statistics.log_emission, (first, second))
    is_close = abs(first - second) < 1e-4 * np.maximum(first, 1.0)
    slope = np.where(is_close, (slope_a + slope_b) / 2, (a - b) / np.where(is_close, 1.0, first - second))
    is_first = a > b
    return np.exp(np.where(is_first, a, b)) * slope / bernoulli(np.where(is_first, b - a, a - b))

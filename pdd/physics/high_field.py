"""Mobility and impact ionization in strong fields. Fields are in V/cm."""

import numpy as np

from pdd.autodiff.expression import Real
from pdd.physics.constants import BOLTZMANN, ROOM_TEMPERATURE

SURFACE_DEPTH = 0.02  # µm, over which scattering at an interface fades
CONFINEMENT_DEPTH = 0.025  # µm, within which a field across an interface confines carriers and drives none


def magnitude(components: list[Real]) -> Real:
    """Smooth at zero, by 1 V/cm."""
    return np.sqrt(sum(component * component for component in components) + 1.0)


def saturated_mobility(mobility: Real, field: Real, velocity: Real, exponent: Real) -> Real:
    """Caughey and Thomas."""
    return mobility / (1 + (mobility * field / velocity) ** exponent) ** (1 / exponent)


def surface_mobility(mobility: Real, normal_field: Real, nearness: Real, critical_field: Real, exponent: Real) -> Real:
    return mobility / (1 + nearness * (normal_field / critical_field) ** exponent)


def ionization_coefficient(
    field: Real, temperature: Real, rate: float, critical_field: float, exponent: float, phonon_energy: float
) -> Real:
    """Chynoweth's law, in 1/cm. Heat shortens the free path between optical phonons, and so raises the field needed."""
    half = phonon_energy / (2 * BOLTZMANN)
    factor = np.tanh(half / ROOM_TEMPERATURE) / np.tanh(half / temperature)
    return factor * rate * np.exp(-((factor * critical_field / field) ** exponent))

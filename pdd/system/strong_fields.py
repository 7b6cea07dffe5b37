"""The models that need the field vector on an edge."""

from functools import reduce

import numpy as np

from pdd.autodiff.expression import Real
from pdd.deck.device import Physics
from pdd.physics import high_field
from pdd.physics.constants import CHARGE
from pdd.system.state import CARRIER_NAMES, State
from pdd.system.stencil import gradient


class StrongFields:
    """For one kind of carrier on one edge. The force on it is the gradient of its quasi-Fermi potential."""

    def __init__(self, physics: Physics, field: int, sites: tuple[State, ...], data: dict[str, Real]) -> None:
        self._physics, self._data, self._name = physics, data, CARRIER_NAMES[field]
        self._k, self._l = sites[:2]
        self._electric = gradient([site.potential for site in sites], data["weights"])
        self._driving = gradient([site.carriers(field).quasi_fermi for site in sites], data["weights"])
        self._force = high_field.magnitude(self._driving)

    def _has(self, key: str) -> bool:
        return bool(getattr(self._k.material, f"{self._name}_{key}"))

    def _mean(self, key: str, default: float = 0.0) -> Real:
        return sum(s.material.value(f"{self._name}_{key}", s.conditions, default) for s in (self._k, self._l)) / 2

    def mobility(self, mobility: Real) -> Real:
        if self._physics.surface_mobility and self._has("surface_field"):
            normal = high_field.magnitude([_dot(self._electric, self._data["normal"])])
            law = self._mean("surface_field"), self._mean("surface_exponent", 1.0)
            mobility = high_field.surface_mobility(mobility, normal, self._data["nearness"], *law)
        if self._physics.velocity_saturation and self._has("saturation_velocity"):
            law = self._mean("saturation_velocity"), self._mean("saturation_exponent", 2 if self._name == "electron" else 1)
            mobility = high_field.saturated_mobility(mobility, self._force, *law)
        return mobility

    def generation(self, current: Real) -> Real:
        """Pairs per second. Over all edges, current·Δφ/|∇φ| adds up to the integral of |j|."""
        if not (self._physics.impact_ionization and self._has("ionization")):
            return 0.0
        parallel = _dot(self._electric, self._driving) / self._force
        temperature = (self._k.temperature + self._l.temperature) / 2
        coefficients = (
            high_field.ionization_coefficient(parallel, temperature, law.rate, law.field, law.exponent, law.phonon_energy)
            for law in getattr(self._k.material, f"{self._name}_ionization")
        )
        length = 1 / self._data["weights"][0]
        return -reduce(np.minimum, coefficients) * current / CHARGE * length * self._driving[0] / self._force


def _dot(a: list[Real], b: list[Real]) -> Real:
    return sum(x * y for x, y in zip(a, b, strict=True))

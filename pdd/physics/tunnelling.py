"""Tunnelling in the WKB approximation: through barriers, into traps, and from band to band. Fields are in V/cm."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdd.autodiff.derivatives import through
from pdd.autodiff.expression import Real
from pdd.physics.constants import CHARGE
from pdd.physics.special import bernoulli, logistic

_DECAY = 5.1232e7  # √(2m·1 eV)/ħ for a free electron, in 1/cm
_KANE_RATE = 9.733e20  # q²√m/(18πħ²), for fields in V/cm, a gap in eV and a rate in cm⁻³ s⁻¹
_NEGLIGIBLE = 24.0  # an exponent beyond which nothing gets through
_BELOW_METAL = 0.6  # eV under a metal's Fermi level, where a barrier has grown too wide to add anything
_FINE, _COARSE = (np.polynomial.legendre.leggauss(points) for points in (10, 6))


def _integral(function: Callable[[Real], Real], low: Real, high: Real, rule: tuple[np.ndarray, np.ndarray]) -> Real:
    half = (high - low) / 2
    return half * sum(float(weight) * function(low + half * float(1 + x)) for x, weight in zip(*rule, strict=True))


def _supply(first: Real, second: Real) -> Real:
    """The secant of ln(1 + exp(η)), which counts the carriers that meet a barrier with one energy across it."""
    step = first - second
    is_close = abs(step) < 1e-3
    secant = (np.logaddexp(0.0, first) - np.logaddexp(0.0, second)) / np.where(is_close, 1.0, step)
    return np.where(is_close, logistic((first + second) / 2), secant)


def _stiffness(mass: Real, field: Real, voltage: Real) -> Real:
    """A triangular barrier of u thermal energies lets exp(-stiffness·u^1.5) through."""
    return 4 / 3 * _DECAY * np.sqrt(mass * voltage) * voltage / field


def _reach(stiffness: Real) -> Real:
    """The height beyond which that outweighs the carriers' growing number."""
    return (2 / stiffness) ** 2 + (_NEGLIGIBLE / stiffness) ** (2 / 3)


def trap_enhancement(mass: Real, field: Real, voltage: Real, depth: Real) -> Real:
    """Hurkx's Γ: how much faster a trap this many eV deep captures and emits."""

    def gain(stiffness: Real, depth: Real) -> Real:
        top = np.minimum(depth, _reach(stiffness))
        return _integral(lambda u: np.exp(u - stiffness * u * np.sqrt(u)), 1e-12, top + 1e-12, _FINE)

    return through(gain, _stiffness(mass, field, voltage), depth / voltage)


def through_spike(mass: Real, field: Real, voltage: Real, height: Real, first: Real, second: Real) -> Real:
    """What tunnelling adds to `emission.emission_secant`. The two η are measured from the spike's top."""

    def added(stiffness: Real, height: Real, first: Real, second: Real) -> Real:
        top = np.minimum(height, _reach(stiffness))
        return _integral(
            lambda u: np.exp(-stiffness * u * np.sqrt(u)) * _supply(first + u, second + u), 1e-12, top + 1e-12, _FINE
        )

    return through(added, _stiffness(mass, field, voltage), height / voltage, first, second)


class Slice(NamedTuple):
    """Of a Schottky barrier, between two depths in cm. The band edge there is so many eV under the barrier's top."""

    depths: tuple[Real, Real]
    drops: tuple[Real, Real]
    etas: tuple[Real, Real]  # of the carriers at the second depth and of the metal's, from the band edge there
    voltage: Real  # kT/q

    def supply(self, drop: Real) -> Real:
        return _supply(*(eta + (drop - self.drops[1]) / self.voltage for eta in self.etas))


def under_barrier_top(part: Slice, permittivity: Real | None, mass: Real | None) -> Real:
    """The same for the energies that end in this slice. With a permittivity, the image force lowers the barrier."""
    (near, far), (first, last) = part.depths, part.drops
    rise = np.maximum(last - first, 1e-9)
    field, low = rise / (far - near), np.maximum(first, 1e-9)
    high = np.maximum(np.minimum(last, last - part.etas[1] * part.voltage + _BELOW_METAL), low)
    found, lowering = 0.0, 0.0
    if permittivity is not None:
        at_surface = np.maximum(2 * (first + last) / (near + far) - field, 1.0)  # of a parabola
        lowering = np.sqrt(CHARGE * at_surface / (4 * np.pi * permittivity))
        top = np.minimum(np.maximum(lowering, low), high)
        found, low = _integral(part.supply, low, top, _COARSE), top

    def tunnelling(drop: Real) -> Real:
        width = near + (drop - first) / field
        bend = np.minimum(field * width / drop, 1.0)
        exponent = _DECAY * np.sqrt(mass * drop) * width * (1 + bend * (0.42 - 0.26 / 3 * bend))  # parabola to triangle
        if permittivity is not None:  # Forbes's form of Nordheim's function
            share = np.minimum(lowering / drop, 1.0)
            exponent = exponent * (1 - share * share * (1 - np.log(share) / 3))
        return np.exp(-np.maximum(exponent, 0.0)) * part.supply(drop)

    return (found if mass is None else found + _integral(tunnelling, low, high, _FINE)) / part.voltage


def kane_parameters(electron_mass: Real, hole_mass: Real) -> tuple[Real, Real]:
    """Of a direct gap."""
    root = np.sqrt(electron_mass * hole_mass / (electron_mass + hole_mass))
    return _KANE_RATE * root, np.pi / 8**0.5 * _DECAY * root


def band_to_band(rate: Real, strength: Real, field: Real, gap: Real) -> Real:
    """Kane's generation, where the valence band is full and the conduction band empty."""
    return rate * field * field / np.sqrt(gap) * np.exp(-strength * gap * np.sqrt(gap) / field)


def occupation_step(conduction: Real, splitting: Real) -> Real:
    """How much fuller the valence band is at midgap. Its Fermi level is `splitting` above this one's, in kT."""
    size = abs(splitting)
    upper = conduction + np.maximum(splitting, 0.0)
    return splitting * logistic(upper) * logistic(size - upper) / bernoulli(-size)

"""The four fields, and all that follows from their values at one site."""

from functools import lru_cache
from typing import NamedTuple

from pdd.autodiff.expression import Real
from pdd.deck.device import Physics
from pdd.deck.model import Model
from pdd.equations.charges import Impurities, gap_narrowing, with_dopants
from pdd.materials.laws import BULK, Conditions
from pdd.materials.material import Material
from pdd.physics.carriers import Carriers, carriers
from pdd.physics.constants import BOLTZMANN, VACUUM_PERMITTIVITY
from pdd.physics.emission import dos_mass
from pdd.physics.statistics import Boltzmann, FermiDirac, GaussFermi, Statistics
from pdd.physics.thermopower import transport_thermopower

FIELDS = ("potential", "electrons", "holes", "temperature")
POTENTIAL, ELECTRONS, HOLES, TEMPERATURE = range(4)
CARRIERS = (ELECTRONS, HOLES)
CARRIER_NAMES = {ELECTRONS: "electron", HOLES: "hole"}
FERMI = ELECTRONS  # a metal's Fermi potential takes the place of the electrons'

# The unknown is the rise above the ambient, in this many kelvin: one unit then matters about as much as one volt.
TEMPERATURE_UNIT = 1000.0


class Medium(NamedTuple):
    """What sites must have in common to share their compiled loops."""

    material: Material | None  # a terminal has none
    fields: tuple[int, ...]
    composition: float | None = None  # None if it is graded


class Energy(NamedTuple):
    """What a carrier takes along per unit of charge: φ + T·P, or φ alone where T·P is counted as heat."""

    now: Real = 0.0
    at_guess: Real = 0.0


class State(NamedTuple):
    """A site, as formulas see it. What its medium lacks is None."""

    medium: Medium
    position: int  # among the sites of an element
    volume: Real
    donors: Real
    acceptors: Real
    is_junction: Real  # 1 where current can pass into another region or a contact, otherwise 0
    is_inner: Real  # 1 where it can pass into no metal or contact
    conditions: Conditions
    rise: Real
    lags: tuple[Real, ...] = (0.0, 0.0)  # of electrons and holes, from 0 to 1: see solver/lag.py
    potential: Real = None
    fermi: Real = None
    permittivity: Real = None
    thermal_conductivity: Real = None
    electrons: Carriers = None  # type: ignore[assignment]
    holes: Carriers = None  # type: ignore[assignment]
    impurities: Impurities = Impurities()
    energies: tuple[Energy, ...] = (Energy(), Energy())  # of electrons and holes, if there is heat

    @property
    def temperature(self) -> Real:
        return self.conditions.temperature

    @property
    def material(self) -> Material:
        assert self.medium.material
        return self.medium.material

    def carriers(self, field: int) -> Carriers:
        return self.electrons if field == ELECTRONS else self.holes

    def tunnelling_mass(self, field: int) -> Real:
        default = dos_mass(self.carriers(field).band.dos)
        return self.material.value(f"{CARRIER_NAMES[field]}_tunnelling_mass", self.conditions, default)

    def lifetimes(self, are_doped: bool) -> list[Real]:
        doping = self.conditions.doping * are_doped
        return [
            self.parameter(f"{name}_lifetime")
            / (1 + doping / self.material.value(f"{name}_lifetime_doping", self.conditions, 1e300))
            for name in CARRIER_NAMES.values()
        ]

    def parameter(self, key: str) -> Real:
        return self.material.value(key, self.conditions)


@lru_cache(maxsize=8)
def statistics_of(physics: Physics) -> Statistics:
    if physics.disorder:
        return GaussFermi(physics.disorder / (BOLTZMANN * physics.temperature))
    return Boltzmann() if physics.statistics == "boltzmann" else FermiDirac()


def _with_transport(found: Carriers, name: str, material: Material, physics: Physics, at: Conditions) -> Carriers:
    """With the mobility and the thermopower, which may depend on both densities."""
    found = found._replace(mobility=material.value(f"{name}_mobility", at))
    if law := getattr(material, f"{name}_thermopower"):
        return found._replace(thermopower=law(at), is_kelvin=False)
    if physics.thermopower == "transport":
        thermopower = transport_thermopower(found, getattr(material, f"{name}_scattering_exponent"))
        return found._replace(thermopower=thermopower, is_kelvin=False)
    return found


def site_state(medium: Medium, model: Model, unknowns: dict[int, Real], site: dict[str, Real]) -> State:
    physics = model.physics
    rise = unknowns.get(TEMPERATURE, 0.0) * TEMPERATURE_UNIT
    composition = site["composition"] if medium.composition is None else medium.composition
    at = Conditions(
        physics.temperature + rise, site["donors"] + site["acceptors"], composition, site.get("thickness", BULK)
    )
    state = State(
        medium, 0, site["volume"], site["donors"], site["acceptors"], site["is_junction"], site["is_inner"], at, rise
    )
    if HOLES not in unknowns:
        state = state._replace(fermi=unknowns.get(FERMI))
    if medium.material is None:
        return state
    if TEMPERATURE in unknowns:
        state = state._replace(thermal_conductivity=state.parameter("thermal_conductivity"))
    if POTENTIAL in unknowns:
        permittivity = VACUUM_PERMITTIVITY * state.parameter("permittivity")
        state = state._replace(potential=unknowns[POTENTIAL], permittivity=permittivity)
    if HOLES in unknowns:
        narrowing = gap_narrowing(medium.material, at, state.donors) if physics.gap_narrowing else 0.0
        n, p = (
            carriers(band, state.potential, unknowns[f], at.temperature, 0.0)
            for band, f in zip(medium.material.bands(at, statistics_of(physics), narrowing), CARRIERS, strict=True)
        )
        filled = at._replace(donors=state.donors, electrons=n.density, holes=p.density)
        n, p = (
            _with_transport(c, CARRIER_NAMES[f], medium.material, physics, filled)
            for c, f in zip((n, p), CARRIERS, strict=True)
        )
        impurities = with_dopants(medium.material, at, n, p, site) if physics.incomplete_ionization else Impurities()
        state = state._replace(electrons=n, holes=p, impurities=impurities)
        if "electron_lag" in site:
            state = state._replace(lags=(site["electron_lag"], site["hole_lag"]))
        if TEMPERATURE in unknowns:
            pairs = ((n, site["electron_energy"]), (p, site["hole_energy"]))
            state = state._replace(
                energies=tuple(
                    Energy(c.quasi_fermi + (1 - state.is_junction) * at.temperature * c.thermopower, last)
                    for c, last in pairs
                )
            )
    return state

"""The equations inside a region: one formula for its sites and one for its edges."""

from pdd.autodiff.expression import Real
from pdd.deck.device import Physics
from pdd.equations.ledger import Ledger
from pdd.equations.state import (
    CARRIER_NAMES,
    CARRIERS,
    ELECTRONS,
    FERMI,
    HOLES,
    POTENTIAL,
    TEMPERATURE,
    TEMPERATURE_UNIT,
    State,
)
from pdd.equations.strong_fields import StrongFields
from pdd.physics import heat, recombination
from pdd.physics.constants import BOLTZMANN, CHARGE
from pdd.physics.flux import SCHEMES, edge_between
from pdd.physics.special import harmonic_mean


def peltier(site: State, field: int) -> Real:
    return site.temperature * site.carriers(field).thermopower


def carry_energy(ledger: Ledger, site: State, field: int, current: Real) -> None:
    """The heat of a current that leaves a site's electrons or holes. At a solution, a node's currents sum to zero.

    At a junction they have come from another material, where the thermopower differs: summed, that is -T·Σ P·I.
    """
    ledger.heat("thomson_peltier", site, -site.is_junction * peltier(site, field) * current)
    keep_energy_rows(ledger, site, field, current)


def keep_energy_rows(ledger: Ledger, site: State, field: int, current: Real) -> None:
    """Vanishes at a solution, where a site's currents sum to zero.

    It makes Newton's steps those of the conservative energy balance, in which a current that has not yet converged
    cannot heat the whole device.
    """
    energy, at_guess = site.energies[field - ELECTRONS]
    ledger.source(TEMPERATURE, site, -site.is_inner * (energy - at_guess) * current)


def recombine(ledger: Ledger, site: State, pairs: Real, with_holes_of: State | None = None) -> None:
    """Remove this many electron-hole pairs a second."""
    other = with_holes_of or site
    ledger.transfer((other, HOLES), (site, ELECTRONS), CHARGE * pairs)
    watts = heat.recombination_heat(pairs, site.electrons, other.holes, site.temperature, other.temperature)
    for end in (site, other) if with_holes_of else (site,):
        ledger.heat("recombination", end, watts / (1 + bool(with_holes_of)))
    carry_energy(ledger, other, HOLES, CHARGE * pairs)
    carry_energy(ledger, site, ELECTRONS, -CHARGE * pairs)
    ledger.report("recombination_rate", site, pairs)


def conduct(
    ledger: Ledger,
    origin: tuple[State, int],
    target: tuple[State, int],
    conductance: Real,
    drop: Real,
    heated: list[State],
) -> None:
    """A resistor, and its heat."""
    ledger.transfer(origin, target, conductance * drop, conductance)
    for site in heated:
        ledger.heat("joule", site, conductance * drop * drop / len(heated))


def recombination_rate(physics: Physics, site: State) -> Real:
    n, p, material = site.electrons.density, site.holes.density, site.material
    coefficient = recombination.band_to_band(n, p, *map(site.parameter, ("radiative", "electron_auger", "hole_auger")))
    if material.electron_lifetime:
        intrinsic = recombination.intrinsic_density(site.electrons, site.holes, site.temperature)
        lifetimes = site.lifetimes(physics.doped_lifetimes)
        coefficient = coefficient + recombination.shockley_read_hall(n, p, intrinsic, *lifetimes)
    if material.recombination:
        coefficient = coefficient + material.recombination(n, p, site.conditions)
    return coefficient * recombination.excess_product(site.electrons, site.holes, site.temperature)


def space_charge(site: State) -> Real:
    bound = site.impurities
    fixed = site.donors * bound.donor_share - site.acceptors * bound.acceptor_share
    free = site.holes.density - site.electrons.density
    return CHARGE * site.volume * (fixed + free)


def displacement(k: State, l: State, coupling: Real) -> Real:
    return coupling * harmonic_mean(k.permittivity, l.permittivity) * (k.potential - l.potential)


def semiconductor_site(physics: Physics, ledger: Ledger, site: State) -> None:
    ledger.source(POTENTIAL, site, space_charge(site))
    recombine(ledger, site, site.volume * recombination_rate(physics, site))
    if physics.light_escape is not None:
        excess = recombination.excess_product(site.electrons, site.holes, site.temperature)
        photon = site.electrons.band.edge - site.holes.band.edge + BOLTZMANN * site.temperature
        light = physics.light_escape * CHARGE * site.volume * site.parameter("radiative") * excess * photon
        ledger.heat("recombination", site, -light)
        ledger.total("P_light", light)


def prescribed_heat(ledger: Ledger, site: State, embedding: State, watts: Real) -> None:
    """The embedding parameter is a terminal's unknown, which goes from 0 to 1 as the run starts."""
    ledger.heat("prescribed", site, watts * embedding.rise / TEMPERATURE_UNIT)


def edge(physics: Physics, ledger: Ledger, *sites: State, **data: Real) -> None:
    """The sites are K, L, and those that `StrongFields` needs, if any of its models is on."""
    (k, l), coupling = sites[:2], data["coupling"]
    if k.potential is not None:
        ledger.flow(POTENTIAL, k, l, displacement(k, l, data.get("field_coupling", coupling)))
    if k.thermal_conductivity is not None:
        conductance = data.get("thermal_coupling", coupling) * harmonic_mean(
            k.thermal_conductivity, l.thermal_conductivity
        )
        ledger.flow(TEMPERATURE, k, l, conductance * (k.rise - l.rise), conductance)
    if k.fermi is not None:
        resistivity = (k.parameter("resistivity") + l.parameter("resistivity")) / 2
        conduct(ledger, (k, FERMI), (l, FERMI), coupling / resistivity, k.fermi - l.fermi, [k, l])
    if k.electrons is not None:
        strong = StrongFields(physics, sites, data) if "weights" in data else None
        for field in CARRIERS:
            _carrier_edge(physics, ledger, field, k, l, data.get(f"{CARRIER_NAMES[field]}_coupling", coupling), strong)
        for site, pairs in zip((k, l), strong.tunnelling(coupling) if strong else (), strict=False):
            recombine(ledger, site, pairs)


def _carrier_edge(
    physics: Physics, ledger: Ledger, field: int, k: State, l: State, coupling: Real, strong: StrongFields | None
) -> None:
    graded = k.medium.composition is None or physics.gap_narrowing
    between = edge_between(l.potential - k.potential, (k.temperature + l.temperature) / 2, l.rise - k.rise, graded)
    mobility = harmonic_mean(k.carriers(field).mobility, l.carriers(field).mobility)
    flux = SCHEMES[physics.flux](between, k.carriers(field), l.carriers(field), mobility)
    flux = flux.times(strong.mobility(field, mobility, flux) / mobility) if strong else flux
    current = coupling * flux.current
    ledger.flow(field, k, l, current, coupling * flux.conductivity)
    joule = coupling / 2 * heat.joule_heat(flux)
    thomson_peltier = coupling / 2 * heat.thomson_peltier_heat(flux, peltier(l, field) - peltier(k, field))
    for site, leaving in ((k, current), (l, -current)):
        ledger.heat("joule", site, joule)
        ledger.heat("thomson_peltier", site, thomson_peltier)
        carry_energy(ledger, site, field, leaving)
        if strong:
            recombine(ledger, site, -(pairs := strong.generation(field, flux, coupling) / 2))
            if physics.impact_ionization:
                ledger.report("ionization_rate", site, pairs)

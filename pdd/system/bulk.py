"""The equations inside a region: one formula for its sites and one for its edges."""

from pdd.autodiff.expression import Real
from pdd.deck.device import Physics
from pdd.physics import heat, recombination
from pdd.physics.constants import CHARGE
from pdd.physics.flux import SCHEMES, edge_between
from pdd.physics.special import harmonic_mean
from pdd.system.ledger import Ledger
from pdd.system.state import CARRIERS, ELECTRONS, HOLES, POTENTIAL, TEMPERATURE, State


def peltier(site: State, field: int) -> Real:
    return site.temperature * site.carriers(field).thermopower


def junction_peltier(ledger: Ledger, site: State, field: int, current: Real) -> None:
    """Current that leaves a junction's site has entered it from another material, where the thermopower differs.

    Summed over a node's sites this is -T·Σ P·I. Inside a region it would sum to zero, so it is left out there.
    """
    ledger.heat("thomson_peltier", site, -site.is_junction * peltier(site, field) * current)


def recombine(ledger: Ledger, site: State, pairs: Real) -> None:
    """Remove this many electron-hole pairs a second."""
    ledger.transfer((site, HOLES), (site, ELECTRONS), CHARGE * pairs)
    ledger.heat("recombination", site, heat.recombination_heat(pairs, site.electrons, site.holes, site.temperature))
    junction_peltier(ledger, site, HOLES, CHARGE * pairs)
    junction_peltier(ledger, site, ELECTRONS, -CHARGE * pairs)
    ledger.report("recombination_rate", site, pairs)


def recombination_rate(site: State) -> Real:
    n, p = site.electrons.density, site.holes.density
    coefficient = recombination.band_to_band(n, p, *map(site.parameter, ("radiative", "electron_auger", "hole_auger")))
    if site.material.electron_lifetime:
        intrinsic = recombination.intrinsic_density(site.electrons, site.holes, site.temperature)
        lifetimes = site.parameter("electron_lifetime"), site.parameter("hole_lifetime")
        coefficient = coefficient + recombination.shockley_read_hall(n, p, intrinsic, intrinsic, *lifetimes)
    return coefficient * recombination.excess_product(site.electrons, site.holes, site.temperature)


def semiconductor_site(ledger: Ledger, site: State) -> None:
    charge = site.donors - site.acceptors + site.holes.density - site.electrons.density
    ledger.source(POTENTIAL, site, CHARGE * site.volume * charge)
    recombine(ledger, site, site.volume * recombination_rate(site))


def edge(physics: Physics, ledger: Ledger, k: State, l: State, coupling: Real) -> None:
    if k.potential is not None:
        permittivity = harmonic_mean(k.permittivity, l.permittivity)
        ledger.flow(POTENTIAL, k, l, coupling * permittivity * (k.potential - l.potential))
    if k.thermal_conductivity is not None:
        conductivity = harmonic_mean(k.thermal_conductivity, l.thermal_conductivity)
        ledger.flow(TEMPERATURE, k, l, coupling * conductivity * (k.rise - l.rise))
    if k.electrons is not None:
        for field in CARRIERS:
            _carrier_edge(physics, ledger, field, k, l, coupling)


def _carrier_edge(physics: Physics, ledger: Ledger, field: int, k: State, l: State, coupling: Real) -> None:
    temperature = (k.temperature + l.temperature) / 2
    between = edge_between(l.potential - k.potential, temperature, l.rise - k.rise, k.medium.composition is None)
    mobility = harmonic_mean(k.carriers(field).mobility, l.carriers(field).mobility)
    flux = SCHEMES[physics.flux](between, k.carriers(field), l.carriers(field), mobility)
    current = coupling * flux.current
    ledger.flow(field, k, l, current, coupling * flux.conductivity)
    joule = coupling / 2 * heat.joule_heat(flux)
    thomson_peltier = coupling / 2 * heat.thomson_peltier_heat(flux, peltier(l, field) - peltier(k, field))
    for site, leaving in ((k, current), (l, -current)):
        ledger.heat("joule", site, joule)
        ledger.heat("thomson_peltier", site, thomson_peltier)
        junction_peltier(ledger, site, field, leaving)

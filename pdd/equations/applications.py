"""Which formula applies to which sites. A model that is off adds no term."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pdd.equations import bulk, storage, surfaces
from pdd.equations.barriers import barrier_applications, schottky_emission
from pdd.equations.connections import Connections
from pdd.equations.layout import Layout
from pdd.equations.ledger import Application, apply
from pdd.equations.sources import electrode_edges, source_applications
from pdd.equations.state import FERMI, HOLES, POTENTIAL, TEMPERATURE
from pdd.equations.stencil import edge_stencils
from pdd.equations.traps import bulk_levels, trap_applications
from pdd.materials.laws import Conditions

_USUAL_WORK_FUNCTION = 4.6  # eV, where an ohmic contact runs on over an insulator and the deck gives none


def applications(layout: Layout, connections: Connections) -> Iterator[Application]:
    physics = layout.model.physics  # these two models ask how far a carrier can have fallen from a contact
    injecting = (
        connections.injecting_terminals() if physics.impact_ionization or physics.band_tunnelling else np.zeros(0, int)
    )
    yield from _regions(layout, injecting)
    electrode = layout.electrode
    yield from _contacts(layout, electrode)
    yield from _metals(layout, electrode)
    yield from _interfaces(layout)
    yield from barrier_applications(layout)
    yield from trap_applications(layout)
    yield from source_applications(layout, connections.floating_regions())
    if layout.model.is_time_dependent:
        yield from _storage(layout, electrode)


def _regions(layout: Layout, injecting: np.ndarray) -> Iterator[Application]:
    mesh, physics, values = layout.mesh, layout.model.physics, layout.site_values
    yield apply(partial(bulk.semiconductor_site, physics), np.flatnonzero(layout.has[:, HOLES]))
    in_use = np.any([coupling != 0 for coupling in mesh.edge_values.values()], axis=0)
    in_use &= (mesh.site_node[mesh.edges] < mesh.owned).any(axis=1)
    strong = in_use & layout.has[mesh.edges[:, 0], HOLES] & physics.needs_field_vector
    for chosen in (in_use & ~strong, strong):
        edges, data = mesh.edges[chosen], {name: coupling[chosen] for name, coupling in mesh.edge_values.items()}
        neighbours, more = (
            edge_stencils(mesh, edges, physics) if chosen is strong and len(edges) else (edges[:, :0], {})
        )
        terminals = injecting if chosen is strong else []
        yield apply(partial(bulk.edge, physics), *edges.T, *neighbours.T, *terminals, **data, **more)
    if "bound_charge" in values:
        sites = np.flatnonzero(values["bound_charge"])
        yield apply(surfaces.fixed_charge, sites, charges=values["bound_charge"][sites])
    if "heating" in values:
        sites = np.flatnonzero(values["heating"])
        yield apply(bulk.prescribed_heat, sites, layout.terminals[-1], watts=values["heating"][sites])


def _free_potentials(layout: Layout, electrode: np.ndarray, near: np.ndarray) -> np.ndarray:
    """One site for each node of `near` whose potential is not yet set."""
    sites = layout.sites_at(near)
    return layout.one_per_node(sites[layout.has[sites, POTENTIAL] & (electrode[layout.site_node[sites]] < 0)])


def _neutrality(layout: Layout, sites: np.ndarray) -> Application:
    levels, densities = bulk_levels(layout, sites)
    return apply(partial(surfaces.neutrality, levels), sites, **layout.node_doping(sites), traps=densities)


def _contacts(layout: Layout, electrode: np.ndarray) -> Iterator[Application]:
    model = layout.model
    for contact, (touched, area, whole), terminal in zip(
        model.contacts.values(), layout.mesh.contacts, layout.terminals, strict=False
    ):
        touched = touched[:, 0]
        if model.physics.self_heating and 0 < contact.thermal_resistance.value < np.inf:
            yield apply(
                surfaces.thermal_boundary,
                touched,
                terminal,
                conductance=area / contact.thermal_resistance.specific(whole),
            )
        if model.physics.self_heating and contact.is_exposed:
            cooling = {"convection": contact.convection, "emissivity": contact.emissivity}
            yield apply(surfaces.exposed, touched, terminal, area=area, **cooling)
        if not contact.is_electrical:
            continue
        sites = _free_potentials(layout, electrode, touched[layout.has[touched, POTENTIAL]])
        neutral = sites[layout.has[sites, HOLES] & (contact.type == "ohmic")]
        yield _neutrality(layout, neutral)
        others = np.setdiff1d(sites, neutral)
        work_function = _USUAL_WORK_FUNCTION if contact.work_function is None else contact.work_function
        yield apply(surfaces.electrode, others, terminal, work_function=work_function)
        electrode[layout.site_node[sites]] = terminal
        conducts = layout.has[touched, FERMI]
        if contact.type == "schottky":
            yield apply(schottky_emission, touched[conducts], terminal, area=area[conducts])
        elif contact.resistivity:
            yield apply(
                surfaces.contact_resistance,
                touched[conducts],
                terminal,
                conductance=area[conducts] / contact.resistivity,
            )


def _metals(layout: Layout, electrode: np.ndarray) -> Iterator[Application]:
    for k, medium in enumerate(layout.media):
        metals = np.flatnonzero(layout.is_metal & (layout.medium == k))
        if len(metals) and medium.material:
            sites = _free_potentials(layout, electrode, metals)
            beside = metals[np.searchsorted(layout.site_node[metals], layout.site_node[sites])]
            neutral = layout.has[sites, HOLES] & ~layout.is_schottky[sites]
            work_function = medium.material.value("work_function", Conditions(layout.model.physics.temperature))
            yield _neutrality(layout, sites[neutral])
            yield apply(surfaces.electrode, sites[~neutral], beside[~neutral], work_function=work_function)
            electrode[layout.site_node[sites]] = beside


def _richest(layout: Layout, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    """Between two semiconductors, the sides with the lower conduction band and with the higher valence band."""
    if not (layout.has[second, HOLES] & (first != second)).any():
        return (first,)
    conduction, valence = (layout.site_values[f"{band}_edge"] for band in ("conduction", "valence"))
    is_second = conduction[second] < conduction[first], valence[second] > valence[first]
    return tuple(np.where(chosen, second, first) for chosen in is_second)


def _interfaces(layout: Layout) -> Iterator[Application]:
    for interface, (pairs, area, whole) in zip(layout.model.interfaces.values(), layout.mesh.interfaces, strict=True):
        rank = layout.has[pairs, HOLES].astype(int) + layout.has[pairs, POTENTIAL]
        first, second = np.where(
            rank[:, -1:] > rank[:, :1], pairs[:, [-1, 0]], pairs[:, [0, -1]]
        ).T  # a semiconductor's first
        if interface.charge:
            yield apply(surfaces.fixed_charge, first, charges=interface.charge * area)
        if interface.electron_velocity:
            velocities = {"electron_velocity": interface.electron_velocity, "hole_velocity": interface.hole_velocity}
            yield apply(surfaces.surface_recombination, *_richest(layout, first, second), area=area, **velocities)
        if interface.thermal_resistance and layout.has[-1, TEMPERATURE]:
            yield apply(
                surfaces.thermal_boundary,
                first,
                second,
                conductance=area / interface.thermal_resistance.specific(whole),
            )
        if interface.type == "schottky":
            yield apply(schottky_emission, first, second, area=area)
        elif interface.resistivity:
            yield apply(surfaces.contact_resistance, first, second, conductance=area / interface.resistivity)


def _storage(layout: Layout, electrode: np.ndarray) -> Iterator[Application]:
    mesh = layout.mesh
    yield apply(storage.carriers, np.flatnonzero(layout.has[:, HOLES]))
    yield apply(storage.heat, np.flatnonzero(layout.has[: len(mesh.site_node), TEMPERATURE]))
    has_field = layout.has[mesh.edges[:, 0], POTENTIAL] & (mesh.field_coupling != 0)
    yield apply(storage.displacement_current, *mesh.edges[has_field].T, coupling=mesh.field_coupling[has_field])
    metal = np.where(layout.has[: len(mesh.site_node), POTENTIAL], electrode[mesh.site_node], -1)
    sites = np.flatnonzero((metal >= 0) & layout.has[: len(metal), HOLES])
    yield apply(storage.electrode_site, sites, metal[sites])
    *ends, coupling = electrode_edges(layout)
    yield apply(storage.electrode_edge, *ends, coupling=coupling)

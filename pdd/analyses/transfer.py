"""Carries a solution over from another mesh, as a guess for Newton's method."""

from typing import NamedTuple

import numpy as np

from pdd.analyses.device_solver import DeviceSolver
from pdd.assembly.device import Device
from pdd.equations.state import ELECTRONS, HOLES, POTENTIAL, TEMPERATURE, TEMPERATURE_UNIT
from pdd.mesh.interpolation import Stencil
from pdd.physics.constants import BOLTZMANN
from pdd.solver import control
from pdd.solver.equilibrium import poisson


class Snapshot(NamedTuple):
    """A solution."""

    sites: np.ndarray  # (site, field), of this rank's own sites
    terminals: np.ndarray  # (terminal, field)
    lumped: np.ndarray  # the circuit's own unknowns


def snapshot(device: Device, solution: np.ndarray) -> Snapshot:
    mesh, by_site = device.mesh.local, np.append(solution, 0.0)[device.unknowns.dofs]
    return Snapshot(by_site[: mesh.owned_sites], by_site[device.layout.terminals], solution[device.unknowns.lumped])


def interpolated(device: Device, stencil: Stencil, source: Snapshot) -> np.ndarray:
    """A quasi-Fermi potential is far from linear beside a contact, where it would leave a density too low by decades.

    Each density is taken as the lesser of the two that are right for pure drift and for pure diffusion.
    """
    source = source._replace(sites=stencil.fetch(source.sites))
    by_site = np.stack([stencil.linear(values) for values in source.sites.T], axis=1)
    voltage = BOLTZMANN * (device.model.physics.temperature + TEMPERATURE_UNIT * by_site[:, TEMPERATURE])
    has_carriers = device.layout.has[: len(by_site), HOLES]
    for field, charge in ((ELECTRONS, -1), (HOLES, 1)):
        level = charge * source.sites[:, field]
        by_slotboom = stencil.exponential(level, voltage)
        by_density = stencil.exponential(level - charge * source.sites[:, POTENTIAL], voltage)
        by_density += charge * by_site[:, POTENTIAL]
        by_site[has_carriers, field] = charge * np.minimum(by_slotboom, by_density)[has_carriers]
    solution, dofs = np.zeros(device.unknowns.size + 1), device.unknowns.dofs
    solution[dofs[: len(by_site)]] = by_site
    solution[dofs[device.layout.terminals]] = source.terminals
    if len(source.lumped) == len(device.unknowns.lumped):
        solution[device.unknowns.lumped] = source.lumped
    return device.unknowns.with_ghosts(solution)


def with_own_potential(solver: DeviceSolver, guess: np.ndarray) -> np.ndarray | None:
    """Poisson's equation alone takes out the space charge that interpolation makes, in a few cheap steps."""
    solution, _, step = poisson(
        solver.device, solver.updates, solver.options, solver.poll, guess, control.TRANSFER_TOLERANCE
    )
    return solution if step is None else None

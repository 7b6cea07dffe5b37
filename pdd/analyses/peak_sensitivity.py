"""What the peak temperature depends on: every parameter in use, and cooling at each place. One adjoint gives all."""

from collections.abc import Iterator
from contextlib import closing, suppress
from typing import Any

import numpy as np

from pdd._parallel import total
from pdd.analyses.biasing import Biasing
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.goals import hottest_unknown
from pdd.analyses.readings import Ranking, Reading, read
from pdd.analyses.steady import Progress
from pdd.analyses.twins import Twin, imbalance
from pdd.deck.adjustable import Adjustable, dotted
from pdd.deck.analyses import Analysis
from pdd.deck.model import Model
from pdd.equations.state import TEMPERATURE, TEMPERATURE_UNIT
from pdd.errors import ConvergenceError, InputError
from pdd.mesh.build import Remesher
from pdd.solver.adjoint import Adjoint
from pdd.solver.krylov import LinearFailure
from pdd.solver.terminal_equations import TerminalEquations

# By table. What is an origin, such as a position or a work function, has no share of its own to speak of.
_KEYS = {
    "contacts": ("resistance", "resistivity", "thermal_resistance", "convection", "emissivity"),
    "interfaces": ("thermal_resistance", "resistivity", "charge", "electron_velocity", "hole_velocity"),
    "doping": ("concentration",),
    "traps": ("concentration", "density"),
    "heat_sources": ("power", "density"),
    "generation": ("rate", "intensity"),
}
_ORIGINS = ("electron_affinity", "valence_edge", "work_function", "heat_capacity")
_NEGLIGIBLE = 1e-7  # of the rise: rounding


def _candidates(model: Model) -> Iterator[tuple[str, bool]]:
    """Each key, and whether its value is verified."""
    yield from ((dotted("parameters", name), True) for name in model.parameters)
    for key, table in model.located_tables():
        yield from ((dotted(*key, name), True) for name in _KEYS.get(str(key[0]), ()) if getattr(table, name))
        for kind in ("foster", "cauer"):
            yield from ((dotted(*key, kind, k, "R"), True) for k in range(len(getattr(table, kind, None) or ())))
    for region in model.regions.values():
        material = model.material(region.material)
        for name, law, _ in model.laws_in_use(material, not region.heat_only):
            yield from [(dotted("materials", region.material, name), law.is_verified)] * (name not in _ORIGINS)
        for name in ("electron_ionization", "hole_ionization") if model.physics.impact_ionization else ():
            for k, entry in enumerate(getattr(material, name)):
                yield dotted("materials", region.material, name, k, "rate"), entry.is_verified
        for name in (
            ("electron_surface_scattering", "hole_surface_scattering") if model.physics.surface_mobility else ()
        ):
            for part in ("phonon", "roughness") if getattr(material, name) else ():
                yield dotted("materials", region.material, name, part), getattr(material, name).is_verified


def _ranked(
    solver: DeviceSolver, remesher: Remesher, index: int, weights: tuple[np.ndarray, ...]
) -> list[dict[str, Any]]:
    point, model, gradient, found = solver.point, solver.device.model, hottest_unknown(solver), []
    own = imbalance(solver.device, point.solution, point.drives, point.test_functions)
    for key, is_verified in dict(_candidates(model)).items():
        solver.poll()
        with suppress(InputError):  # a number that cannot be moved, such as a count
            if not Adjustable(model, key).value:
                continue
            with closing(Twin(solver, remesher, key, index)) as twin:
                moved = twin.imbalance(lambda schedule: schedule.at_point(0))
                direct = gradient @ (twin.meter.point.solution[: len(gradient)] - point.solution[: len(gradient)])
                change = total(solver.comm, [direct - weights[0] @ (moved.rows - own.rows)])[0]
                change += twin.device.model.physics.temperature - model.physics.temperature
                change -= weights[1] @ (moved.terminals - own.terminals)
            value, slope = twin.number.value, float(change / twin.step)
            if abs(slope * value) > _NEGLIGIBLE * solver.rise(point):
                entry = {"key": key, "value": value, "derivative": slope, "kelvin_per_percent": slope * value / 100}
                found.append(entry | {"verified": is_verified})
    return sorted(found, key=lambda entry: -abs(entry["kelvin_per_percent"]))


def _maps(solver: DeviceSolver, influence: np.ndarray) -> dict[str, np.ndarray]:
    """`influence` is by unknown, in K of the peak per W that is added there."""
    device, mesh, rise = solver.device, solver.device.mesh.local, TEMPERATURE_UNIT * solver.point.solution
    gains = np.zeros(len(mesh.points) + 1)
    for term in (term for term in device.terms if not term.is_on_surface):
        for a, b, conductance in term.conductances(of_heat=True):
            for end in (0, 1):
                gain = conductance * (influence[a] - influence[b]) * (rise[a] - rise[b]) / 2
                np.add.at(gains, device.layout.site_node[term.sites(end)], gain)
    dofs = device.unknowns.dofs[: len(mesh.site_node), TEMPERATURE]
    volume = np.bincount(mesh.site_node, mesh.shown_volumes(device.model.semiconducting()))[: mesh.owned]
    cooling = mesh.node_mean((influence * rise)[dofs])[: mesh.owned]
    return {"cooling_gain": cooling, "conduction_gain": gains[: mesh.owned] / volume}


def peak_sensitivity(
    solver: DeviceSolver, biasing: Biasing, analysis: Analysis, progress: Progress
) -> Iterator[Reading]:
    if progress.rows:
        return
    biasing.apply(analysis.bias)
    reading, point, device = read(solver)._replace(is_last=True), solver.point, solver.device
    if not solver.remesher:  # a trial of the mesh
        yield reading
        return
    equations = TerminalEquations(device, point.test_functions, point.drives)
    try:
        with closing(Adjoint(device, equations, solver.options, solver.linear.sparse.is_split)) as adjoint:
            weights, on_equations, influence = adjoint.multipliers(hottest_unknown(solver))
    except LinearFailure:
        raise ConvergenceError(f"the adjoint at {solver.bias(point)} could not be solved for") from None
    index = [other.name for other in device.model.analysis].index(analysis.name)
    ranking = _ranked(solver, solver.remesher, index, (weights[: device.unknowns.owned], on_equations))
    yield reading._replace(extra=Ranking(ranking, _maps(solver, -influence)))

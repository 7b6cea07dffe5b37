"""The results of a row whose errors count, and each one's influence: its change per flow added to any balance."""

from collections.abc import Iterator
from contextlib import closing

import numpy as np

from pdd._parallel import gathered
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.mesh_error import scales
from pdd.equations.state import POTENTIAL, TEMPERATURE, TEMPERATURE_UNIT
from pdd.solver import control
from pdd.solver.adjoint import Adjoint
from pdd.solver.terminal_equations import WIRED, TerminalEquations


def hottest_unknown(solver: DeviceSolver) -> np.ndarray:
    """The gradient of T_max, by owned unknown."""
    unknowns, gradient = solver.device.unknowns, np.zeros(solver.device.unknowns.owned)
    is_inside = np.zeros(unknowns.size)  # unlike the terminal that switches the heat sources on
    is_inside[unknowns.dofs[: len(solver.device.mesh.local.site_node), TEMPERATURE]] = 1
    rises = np.where(unknowns.summed_by_owners(is_inside) > 0, solver.point.solution[: unknowns.owned], -np.inf)
    if np.argmax(gathered(solver.comm, rises.max(initial=-np.inf))) == solver.comm.rank:
        gradient[rises.argmax()] = TEMPERATURE_UNIT
    return gradient


def influence_of(solver: DeviceSolver, adjoint: Adjoint, column: str) -> np.ndarray:
    """Of T_max, a contact's current, or its voltage inside any resistor."""
    device, unknowns, functions = solver.device, solver.device.unknowns, solver.point.test_functions
    if column == "T_max":
        found = adjoint.influence(hottest_unknown(solver))
    elif column.startswith("V_"):
        dof = device.voltage_dofs[solver.contacts.index(column[2:])]
        found = adjoint.influence((np.arange(unknowns.owned) == dof).astype(float))
    else:
        weights = functions.weights(functions.contacts[solver.contacts.index(column[2:])])
        gradient = unknowns.summed_by_owners(device.assembler.functional(weights)[1])
        # The displacement current is the rate of Gauss's law.
        found = adjoint.influence(gradient, weights * np.where(unknowns.field == POTENTIAL, device.shift[0], 1))
    return unknowns.with_ghosts(found[: unknowns.owned] * device.assembler.is_balance)


def relative_influences(solver: DeviceSolver) -> Iterator[np.ndarray]:
    """At the solver's point, which must be loaded. It may fail."""
    point, model = solver.point, solver.device.model
    row = {name: np.array([value]) for name, value in solver.columns(point).items()}
    sizes = {name: float(size[0]) for name, size in scales(model, row).items() if np.isfinite(size[0])}
    for name, drive in zip(model.contacts, point.drives, strict=False):
        if drive != WIRED:
            sizes.pop(f"I_{name}" if not drive.on_voltage else f"V_{name}", None)
    currents = sorted((name for name in sizes if name.startswith("I_")), key=sizes.__getitem__)
    if len(currents) > 1 and sizes[currents[-1]] < control.TWIN_CURRENTS * sizes[currents[-2]]:
        del sizes[currents[-1]]
    if sizes:
        equations = TerminalEquations(solver.device, point.test_functions, point.drives)
        with closing(Adjoint(solver.device, equations, solver.options, solver.linear.sparse.is_split)) as adjoint:
            for name, size in sizes.items():
                solver.poll()
                yield influence_of(solver, adjoint, name) / size

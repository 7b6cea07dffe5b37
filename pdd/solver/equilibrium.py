"""Thermal equilibrium: Poisson's equation alone, started from local charge neutrality."""

from contextlib import closing

import numpy as np

from pdd.errors import ConvergenceError
from pdd.solver.diagnosis import worst_place
from pdd.solver.linear import FieldSolver, LinearFailure
from pdd.solver.options import Options
from pdd.solver.updates import Updates
from pdd.system.device import Device
from pdd.system.neutral import neutral_potential
from pdd.system.state import POTENTIAL

_MOST_STEPS = 500


def equilibrium(device: Device, updates: Updates, options: Options, iterative: bool) -> tuple[np.ndarray, int]:
    """The solution, and the number of Newton steps that it took."""
    assembler, solution = device.assembler, neutral_potential(device)
    step = np.zeros_like(solution)
    with closing(FieldSolver(device, POTENTIAL, options, "equilibrium_", iterative)) as solver:
        for count in range(1, _MOST_STEPS):
            assembler.load(solution)
            residual = assembler.linearize()[solver.dofs]
            solver.take_block()
            try:
                step[solver.dofs] = solver.solve(-residual, 1e-3)
            except LinearFailure:
                break
            solution = device.unknowns.with_ghosts(solution + updates.poisson(step))
            if updates.size(step) < 1e-4:
                return solution, count
    raise ConvergenceError(f"no equilibrium was found; {worst_place(device, step * updates.weight)}")

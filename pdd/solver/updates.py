"""Turns linear steps into steps that suit the exponentials in the carrier densities."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdd._parallel import gathered, largest
from pdd.assembly.blocks import Block
from pdd.assembly.device import Device
from pdd.autodiff.derivatives import Differentiator
from pdd.autodiff.loop import Loop
from pdd.equations.state import CARRIERS, POTENTIAL, TEMPERATURE, TEMPERATURE_UNIT
from pdd.physics.constants import BOLTZMANN
from pdd.physics.flux import DENSITY_FLOOR
from pdd.solver import control


class _Population(NamedTuple):
    """By carrier unknown."""

    log_density: np.ndarray
    voltage: np.ndarray  # the step in φ - Φ that multiplies the density by e
    warming: np.ndarray  # the density's relative change per unit of temperature


class Updates:
    """All methods refer to the solution that is loaded."""

    def __init__(self, device: Device) -> None:
        self._device, unknowns = device, device.unknowns
        self._potential, self._temperature = np.zeros((2, unknowns.size + 1), np.int32)
        self._ceiling = np.zeros(unknowns.size + 1)
        self.is_carrier = np.zeros(unknowns.size + 1, bool)
        values = device.layout.site_values
        for block in device.semiconductors:
            free = block.dofs[:, CARRIERS[0]] != block.dofs[:, CARRIERS[1]]
            for field in CARRIERS:
                dofs = block.dofs[:, field]
                self.is_carrier[dofs[free]] = True
                self._potential[dofs], self._temperature[dofs] = block.dofs[:, [POTENTIAL, TEMPERATURE]].T
                np.maximum.at(self._ceiling, dofs, np.abs(values["donors"] - values["acceptors"])[block.sites])
        self._dofs = np.flatnonzero(self.is_carrier[: unknowns.owned])
        self._potential, self._temperature = (a[self._dofs].astype(int) for a in (self._potential, self._temperature))
        self._ceiling = np.log(self._ceiling[self._dofs] + control.LOW_DENSITY)
        self._by_unknown = _Population(*(np.zeros(unknowns.size) for _ in range(3)))
        self._loops = [self._noting_the_denser(block) for block in device.semiconductors]
        self._temperatures = np.flatnonzero(unknowns.field == TEMPERATURE)
        self.deepest_drop = control.DEEPEST_DROP
        self._ambient = device.model.physics.temperature
        self.thermal_voltage = BOLTZMANN * self._ambient
        self.weight = np.where(
            unknowns.field == TEMPERATURE, control.TEMPERATURE_WEIGHT * TEMPERATURE_UNIT * BOLTZMANN, 1.0
        )
        self.weight /= self.thermal_voltage
        if network := device.network:  # its currents follow linearly from its voltages, and a junction's is steep
            self.weight[network.dofs[network.currents]], self.is_carrier[network.dofs[network.junctions]] = 0, True

    def size(self, step: np.ndarray) -> float:
        """In thermal voltages."""
        return largest(self._device.comm, np.abs(step) * self.weight)

    def size_without_carriers(self, step: np.ndarray) -> float:
        return self.size(np.where(self.is_carrier[:-1], 0.0, step))

    def rounding(self, solution: np.ndarray) -> float:
        """The change of an unknown that the rounding of the largest potential can cause."""
        return control.ROUNDING * largest(self._device.comm, np.abs(solution))

    def relevance(self) -> np.ndarray:
        """By unknown, from 0 to 1. In a time step, a density counts by the charge that it can carry across a cell."""
        relevance, shift = np.ones(self._device.unknowns.size), self._device.shift[0]
        scarce = np.log(control.SCARCE_DENSITY * min(shift * control.TRANSIT_TIME, 1.0))
        relevance[self._dofs] = np.exp(-np.logaddexp(0, scarce - self._population().log_density))
        return self._device.unknowns.with_ghosts(relevance)

    def temperatures(self, solution: np.ndarray) -> np.ndarray:
        return self._ambient + TEMPERATURE_UNIT * solution[self._temperatures]

    def _noting_the_denser(self, block: Block) -> Callable[[], None]:
        """Where two materials share an unknown, the one with more carriers counts."""
        loop = Loop(len(block.sites))
        state = block.stored(loop, None, 0)
        for field in CARRIERS:
            carriers, dof = state.carriers(field), loop.load(block.dofs, field)
            voltage = carriers.band.charge * BOLTZMANN * state.temperature / carriers.inverse_degeneracy
            warming = Differentiator()(carriers.log_density).get((0, TEMPERATURE), 0.0)
            before = [loop.load(array, row=dof) for array in self._by_unknown]
            for array, new, old in zip(self._by_unknown, (carriers.log_density, voltage, warming), before, strict=True):
                loop.store(np.where(carriers.log_density > before[0], new, old), array, row=dof)
        return loop.compile()

    def _population(self) -> _Population:
        self._by_unknown.log_density.fill(-np.inf)
        for loop in self._loops:
            loop()
        return _Population(*(array[self._dofs] for array in self._by_unknown))

    def _growth(self, step: np.ndarray, population: _Population) -> np.ndarray:
        warming = population.warming * np.append(step, 0.0)[self._temperature]
        return (step[self._dofs] - step[self._potential]) / population.voltage + warming

    def growth(self, step: np.ndarray) -> np.ndarray:
        """The relative change of each carrier unknown's density, to first order; 0 for the other unknowns."""
        growth = np.zeros(len(step))
        growth[self._dofs] = self._growth(step, self._population())
        return self._device.unknowns.with_ghosts(growth)

    def _safe_share(self, solution: np.ndarray, step: np.ndarray) -> float:
        change = TEMPERATURE_UNIT * step[self._temperatures] / self.temperatures(solution)
        return 1 / max(
            1.0, largest(self._device.comm, np.maximum(change / control.MOST_WARMING, change / -control.MOST_COOLING))
        )

    def newton(self, solution: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The step as if the densities were the unknowns, in which the continuity equations are nearly linear."""
        step = step * self._safe_share(solution, step)
        population = self._population()
        growth = self._growth(step, population)
        room = np.maximum(np.log(DENSITY_FLOOR) - population.log_density, 0)  # below the floor all is linear in φ
        # A density that is to fall to about zero falls to the size of what the linear step cannot resolve.
        left = np.where(growth > -1, 1 + growth, np.minimum(-1 - growth, control.FIRST_DROP))
        drop = np.where(room > 0, growth, np.log(np.maximum(left, self.deepest_drop)))
        change = np.where(growth > 0, _beyond(growth, room), drop) - growth
        step[self._dofs] += change * population.voltage
        if self._device.network:
            self._device.network.limit(solution, step)
        return self._within_range(solution, step, (room > 0) & (growth < 0))

    def _within_range(self, solution: np.ndarray, step: np.ndarray, is_floor: np.ndarray) -> np.ndarray:
        """Below the density floor the mesh is a network of resistors, where φ stays between its values elsewhere."""
        comm, floor = self._device.comm, self._dofs[is_floor]
        if any(gathered(comm, len(floor))):
            others = (solution + step)[np.r_[self._dofs[~is_floor], self._device.voltage_dofs]]
            low, high = -largest(comm, -others) - control.FLOOR_MARGIN, largest(comm, others) + control.FLOOR_MARGIN
            step[floor] = np.clip(solution[floor] + step[floor], low, high) - solution[floor]
        return step

    def prediction(self, solution: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The step as it is, except that densities grow past the doping only linearly, and level off as they fall."""
        step = step.copy()
        population = self._population()
        growth = self._growth(step, population)
        room = np.maximum(self._ceiling - population.log_density, 0)
        fall = -_beyond(np.maximum(-growth, 0), control.PREDICTED_FALL)
        fall = np.where(population.log_density < np.log(DENSITY_FLOOR), growth, fall)
        step[self._dofs] += (np.where(growth > 0, _beyond(growth, room), fall) - growth) * population.voltage
        if self._device.network:
            self._device.network.limit(solution, step)
        return self._device.unknowns.with_ghosts(step)

    def lifted(self, solution: np.ndarray, density: float) -> np.ndarray:
        """With at least this density everywhere."""
        population, solution = self._population(), solution.copy()
        solution[self._dofs] += np.maximum(np.log(density) - population.log_density, 0) * population.voltage
        return self._device.unknowns.with_ghosts(solution)

    def reach(self, slope: np.ndarray) -> float:
        """How far along this slope a prediction holds: densities grow exponentially only until high injection."""
        population, size = self._population(), self._device.unknowns.size
        room = np.bincount(self._potential, self._ceiling - population.log_density, size)
        rate = np.bincount(self._potential, self._growth(slope, population), size)
        return 1 / max(
            largest(self._device.comm, rate / np.maximum(room - control.SHORT_OF_INJECTION, control.STEP_IN_INJECTION)),
            1e-300,
        )

    def poisson(self, step: np.ndarray) -> np.ndarray:
        """A step of the potential alone, shortened at each node by the same rule."""
        population = self._population()
        growth = self._growth(step, population)
        room = np.maximum(self._ceiling - population.log_density, 0)
        grows = growth > room
        step = step.copy()
        step[self._potential[grows]] = -(_beyond(growth, room) * population.voltage)[grows]
        return step


def _beyond(growth: np.ndarray, room: np.ndarray) -> np.ndarray:
    """A logarithm's growth, taken as it is up to `room` and as that of the number itself from there."""
    return np.minimum(growth, room) + np.log1p(np.maximum(growth - room, 0))

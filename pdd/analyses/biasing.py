"""Takes the device to the voltages and currents that a deck asks for."""

import math
import weakref
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pdd.analyses.arc_length import ArcLength, Heading
from pdd.analyses.branching import Branching
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.ramp import Ramp
from pdd.analyses.transfer import Snapshot, interpolated, with_own_potential
from pdd.deck.analyses import Setting, Until
from pdd.deck.model import Model
from pdd.deck.settings import Settings
from pdd.equations.state import TEMPERATURE_UNIT
from pdd.errors import ConvergenceError
from pdd.mesh.interpolation import Stencil
from pdd.solver import control
from pdd.solver.terminal_equations import Drives

if TYPE_CHECKING:
    from pdd.analyses.guide import Guide


def sink_values(model: Model) -> np.ndarray:
    """The terminals' temperature unknowns. The last switches the heat sources on, if there are any."""
    ambient = model.physics.temperature
    rises = [(c.temperature or ambient) - ambient if c.is_heat_sink else 0.0 for c in model.contacts.values()]
    return np.array([rise / TEMPERATURE_UNIT for rise in rises] + [1.0] * bool(model.heat_sources))


class Biasing:
    def __init__(self, solver: DeviceSolver, guide: "Guide | None" = None) -> None:
        self._solver, self._ramp, self.guide = solver, Ramp(solver), guide
        self.first: tuple[np.ndarray, Drives] | None = None  # the first state that was asked for
        # A strong reference would be a cycle, which keeps the device's memory until the garbage collector comes by.
        self.branching = Branching(solver, partial(Biasing._move, weakref.proxy(self)))

    def _own_voltages(self) -> Settings:
        return {name: Setting(voltage=c.voltage) for name, c in self._solver.device.model.contacts.items() if c.voltage}

    def switch_on(self) -> None:
        """To the contacts' own temperatures and voltages. With a guide, that is left to the first bias."""
        if self._solver.has_point or not self.guide:
            self._switch_on()

    def _switch_on(self) -> None:
        solver, sinks = self._solver, sink_values(self._solver.device.model)
        if not solver.has_point:
            solver.start_in_equilibrium()
            solver.on_move()
        if solver.device.floating_regions or solver.device.factors[:-1].any():
            self._raise_factors()
        if solver.device.model.physics.self_heating and sinks.any() and not self._ramp.to({}, sinks, control.LOOSE):
            raise ConvergenceError(f"while turning on the heat sinks and sources: {solver.failure()}")
        if voltages := self._own_voltages():
            self.branching.reach(voltages)

    def _raise_factors(self) -> None:
        """Generation and held charges, by decades if need be. The densities are nearly linear in them."""
        solver, factors = self._solver, self._solver.device.factors
        full, reached, share = factors.copy(), 0.0, 1.0
        try:
            for _ in range(control.MOST_FACTOR_STEPS):
                factors[:] = share * full
                if not (point := solver.polish(control.TIGHT)):
                    share = (reached * share) ** 0.5 or share / control.FACTOR_CUT
                    continue
                solver.point = point
                if share == 1:
                    return
                reached, share = (
                    share,
                    min(share * (share / reached if reached else control.FACTOR_CUT**0.5) ** 1.5, 1.0),
                )
            raise ConvergenceError(
                f"while turning on generation and charges, at {reached:.3g} of them: {solver.failure()}"
            )
        finally:
            factors[:] = full

    def start_from(self, stencil: Stencil, source: Snapshot, settings: Settings) -> bool:
        """At a state from another run. False if that was no help, and its settings were reached from equilibrium."""
        solver = self._solver
        drives, guess = (
            solver.with_settings(solver.at_rest(), settings),
            np.append(interpolated(solver.device, stencil, source), 0.0),
        )
        guess[solver.device.sink_dofs] = sink_values(self._solver.device.model)
        guess = with_own_potential(solver, guess[:-1])
        point = guess is not None and solver.correct(
            guess, drives, solver.measure(guess, drives, control.LOOSE), control.TIGHT
        )
        is_taken = bool(point and not self.branching.instability(point))
        if point and is_taken:
            solver.move_to(point)
        else:
            self._switch_on()
        own = {name: setting for name, setting in self._own_voltages().items() if name not in settings}
        self.branching.reach(settings | own)
        return is_taken

    def apply(self, settings: Settings) -> None:
        """Ends on a converged and thermally stable point, with the circuit's switches as their controls have them."""
        self._apply(settings)
        self.set_switches()
        self.first = self.first or (self._solver.point.solution, self._solver.point.drives)

    def set_switches(self) -> bool:
        """True if any has flipped."""
        solver = self._solver
        for count in range(control.MOST_FLIPS):
            if not (flips := solver.due_flips()):
                return count > 0
            self.branching.reach(flips)
        name = next(iter(flips)).strip()
        raise ConvergenceError(
            f"switch {name} has no steady state at {solver.bias(solver.point)}; hold its control with .ic"
        )

    def _apply(self, settings: Settings) -> None:
        solver, guide = self._solver, self.guide
        point = guide and guide.lead(solver, settings)
        if guide and point and (guide.is_far_from_instability() or not self.branching.instability(point)):
            solver.move_to(point)
            return
        if not solver.has_point:
            self._switch_on()
        self.branching.reach(settings)

    def _move(self, settings: Settings) -> None:
        """First the voltages, and then the currents one by one."""
        solver = self._solver
        voltages = {solver.contacts.index(name): s.voltage for name, s in settings.items() if s.voltage is not None}
        currents = {solver.contacts.index(name): s.current for name, s in settings.items() if s.current is not None}
        currents = {k: current for k, current in currents.items() if solver.point.drives[k] != (0, 1, current)}
        for k in currents:  # an inductor with an initial current is no short on the way there
            if solver.contacts[k].startswith(" ") and solver.point.drives[k].on_voltage:
                solver.point = solver.point._replace(
                    drives=solver.at_current(solver.point.drives, k, solver.point.currents[k])
                )
        for k in voltages:
            if not solver.point.drives[k].on_voltage:
                self.hold_voltage(k)
        moving = {k: voltage for k, voltage in voltages.items() if voltage != solver.point.drives[k].value}
        self._to_voltages(moving, control.LOOSE if currents else control.TIGHT)
        for k, current in currents.items():
            self._to_current(k, current)
        if not self._ramp.to({}):
            raise ConvergenceError(solver.failure())

    def _to_voltages(self, voltages: dict[int, float], tolerance: float) -> None:
        """Together. That line may cross more power than its end has, so if it stalls they go one after the other."""
        solver, start = self._solver, self._solver.point
        if len(voltages) > 1 and self._ramp.to(voltages, None, tolerance, control.LEAST_JOINT_STEP):
            return
        # A gate or a base moves less than the contact whose current it controls, and goes first.
        order = sorted(voltages, key=lambda k: abs(voltages[k] - start.drives[k].value))
        failure = None
        for contacts in [order, order[::-1]][: len(order)]:
            solver.point = start
            try:
                for k in contacts:
                    self._to_voltage(k, voltages[k], tolerance if k == contacts[-1] else control.LOOSE)
                return
            except ConvergenceError as error:
                failure = failure or (str(error), solver.point)
        if failure:
            solver.point = failure[1]
            raise ConvergenceError(failure[0])

    def hold_voltage(self, contact: int) -> None:
        solver = self._solver
        drives = solver.at_voltage(solver.point.drives, contact, solver.voltages(solver.point)[contact])
        solver.point = solver.point._replace(drives=drives)

    def _to_voltage(self, contact: int, voltage: float, tolerance: float) -> None:
        """Where the ramp stalls, either the curve folds back, or arc length gets through."""
        solver, name, start = self._solver, self._solver.contacts[contact], self._solver.point
        if self._ramp.to({contact: voltage}, None, tolerance):
            return
        # Loose points may have passed a fold, so go on from a converged one.
        failure = solver.failure()
        if solver.point.tolerance > control.TIGHT:
            solver.point = start
            if self._ramp.to({contact: voltage}, on_the_way=control.TIGHT):
                return
            failure = solver.failure()
        stalled = solver.point
        heading = Heading(False, np.sign(voltage - solver.voltages(stalled)[contact]), length=control.ARC_AFTER_STALL)
        curve = ArcLength(solver, contact, heading, 1.0, control.TIGHT)
        is_gate = name in solver.device.model.contacts and solver.device.model.contacts[name].type == "gate"
        for _ in range(control.MOST_ARC_STEPS if heading.sense and not is_gate else 0):
            event = curve.step(Until(voltage=voltage))
            if event == "end":
                return
            solver.watch_limits()
            if event == "fold":
                self.hold_voltage(contact)
                fold, solver.point = solver.point, stalled
                raise ConvergenceError(
                    f"the curve folds back at {solver.bias(fold)}, I_{name} = {fold.currents[contact]:.6g} A, "
                    f"T_max = {fold.hottest:.5g} K, so no voltage sweep can reach V_{name} = {voltage:g} V. "
                    'An analysis of type "trace" passes the fold, and so does a sweep of currents.'
                )
        if not (solver.linear.sparse.fall_back_if_due(at_once=True) and self._ramp.to({contact: voltage})):
            raise ConvergenceError(failure)

    def _to_current(self, contact: int, current: float) -> None:
        solver = self._solver
        present, was_driven = solver.point.currents[contact], not solver.point.drives[contact].on_voltage
        if abs(present - current) <= control.SAME_CURRENT * abs(current):
            solver.point = solver.point._replace(drives=solver.at_current(solver.point.drives, contact, current))
            return
        if any(
            source.is_stiff for source in solver.device.model.wiring.driven if source.name == solver.contacts[contact]
        ):
            solver.point = solver.point._replace(drives=solver.at_current(solver.point.drives, contact, present))
            if not self._ramp.to(
                {contact: current}, None, control.LOOSE, control.LEAST_STEP * min(abs(current - present), 1)
            ):
                raise ConvergenceError(solver.failure())
            return
        start = solver.point
        if not (was_driven and _is_near(present, current)):
            was_driven &= not self._ramp_towards_current(contact, current)
        for tolerance in (control.LOOSE, control.TIGHT):  # loose points may drift from the curve
            sense = np.sign(current - solver.point.currents[contact])
            curve = ArcLength(
                solver, contact, Heading(was_driven, sense, length=0.5), control.CURRENT_DRIVE_STRIDE, tolerance
            )
            try:
                for _ in range(control.MOST_ARC_STEPS):
                    if curve.step(Until(current=current), stop_at_folds=False) == "end":
                        return
                    solver.move_to(solver.point)
                raise ConvergenceError(
                    f"I_{solver.contacts[contact]} = {current:g} A is not reached by {solver.bias(solver.settled())}"
                )
            except ConvergenceError as error:
                if tolerance == control.TIGHT or "is not reached" in str(error):
                    raise ConvergenceError(str(error)) from None
            if solver.point.tolerance > control.TIGHT:
                solver.point, was_driven = start, not start.drives[contact].on_voltage

    def _ramp_towards_current(self, contact: int, current: float) -> bool:
        """Voltage steps cross a junction's many decades of current far faster. False if none could be taken."""
        solver, start = self._solver, self._solver.point
        self.hold_voltage(contact)
        rates, has_moved = np.eye(len(solver.contacts))[contact], False
        low, high = -control.HIGHEST_VOLTAGE, control.HIGHEST_VOLTAGE  # a photocurrent can make Newton's steps cycle
        while slope := self._ramp.slope(rates):
            present, voltage = solver.point.currents[contact], solver.point.drives[contact].value
            conductance = slope.currents[contact]
            if not conductance > 0 or _is_near(present, current):
                break
            is_exponential = np.sign(present) == np.sign(current) and conductance * abs(voltage) > 2 * abs(present)
            change = (present * math.log(current / present) if is_exponential else current - present) / conductance
            low, high = (voltage, high) if present < current else (low, voltage)
            goal = np.clip(voltage + change, low, high)
            if max(-low, high) < control.HIGHEST_VOLTAGE and abs(goal - voltage) > (high - low) / 2:
                goal = (low + high) / 2
            least = control.LEAST_JOINT_STEP * max(1.0, abs(voltage))  # shorter steps are left to arc length
            if abs(goal - voltage) < least:
                break
            if not self._ramp.to({contact: goal}, None, control.LOOSE, control.LEAST_JOINT_STEP, most_steps=1):
                break
            has_moved = True
            if abs(solver.point.drives[contact].value - voltage) < least:
                break
        solver.point = solver.point if has_moved else start
        return has_moved


def _is_near(present: float, current: float) -> bool:
    return np.sign(present) == np.sign(current) != 0 and abs(math.log(current / present)) < control.NEAR_CURRENT

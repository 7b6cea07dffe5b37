"""Takes the bench to the voltages and currents that a deck asks for."""

import numpy as np

from pdd.deck.analyses import Setting, Until
from pdd.errors import ConvergenceError
from pdd.solver.bench import Bench
from pdd.solver.curve import Curve, Heading
from pdd.solver.newton import LOOSE, TIGHT
from pdd.solver.ramp import Ramp
from pdd.system.state import TEMPERATURE_UNIT

_MOST_STEPS = 2000


class Biasing:
    def __init__(self, bench: Bench) -> None:
        self._bench, self._ramp = bench, Ramp(bench)

    def switch_on(self) -> None:
        """From equilibrium to the contacts' own temperatures and voltages."""
        bench, model = self._bench, self._bench.device.model
        ambient, contacts = model.physics.temperature, model.contacts
        rises = [(c.temperature or ambient) - ambient if c.is_heat_sink else 0.0 for c in contacts.values()]
        sinks = np.array([rise / TEMPERATURE_UNIT for rise in rises] + [1.0] * bool(model.heat_sources))
        if model.physics.self_heating and sinks.any() and not self._ramp.to({}, sinks, LOOSE):
            raise ConvergenceError(f"while turning on the heat sinks and sources: {bench.failure(bench.point)}")
        if voltages := {name: Setting(voltage=c.voltage) for name, c in contacts.items() if c.voltage}:
            self.apply(voltages)

    def apply(self, settings: dict[str, Setting]) -> None:
        """Voltages move together, and then the currents one by one."""
        bench = self._bench
        voltages = {bench.contacts.index(name): s.voltage for name, s in settings.items() if s.voltage is not None}
        currents = {bench.contacts.index(name): s.current for name, s in settings.items() if s.current is not None}
        currents = {k: current for k, current in currents.items() if bench.point.drives[k] != (0, 1, current)}
        for k in voltages:
            if not bench.point.drives[k].on_voltage:
                self.hold_voltage(k)
        if failure := self._ramp_or_stop_short(voltages, LOOSE if currents else TIGHT):
            for k, voltage in voltages.items():
                if len(voltages) == 1 or (failure := self._ramp_or_stop_short({k: voltage}, TIGHT)):
                    self._follow_to_voltage(k, voltage, failure)
        for k, current in currents.items():
            self._follow_to_current(k, current)
        if not self._ramp.to({}):
            raise ConvergenceError(bench.failure(bench.point))

    def _ramp_or_stop_short(self, voltages: dict[int, float], tolerance: float) -> str:
        """Why the ramp has stalled, if it has. Rough solutions may have passed a fold, so it ends on a true one."""
        bench, (solution, drives, *_, rough) = self._bench, self._bench.point
        if self._ramp.to(voltages, tolerance=tolerance):
            return ""
        failure = bench.failure(bench.point)
        bench.point = bench.polish(TIGHT) or bench.measure(solution, drives, rough)
        return failure

    def hold_voltage(self, contact: int) -> None:
        bench = self._bench
        drives = bench.at_voltage(bench.point.drives, contact, bench.voltages(bench.point)[contact])
        bench.point = bench.point._replace(drives=drives)

    def _follow_to_voltage(self, contact: int, voltage: float, failure: str) -> None:
        """Where a ramp has stalled: either the curve folds back, or arc length gets through."""
        bench, name = self._bench, self._bench.contacts[contact]
        stalled = bench.point
        heading = Heading(False, np.sign(voltage - bench.voltages(stalled)[contact]), length=0.1)
        curve = Curve(bench, contact, heading, 1.0, TIGHT)
        for _ in range(_MOST_STEPS if heading.sense and bench.device.model.contacts[name].type != "gate" else 0):
            event = curve.step(Until(voltage=voltage))
            if event == "end":
                return
            if event == "fold":
                self.hold_voltage(contact)
                fold, bench.point = bench.point, stalled
                raise ConvergenceError(
                    f"the curve folds back at {bench.bias(fold)}, I_{name} = {fold.currents[contact]:.6g} A, "
                    f"T_max = {fold.hottest:.5g} K, so no voltage sweep can reach V_{name} = {voltage:g} V. "
                    'An analysis of type "trace" passes the fold, and so does a sweep of currents.'
                )
        if not (bench.linear.fall_back_if_due(at_once=True) and self._ramp.to({contact: voltage})):
            raise ConvergenceError(failure)

    def _follow_to_current(self, contact: int, current: float) -> None:
        bench = self._bench
        present, was_driven = bench.point.currents[contact], not bench.point.drives[contact].on_voltage
        if abs(present - current) <= 1e-9 * abs(current):
            bench.point = bench.point._replace(drives=bench.at_current(bench.point.drives, contact, current))
            return
        curve = Curve(bench, contact, Heading(was_driven, np.sign(current - present), length=0.5), 8.0, LOOSE)
        for _ in range(_MOST_STEPS):
            if curve.step(Until(current=current), stop_at_folds=False) == "end":
                return
            bench.on_move()
        raise ConvergenceError(
            f"I_{bench.contacts[contact]} = {current:g} A is not reached by {bench.bias(bench.point)}"
        )

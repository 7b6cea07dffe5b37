"""Takes twins along through time steps. TS integrates how their stored amounts differ from the device's."""

import numpy as np

from pdd._parallel import gathered
from pdd.analyses.amounts import Amounts
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.twins import Twin, follow


class Followers:
    def __init__(self, solver: DeviceSolver, twins: list[Twin], amounts: Amounts) -> None:
        self._solver, self._twins, self._amounts = solver, twins, amounts
        self._own: list[Amounts] = []
        for twin in twins:
            own = Amounts(twin.device, twin.meter.point.solution, 1.0) if twin.is_alike else None
            if not (own and all(gathered(solver.comm, own.stored_count == amounts.stored_count))):
                raise twin.refusal("changes what the device stores, which a transient cannot follow")
            self._own.append(own)

    def vectors(self, occupations: np.ndarray | None = None) -> np.ndarray:
        """(twin, entry). `occupations` are those of a checkpoint."""
        base = self._amounts.pack(self._solver.point.solution) if self._twins else np.zeros(0)
        found = np.array(
            [own.pack(twin.meter.point.solution) - base for twin, own in zip(self._twins, self._own, strict=True)]
        )
        for k, vector in enumerate(found if occupations is not None else (), 1):
            self._amounts.with_occupations(vector, occupations[:, 2 * k : 2 * k + 2])  # type: ignore[index]
        return found

    def stage(self, time: float, past: np.ndarray, differences: np.ndarray) -> np.ndarray:
        """At the solver's point, with the device's past and the twins' differences from it."""
        for twin, own, difference in zip(self._twins, self._own, differences, strict=True):
            twin.device.shift[0], twin.device.factors[:] = self._solver.device.shift[0], twin.device.factors_at(time)
            own.load_past(past + difference)
        if self._twins:
            follow(self._solver, self._twins, lambda schedule: schedule.at_time(time))
        return self.vectors()

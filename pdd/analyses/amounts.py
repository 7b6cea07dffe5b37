"""What a time integrator sees of the device: one vector of the solution, and then of every stored amount."""

from typing import Any

import numpy as np

from pdd._parallel import largest, total
from pdd.assembly.device import Device
from pdd.equations.state import POTENTIAL
from pdd.physics.constants import CHARGE
from pdd.solver import control

# The kinds of amount whose error is controlled, and what Newton's method may leave of each: cm⁻³, K and V.
_NOISE = {"density": 1e6, "rise": 1e-6, "potential": 1e-8}


class Amounts:
    def __init__(self, device: Device, start: np.ndarray, swing: float) -> None:
        """`start` is the solution at time zero, and `swing` how far the voltages will move."""
        self._device, unknowns = device, device.unknowns
        self._stores = [(term, store) for term in device.storage_terms for store in term.stores]
        ends = np.cumsum([unknowns.owned, *(len(term.rows) for term, _ in self._stores)])
        # The circuit's amounts come last, on the rank that owns its unknowns.
        self._network = device.network if len(unknowns.owned_terminals) else None
        self._lumped = slice(ends[-1], ends[-1] + (len(self._network.past) if self._network else 0))
        self._places, self.stored_count = list(map(slice, ends[:-1], ends[1:])), int(self._lumped.stop) - unknowns.owned
        kind = np.concatenate(
            [np.where(unknowns.field == POTENTIAL, "potential", "")[device.section.order]]
            + [np.full(len(term.rows), store.kind) for term, store in self._stores]
        )
        is_own = np.concatenate(
            [np.ones(unknowns.owned, bool), *(np.arange(len(t.rows)) < t.counted for t, _ in self._stores)]
        )
        self._controlled = {name: np.flatnonzero((kind == name) & is_own) for name in _NOISE}
        self._positive = np.flatnonzero(np.isin(kind, ("density", "bound", "trap")))
        self._carriers = np.flatnonzero(kind == "density")
        self._find_charges()
        self._find_traps()
        self._start = self.pack(start)
        # The largest change of each kind so far. Until the device has moved, it is expected from the swing.
        densest = largest(device.comm, np.r_[0, self._start[self._controlled["density"]]])
        self.excursions = {"density": 0.01 * densest * min(swing, 1), "rise": 0.1, "potential": swing}
        self._peaks = np.zeros(len(self._start[self._lumped]))  # the same for each of the circuit's amounts
        self._entries = total(device.comm, [len(self._start)])[0]

    def _find_charges(self) -> None:
        """For each stored density whose node has Gauss's law: its place, that row, and the charge per unit of it."""
        device, parts = self._device, [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for term in device.storage_terms:
            places = [
                p
                for (t, store), p in zip(self._stores, self._places, strict=True)
                if t is term and store.kind == "density"
            ]
            for place, sign in zip(places, (-1, 1), strict=False):
                sites = term.sites(0)
                is_free = device.layout.electrode[device.layout.site_node[sites]] < 0
                charge = sign * CHARGE * device.layout.site_values["volume"][sites]
                parts.append(
                    tuple(a[is_free] for a in (np.arange(place.start, place.stop), term.dofs((0, POTENTIAL)), charge))
                )
        self._densities, self._gauss_rows, self._charges = map(np.concatenate, zip(*parts, strict=True))

    def pack(self, solution: np.ndarray) -> np.ndarray:
        device = self._device
        device.assembler.load(solution)
        amounts = [values for term in device.storage_terms for values in term.amounts().values()]
        amounts += [self._network.amounts(solution)] if self._network else []
        return np.concatenate([solution[device.section.order], *amounts])

    def pack_balanced(self, solution: np.ndarray) -> np.ndarray:
        """With the densities scaled so that Gauss's law holds to the last digit.

        What Newton's method has left of it would otherwise be a real charge, whose field grows as the step shrinks.
        """
        packed = self.pack(solution)
        lacking = self._device.assembler.residual(fields=(POTENTIAL,))
        carried = self._charges * packed[self._densities]
        weights = np.abs(carried) + np.abs(self._charges) * control.LOW_DENSITY  # scarce carriers have no part in it
        share = lacking / (np.bincount(self._gauss_rows, weights, len(lacking)) + 1e-300)
        share = np.clip(share, -control.LOOSEST_STAGE, control.LOOSEST_STAGE)
        packed[self._densities] *= 1 + np.sign(carried) * share[self._gauss_rows]
        return packed

    def _find_traps(self) -> None:
        """(level at a site, its filled and its empty share): places, in the order of the sites and then the levels."""
        place_of = {id(store): place for (_, store), place in zip(self._stores, self._places, strict=True)}
        terms = self._device.trap_terms
        places = [np.c_[tuple(np.r_[place_of[id(store)]] for store in term.stores)] for term in terms]
        keys = [np.c_[term.arrays["number"], term.sites(0)] for term in terms]
        self._traps = np.concatenate([np.zeros((0, 2), int), *places])[
            np.lexsort(np.concatenate([np.zeros((0, 2)), *keys]).T)
        ]

    def occupations(self, packed: np.ndarray) -> np.ndarray:
        """The part of the state that the solution does not tell."""
        return packed[self._traps]

    def with_occupations(self, packed: np.ndarray, occupations: np.ndarray | None) -> np.ndarray:
        if occupations is not None:
            packed[self._traps] = occupations
        return packed

    def set_past(self, past: np.ndarray, last: np.ndarray, least_density: float) -> np.ndarray:
        """Makes each rate shift·(amount - past). `last` is the last step's vector. Returns the past that is used."""
        # What has not changed has no rate, whatever the rounding. A vanishing density is never asked to pass 0.
        past = np.where(np.abs(past - last) <= control.LAST_DIGITS * np.abs(last), last, past)
        past[self._positive] = np.maximum(past[self._positive], control.LEAST_PAST * last[self._positive])
        if least_density:
            past[self._carriers] = np.maximum(past[self._carriers], least_density)
        self.load_past(past)
        return past

    def load_past(self, past: np.ndarray) -> None:
        for (_, store), place in zip(self._stores, self._places, strict=True):
            store.past[:] = past[place]
        if network := self._device.network:
            network.past[:] = total(
                self._device.comm, past[self._lumped] if self._network else np.zeros_like(network.past)
            )

    def tolerances(self, packed: np.ndarray, relative: float, floor: float, step: float) -> np.ndarray:
        """Relative to each amount, or to the largest change of its kind where that is less. `floor` is a share of that.

        So a scarce carrier has no say in the step's length.
        """
        allowed = np.full(len(packed), 1e100)
        for kind, index in self._controlled.items():
            change = largest(self._device.comm, np.abs(packed[index] - self._start[index]))
            scale = self.excursions[kind] = max(self.excursions[kind], change)
            size = np.abs(packed[index])
            noise = _NOISE[kind] + control.DENSITY_NOISE * size * (kind == "density")
            allowed[index] = relative * np.minimum(size, scale) + floor * scale + noise
        if self._network:
            allowed[self._lumped] = self._circuit_tolerances(packed, relative, floor, step)
        return allowed

    def _circuit_tolerances(self, packed: np.ndarray, relative: float, floor: float, step: float) -> np.ndarray:
        """Relative to each one's own largest change. The floor of a flux or a charge is what one step could add."""
        network: Any = self._network
        self._peaks = np.maximum(self._peaks, np.abs(packed - self._start)[self._lumped])
        swing, kinds = self.excursions["potential"], network.store_kinds
        current = np.abs(packed[self._device.section.place[network.dofs[network.currents]]]).max()
        floors = {"C": swing, "T": control.LEAST_HEAT_SWING, "D": current * step + 1e-18}
        floors["L"] = swing * step / (network.inductances + 1e-300)
        least = np.select([kinds == kind for kind in floors], list(floors.values()))
        allowed = relative * self._peaks + floor * least + control.ROUNDING * np.abs(packed[self._lumped])
        # TS takes the root mean square over all entries, in which these few would be lost.
        return np.minimum(allowed, 1e100) * control.CIRCUIT_SHARE / self._entries**0.5

"""A local formula applied to many elements, and the loops that are compiled from it."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdd.assembly.blocks import Block
from pdd.autodiff.derivatives import Differentiator
from pdd.autodiff.expression import Real, equals
from pdd.autodiff.loop import Loop
from pdd.equations.ledger import Ledger, Place
from pdd.equations.state import TEMPERATURE


class Equation(NamedTuple):
    place: Place
    is_constraint: bool


class Store(NamedTuple):
    kind: str
    amount: Real
    past: np.ndarray


class Term:
    """`formula(ledger, *states, **data)` for each element: a site, an edge, or a pair of sites on a surface.

    `rows` is (element, position): each site's row in its block. The first `counted` elements are this rank's own.
    """

    def __init__(
        self,
        formula: Callable[..., None],
        blocks: Sequence[Block],
        rows: np.ndarray,
        counted: int,
        data: dict[str, np.ndarray],
        shift: np.ndarray,
        factors: np.ndarray,
    ) -> None:
        self.blocks, self.rows, self.counted, self.arrays = blocks, rows, counted, data
        self.loop = Loop(len(rows))
        self._rows = [self.loop.load(rows, k) for k in range(len(blocks))]
        self.states = [block.stored(self.loop, self._rows[k], k) for k, block in enumerate(blocks)]
        self.data = {
            name: self.loop.load(array)
            if array.ndim == 1
            else [self.loop.load(array, k) for k in range(array.shape[1])]
            for name, array in data.items()
        }
        self.is_on_surface = bool({"area", "conductance", "charges"} & data.keys())  # others have volumes or couplings
        self.stores: list[Store] = []
        stores, loop = self.stores, self.loop  # through `self`, a cycle would keep the arrays alive after a run

        def rate(kind: str, amount: Real, time: Real = None) -> Real:
            past, step = np.zeros(len(rows)), loop.load(shift, row=0)
            change = amount - loop.load(past)
            if time is None:
                stores.append(Store(kind, amount, past))
                return step * change
            # It is eliminated here, which leaves s/(1 + s·time). For s = iω, that has a real part too.
            lag, is_harmonic, real_part = step * time, loop.load(shift, row=1), loop.load(shift, row=2)
            stores.append(Store(kind, (amount + lag * loop.load(past)) / (1 + lag), past))
            return step * change * np.where(is_harmonic > 0, (1 + real_part * lag) / (1 + lag * lag), 1 / (1 + lag))

        self.ledger = Ledger(rate, lambda number: loop.load(factors, row=number))
        formula(self.ledger, *self.states, **self.data)

        self._link_probes: dict[bool, Callable[[], dict[tuple[Place, Place], np.ndarray]]] = {}
        self._partials = Differentiator()
        self.residuals: dict[Equation, Real] = {Equation(p, True): v for p, v in self.ledger.constraints.items()}
        for flow in self.ledger.flows:
            for place, value in ((flow.origin, flow.value), (flow.target, -flow.value)):
                if place:
                    equation = Equation(place, False)
                    self.residuals[equation] = self.residuals.get(equation, 0.0) + value

    @cached_property
    def jacobian(self) -> dict[tuple[Equation, Place], Real]:
        return {
            (equation, unknown): partial
            for equation, value in self.residuals.items()
            for unknown, partial in self._partials(value).items()
        }

    def sites(self, position: int) -> np.ndarray:
        return self.blocks[position].sites[self.rows[:, position]]

    def dofs(self, place: Place) -> np.ndarray:
        return self.blocks[place[0]].dofs[:, place[1]].take(self.rows[:, place[0]])

    def lookup(self, loop: Loop, table: np.ndarray, position: int, column: int) -> Real:
        """An entry of a table that has a row for each site of the block at this position."""
        return loop.load(table, column, self._rows[position])

    def functional(self, weights: np.ndarray, total: np.ndarray, gradient: np.ndarray) -> Callable[[], None]:
        """A loop that adds Σ weight·balance to `total`, and its derivatives to `gradient`.

        Each flow is multiplied by the difference of the weights at its ends, so where they agree it adds no rounding.
        """
        loop = self.loop.fork(self.counted)

        def dof(place: Place) -> Real:
            return self.lookup(loop, self.blocks[place[0]].dofs, *place)

        value, size = 0.0, 0.0
        for flow in self.ledger.measured:
            step = loop.load(weights, row=dof(flow.origin))
            if flow.target:
                step = step - loop.load(weights, row=dof(flow.target))
            value, size = value + step * flow.value, size + step * step
        if not equals(value, 0):
            loop.only_if(size > 0)
            loop.add(value, total, row=0)
            for unknown, partial in self._partials(value).items():
                loop.add(partial, gradient, row=dof(unknown))
        return loop.compile()

    def conductances(self, of_heat: bool = False) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The unknowns at both ends of each link, and its conductance."""
        if of_heat not in self._link_probes:
            flows = [
                f for f in self.ledger.flows if f.conductance is not None and (f.origin[1] == TEMPERATURE) == of_heat
            ]
            self._link_probes[of_heat] = self.loop.probe({(f.origin, f.target): f.conductance for f in flows})
        return ((self.dofs(a), self.dofs(b), values) for (a, b), values in self._link_probes[of_heat]().items())

    @cached_property
    def amounts(self) -> Callable[[], dict[int, np.ndarray]]:
        return self.loop.probe({k: store.amount for k, store in enumerate(self.stores)})

    @cached_property
    def totals(self) -> Callable[[], dict[str, np.ndarray]]:
        return self.loop.probe(self.ledger.totals)

    @cached_property
    def reports(self) -> Callable[[], dict[tuple[str, int], np.ndarray]]:
        return self.loop.probe(self.ledger.reports)

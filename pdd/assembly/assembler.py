"""The one assembler: it sums any terms into the residual and the exact Jacobian."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
from petsc4py import PETSc

from pdd._parallel import total
from pdd.assembly.block_matrix import BlockMatrix
from pdd.assembly.blocks import Block
from pdd.assembly.sparsity import Sparsity
from pdd.assembly.term import Equation, Term
from pdd.assembly.total_current import TotalCurrent
from pdd.assembly.unknowns import Unknowns
from pdd.autodiff.loop import Loop
from pdd.equations.ledger import Place
from pdd.equations.state import FIELDS

_ALL = tuple(range(len(FIELDS)))
_EVENT = PETSc.Log.Event("Assembly")  # for -log_view


class Assembler:
    """Every rank evaluates all elements that touch its nodes, so no values are sent. Terminals' rows stay empty."""

    def __init__(
        self,
        unknowns: Unknowns,
        solution: np.ndarray,
        blocks: Sequence[Block],
        terms: Sequence[Term],
        shift: np.ndarray,
    ) -> None:
        self.unknowns, self.solution, self.blocks, self.terms = unknowns, solution, blocks, terms
        self._is_loaded, self._shift = False, shift
        self.writes = 0  # how often `values` have been written
        spare = unknowns.owned
        own = np.minimum(np.arange(unknowns.size + 1, dtype=np.int32), spare)
        own[np.flatnonzero(unknowns.is_terminal)] = spare
        balance = own.copy()
        for term in terms:
            for place in term.ledger.constraints:
                balance[term.dofs(place)] = spare
        self._row = {True: own, False: balance}
        self._row_tables = {(block, kind): row[block.dofs] for block in blocks for kind, row in self._row.items()}
        self._residual = np.zeros(spare + 1)
        self._loops: dict[tuple[object, Term], Callable[[], None]] = {}  # by their job
        self._weights, self._sum, self._gradient = np.zeros(unknowns.size), np.zeros(1), np.zeros(unknowns.size)

    def add_jacobian(self, in_time: bool) -> None:
        """Without it, only residuals and sums can be had."""
        unknowns, blocks, terms, balance = self.unknowns, self.blocks, self.terms, self._row[False]
        # An entry within one site has its slot in the block's table; any other, in the term's.
        within: dict[Block, set[tuple[int, int]]] = {block: set() for block in blocks}
        for term in terms:
            for equation, unknown in term.jacobian:
                if _is_within(equation, unknown):
                    within[term.blocks[unknown[0]]].add((equation.place[1], unknown[1]))
        self.total_current = TotalCurrent(
            blocks if in_time else [], balance, list(self._entries(within)) if in_time else []
        )
        self.sparsity = Sparsity(unknowns, chain(self._entries(within), self.total_current.entries()))
        self.total_current.locate(self.sparsity)
        self._block_slots = {block: np.zeros((len(block.sites), len(FIELDS) ** 2), np.int32) for block in blocks}
        for block, pairs in within.items():
            for f, g in pairs:
                slots = self.sparsity.slots(self._row_tables[block, False][:, f], block.dofs[:, g])
                self._block_slots[block][:, f * len(FIELDS) + g] = slots
        self._term_slots = {
            term: np.stack([self.sparsity.slots(*pair) for pair in self._between(term)] or [term.rows[:, 0]], axis=1)
            for term in terms
        }
        self.sparsity.forget_keys()

        self.jacobian = BlockMatrix(unknowns, self.sparsity)
        self.values = self.jacobian.values

    def _entries(self, within: dict[Block, set[tuple[int, int]]]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for block, pairs in within.items():
            yield from ((self._row_tables[block, False][:, f], block.dofs[:, g]) for f, g in pairs)
        for term in self.terms:
            yield from self._between(term)

    def _between(self, term: Term) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for equation, unknown in term.jacobian:
            if not _is_within(equation, unknown):
                yield self._row[equation.is_constraint][term.dofs(equation.place)], term.dofs(unknown)

    def _loop(self, term: Term, fields: Container[int] = _ALL) -> Loop:
        loop = term.loop.fork()
        for (place, is_constraint), value in term.residuals.items():
            if place[1] in fields:
                table = self._row_tables[term.blocks[place[0]], is_constraint]
                loop.add(value, self._residual, row=term.lookup(loop, table, *place))
        return loop

    def _with_jacobian(self, term: Term, fields: Container[int] = _ALL) -> Callable[[], None]:
        loop, column = self._loop(term, fields), 0
        for (equation, unknown), value in term.jacobian.items():
            if _is_within(equation, unknown):
                table = self._block_slots[term.blocks[unknown[0]]]
                slot = term.lookup(loop, table, unknown[0], equation.place[1] * len(FIELDS) + unknown[1])
            else:
                slot, column = loop.load(self._term_slots[term], column), column + 1
            if equation.place[1] in fields and unknown[1] in fields:
                loop.add(value, self.values, row=slot)
        return loop.compile()

    def load(self, solution: np.ndarray) -> None:
        """Evaluate the sites. All else refers to the solution that was loaded last."""
        if not (self._is_loaded and np.array_equal(solution, self.solution)):
            self.solution[:], self._is_loaded = solution, True
            with _EVENT:
                for block in self.blocks:
                    block.update()

    def _run(self, job: object, compile_: Callable[[Term], Callable[[], None]], among: Sequence[Term] | None) -> None:
        """A loop is compiled when it is first needed. In a steady state, those of storage are not."""
        for term in self.terms if among is None else among:
            if self._shift[0] or not term.stores:
                if (job, term) not in self._loops:
                    self._loops[job, term] = compile_(term)
                self._loops[job, term]()

    def _clear_values(self) -> None:
        self.values.fill(0)
        self.writes += 1

    def residual(self, fields: tuple[int, ...] = _ALL) -> np.ndarray:
        with _EVENT:
            self._residual.fill(0)
            self._run(("residual", fields), lambda term: self._loop(term, fields).compile(), None)
        return self._residual[:-1]

    def linearize(self, terms: Sequence[Term] | None = None, fields: tuple[int, ...] = _ALL) -> np.ndarray:
        """Writes the Jacobian among these fields into `values`, and returns their residual."""
        with _EVENT:
            self._residual.fill(0)
            self._clear_values()
            self._run(fields, lambda term: self._with_jacobian(term, fields), terms)
        return self._residual[:-1]

    def note_energies(self) -> None:
        """Fixes the multiples of the continuity rows that the heat rows hold, at those of the loaded solution."""
        for block in self.blocks:
            block.note_energies()

    @property
    def is_balance(self) -> np.ndarray:
        """By owned unknown: whether no constraint has taken its row."""
        owned = self.unknowns.owned
        return self._row[False][:owned] == self._row[True][:owned]

    def diagonal(self) -> np.ndarray:
        """The size of each row's diagonal entry in `values`, which is never zero."""
        return np.abs(self.values[self.sparsity.diagonal]) + 1e-300

    def slots(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Of entries among `values`, by the unknown whose balance it is. Any not assembled here has the last."""
        return self.sparsity.slots(self._row[False][rows], columns)

    def write_links(self, links: Iterable[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> None:
        """Makes `values` those of a linear network: pairs of unknowns that a term couples, and their conductance."""
        self._clear_values()
        for a, b, conductance in links:
            for row, column, sign in ((a, a, 1), (b, b, 1), (a, b, -1), (b, a, -1)):
                np.add.at(self.values, self.slots(row, column), sign * conductance)
        self.jacobian.whole.assemble()

    def functional(self, weights: np.ndarray, terms: Sequence[Term] | None = None) -> tuple[float, np.ndarray]:
        """Σ weight·balance over the device, and this rank's share of its gradient."""
        self._weights[:] = weights
        self._sum.fill(0)
        self._gradient.fill(0)
        self._run("functional", lambda term: term.functional(self._weights, self._sum, self._gradient), terms)
        return float(total(self.unknowns.comm, self._sum)[0]), self._gradient.copy()

    def close(self) -> None:
        self.jacobian.close()


def _is_within(equation: Equation, unknown: Place) -> bool:
    return equation.place[0] == unknown[0] and not equation.is_constraint

"""Finds the mesh on which a deck will meet its accuracy, by trial runs on meshes with twice its spacing."""

import math
from collections.abc import Callable

import numpy as np

from pdd._trials import Trial
from pdd.analyses.mesh_error import differences
from pdd.deck.model import Model
from pdd.mesh.families import families, with_pins
from pdd.mesh.first import matched, widest_spacing
from pdd.mesh.spacing import FINEST, TRIAL, Spacing, best_spacings, likely_errors

# Of the accuracy, for the trial mesh, whose error is four times that of the mesh that is run.
_AIMED, _ACCEPTED = 1.6, 2.2
_OVERRATING = 3.6  # of the run's own error, so that the next mesh aims at 0.45 of the accuracy: a third run costs more
_ACCEPTED_AGAIN = 3.7  # of the errors that are so overrated
_WORTH_A_PASS = 0.75  # of the nodes: a mesh that is accurate enough is still given up for one this small
_MOST_PASSES = 4
_WIDEST = 4.0  # times the first mesh's spacing, so that what no result depends on still converges and can be plotted
_MOST_TRUSTED = 0.2  # a larger error says only that the coarser mesh is too coarse
_JUMP = 3.0  # times the finest spacing
_AFTER_FAILURE = 0.6  # of the spacings, where a trial has not come to its end

Runner = Callable[[Model, dict[str, set[int]] | None], Trial]


def _lines(model: Model) -> list[np.ndarray]:
    return [family.lines(model.mesh.refine) for family in families(model)]


class Design:
    def __init__(self, first: Model, run: Runner, most_nodes: float, say: Callable[[str], None]) -> None:
        """`most_nodes` is for the trial mesh."""
        self._run, self._most_nodes, self._say = run, most_nodes, say
        self._accuracy, self._dimension = first.mesh.goal or 0.0, len(first.mesh.pins())
        self._widest = [
            widest_spacing(first, family).with_places(now.at, _WIDEST * now.size)
            for family, now in zip(families(first), map(Spacing.of, _lines(first)), strict=True)
        ]
        self._rows: dict[str, set[int]] = {}
        self._boosts: dict[str, float] = {}  # by analysis: how far its errors have turned out to be underrated
        self.is_limited = False

    def fitted(self, model: Model, nodes: int, spacings: list[Spacing]) -> tuple[Model, float]:
        """With these spacings, or wider ones where the limit demands it; and about how many nodes that has."""
        before, kinds = [len(lines) for lines in _lines(model)[: self._dimension]], families(model)
        spacings = matched(model, spacings)
        for widening in 1.05 ** np.arange(100):
            pins = [Spacing(s.at, widening * s.size).pins(family) for s, family in zip(spacings, kinds, strict=True)]
            count = nodes * math.prod((2**TRIAL * (len(p) - 1) + 1) / n for p, n in zip(pins, before, strict=False))
            if count <= self._most_nodes:
                break
        self.is_limited = bool(widening > 1)
        return with_pins(model, pins, TRIAL), count

    def _errors(self, trial: Trial) -> dict[str, np.ndarray]:
        """By analysis, (result, interval). In a transient, or with no indicator, a coarser run shows their size."""
        coarser, found, lines = None, {}, _lines(trial.model)
        for analysis in (analysis for analysis in trial.model.analysis if analysis.name in trial.tables):
            errors = np.array(trial.errors[analysis.name])
            if analysis.type == "transient" or not len(errors):
                coarser = coarser or self._run(trial.model.with_mesh(refine=TRIAL - 1), None)
                tables = (trial.tables[analysis.name], coarser.tables.get(analysis.name, {}))
                size = max((c.max() for c in differences(trial.model, analysis, *tables).values()), default=0) / 2
                size = min(size, _MOST_TRUSTED)
                even = np.concatenate([np.full(len(n) - 1, size / (len(n) - 1) / len(lines)) for n in lines])
                if len(errors) and size:
                    errors = errors * (size / likely_errors(errors).max())
                elif not len(errors):
                    errors = even[None]
            # What is left at the finest spacing is a jump, as where carriers leave a barrier at full speed.
            errors = errors * (np.concatenate(list(map(np.diff, lines))) > _JUMP * FINEST)
            found[analysis.name] = errors * self._boosts.get(analysis.name, 1.0)
        return found

    def _better(self, trial: Trial) -> tuple[float, Model, float]:
        """The trial's error, the mesh that it suggests, and that one's nodes."""
        self._last, lines = self._errors(trial), _lines(trial.model)
        errors = np.concatenate([np.zeros((0, sum(len(n) - 1 for n in lines))), *self._last.values()])
        error, spacings = likely_errors(errors).max(initial=0), list(map(Spacing.of, lines))
        if error:
            errors = errors[errors.any(axis=1)]
            spacings = best_spacings(families(trial.model), errors, _AIMED * self._accuracy, self._widest)
        return error, *self.fitted(trial.model, trial.nodes, spacings)

    def refined(self, model: Model) -> Trial:
        """The last trial, starting with this mesh."""
        has_failed = False
        for left in reversed(range(_MOST_PASSES)):
            trial = self._run(model, self._rows)
            error, model, nodes = self._better(trial)
            self._say(f"  a trial on {trial.nodes:,} nodes is out by about {error:.2%}")
            if not (trial.is_complete or has_failed):  # a fold or too coarse a mesh: one more trial tells
                self._widest = [Spacing(s.at, _AFTER_FAILURE * s.size) for s in map(Spacing.of, _lines(trial.model))]
                model, has_failed = (
                    self._better(trial)[1] if error else self.fitted(trial.model, trial.nodes, self._widest)[0],
                    True,
                )
            elif error <= (_ACCEPTED_AGAIN if self._boosts else _ACCEPTED) * self._accuracy and (
                nodes > _WORTH_A_PASS * trial.nodes or left < 2 or self._boosts
            ):
                self.is_limited = False
                break
            elif self.is_limited and left < _MOST_PASSES - 2:
                break
        return trial

    def corrected(self, trial: Trial, analysis: str, error: float, row: int) -> Trial:
        """After the run itself has shown this error, which is too large, in this row."""
        self._rows.setdefault(analysis, set()).add(row)
        expected = max(likely_errors(self._last[analysis]).max(), 1e-300) if analysis in self._last else np.inf
        boost = float(np.clip(_OVERRATING * error / expected, 1.2, 10))
        self._boosts[analysis] = self._boosts.get(analysis, 1.0) * boost
        shrinking = max((0.6 * self._accuracy / error) ** 0.5, 0.4)
        self._widest = [Spacing(s.at, max(shrinking, 0.7) * s.size) for s in self._widest]
        return self.refined(self._better(trial)[1])

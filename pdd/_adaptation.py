"""A run that chooses its own mesh, and says how wrong that leaves it."""

import json
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pdd._design import Design
from pdd._levels import mesh_of
from pdd._parallel import Communicator, on_root
from pdd._simulation import Simulation
from pdd._trials import Trial, run_trial
from pdd.analyses.biasing import Biasing
from pdd.analyses.mesh_error import mesh_errors
from pdd.deck.analyses import Analysis
from pdd.deck.model import Model
from pdd.errors import ConvergenceError, InputError
from pdd.mesh.build import DeviceMesh, Size
from pdd.mesh.families import families
from pdd.mesh.first import with_first_mesh
from pdd.mesh.spacing import TRIAL, Spacing
from pdd.results import CHECKPOINT, CHOSEN_MESH
from pdd.results.checkpoint import saved_state
from pdd.results.console import Console
from pdd.results.folder import Folder
from pdd.solver.options import Options
from pdd.solver.sizing import admission

_USUAL_MOST_NODES = (100_000, 300_000, 1_000_000)  # by dimension: each takes minutes on a few cores
_MOST_RERUNS = 3
_SAFE_SHARE = 0.75  # of the accuracy: at a corner the true error can be half as much again as the estimate
_CHEAP_NODES = 8000  # which take about as long as starting up
_CHOSEN_KEYS = ("x", "y", "z", "angle", "layers", "refine")


class _TooCoarse(Exception):
    """Its arguments are the analysis, its error, and the row that has it."""


def _toml(table: dict[str, Any]) -> str:
    heading = "# The mesh that pdd chose. In place of a deck's own [mesh], it gives the same results with no trials.\n"
    return heading + "[mesh]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())


class AdaptiveSimulation(Simulation):
    """Its error comes from a run with twice or half its spacing. If that is too large, it runs again."""

    def __init__(self, model: Model, comm: Communicator, console: Console, started: float, is_scanned: bool) -> None:
        super().__init__(model, comm, console, started, is_scanned)
        self._deck, self._accuracy = model, model.mesh.goal or 0.0
        self._design: Design | None = None
        self._trial: Trial | None = None
        self._other: Trial | None = None
        self._shortfall: tuple[str, float, int] | None = None
        self._reruns = self._trial_steps = 0
        self._obstacle = ""  # to a finer mesh
        self._extra = model.mesh.refine * model.mesh.has_extents  # levels beyond the mesh that is chosen

    def run(self, output: Path | None, resume: bool, words: Sequence[str], start: Path | None) -> None:
        while True:
            try:
                return super().run(output, resume and not self._reruns, words, start)
            except _TooCoarse as found:
                self._shortfall, self._reruns = found.args, self._reruns + 1
            self.console.say(f"\nThe mesh's error is {self._shortfall[1]:.2%}, so the run starts again on a finer one.")
            self.console.warnings.clear()
            Simulation.__init__(self, self.model, self.comm, self.console, self._started, self.is_scanned)

    def _build(self, model: Model) -> DeviceMesh:
        return mesh_of(model, self.comm, self._options, self._admit)

    def _run_trial(self, model: Model, rows: dict[str, set[int]] | None) -> Trial:
        def poll() -> None:
            self._signals.poll()
            self.console.keep_alive(lambda: f"{time.perf_counter() - self._started:.0f} s, in a trial")

        trial = run_trial(model, self._build(model).voronoi, self.comm, self._options, poll, rows)
        self._trial_steps += trial.steps
        return trial

    def _most_nodes(self, dimension: int) -> float:
        nodes: float = self._deck.mesh.max_nodes or _USUAL_MOST_NODES[dimension - 1]
        self._limit = f"the limit of {nodes:,} nodes, which mesh.max_nodes sets"
        while nodes > 100:
            with suppress(InputError):
                self._admit(Size(nodes, dimension, self._deck.has_outlines))
                break
            nodes, self._limit = 0.9 * nodes, "the free memory"
        return nodes

    def _choose_mesh(self, options: Options, output: Path | None, resume: bool) -> None:
        self._other = None
        self._options, self._admit = options, admission(self._deck, self.comm)
        if output and resume and (chosen := on_root(self.comm, lambda: saved_state(output / CHECKPOINT).get("mesh"))):
            self.model = self._deck.with_mesh(**chosen, accuracy=self._accuracy)
            self._obstacle = "the mesh of the run that is resumed"
        elif self._deck.mesh.file:
            self.model = self.model.with_mesh(refine=max(self.model.mesh.refine + bool(self._reruns), 1))
        else:
            self._design_grid(output)

    def _design_grid(self, output: Path | None) -> None:
        dimension = len(self._deck.mesh.pins())
        most = self._most_nodes(dimension) / 2**dimension
        if self._design and self._trial and self._shortfall:
            trial = self._design.corrected(self._trial, *self._shortfall)
        else:
            first = with_first_mesh(self._deck, self._build)
            nodes = self._build(first).part.nodes
            if output:  # a folder that cannot be used is refused before any work
                Folder(output, self.comm).close()
            self.console.say(f"Choosing a mesh for an accuracy of {100 * self._accuracy:g} %")
            self._design = Design(first, self._run_trial, most, self.console.say)
            if nodes > most:
                first = self._design.fitted(first, nodes, [Spacing.of(f.lines(TRIAL)) for f in families(first)])[0]
            trial = self._design.refined(first)
        self._obstacle = self._limit * self._design.is_limited
        if trial.nodes > 1.2 * most:  # the faces alone need so many that the trial's mesh must do
            self.model, self._trial, self._obstacle = trial.model, None, self._limit
        else:
            self.model, self._trial = trial.model.with_mesh(refine=TRIAL + 1 + self._extra), trial

    def _chosen_mesh(self) -> dict[str, Any]:
        return {key: value for key in _CHOSEN_KEYS if (value := getattr(self.model.mesh, key))}

    def _begin(self, resume: bool) -> None:
        if self._reruns and self._folder:
            self._folder.discard([analysis.name for analysis in self.model.analysis])
        super()._begin(resume)
        table = self._deck.source.json_tables()["mesh"] | json.loads(json.dumps(self._chosen_mesh()))
        table = {key: value for key, value in table.items() if key not in ("accuracy", "max_nodes")}
        self.summary |= {"accuracy": self._accuracy, "mesh": table}
        if self._folder:
            self._folder.write_text(CHOSEN_MESH, lambda: _toml(table))
        mesh = self._solver.device.mesh
        if self.model.mesh.file and mesh.nodes * 2**mesh.dimension > self._most_nodes(mesh.dimension):
            self._obstacle = self._obstacle or self._limit

    def _coarser_steps(self) -> int:
        return super()._coarser_steps() + self._trial_steps

    def _analyse(self, analysis: Analysis, biasing: Biasing) -> None:
        try:
            super()._analyse(analysis, biasing)
        except ConvergenceError:
            self._estimate(analysis, may_rerun=False)
            raise
        self._estimate(analysis, may_rerun=not self._obstacle and self._reruns < _MOST_RERUNS)

    def _other_mesh(self) -> Trial:
        """The last trial as a rule. A small mesh can afford a finer one, which gives a surer estimate."""
        if not self._other:
            mesh = self._solver.device.mesh
            # On cells far smaller than an atom, Newton's method cycles where carriers diffuse at their saturated speed.
            # Two levels finer also show a peak that lies between the nodes.
            steps = () if self.model.physics.velocity_saturation else (2, 1)
            step = next((step for step in steps if mesh.nodes * 2 ** (step * mesh.dimension) <= _CHEAP_NODES), -1)
            is_known = step < 0 and self._trial
            self._other = is_known or self._run_trial(self.model.with_mesh(refine=self.model.mesh.refine + step), None)
        return self._other

    def _estimate(self, analysis: Analysis, may_rerun: bool) -> None:
        other = self._other_mesh()
        table, coarse = self.result().table(analysis.name), other.tables.get(analysis.name, {})
        errors = mesh_errors(self.model, analysis, table, coarse, self.model.mesh.refine - other.model.mesh.refine)
        worst = {name: float(values.max()) for name, values in errors.items()}
        self.summary["analyses"][analysis.name]["mesh_error"] = worst
        rows, known = (len(found.get("T_max", ())) for found in (table, coarse))
        if known < rows and not other.is_complete:
            problem = f"from row {known + 1} on, the mesh's error is not known, since the other mesh did not converge"
            self.console.warn(f'analysis "{analysis.name}": {problem}')
        name = max(worst, key=worst.__getitem__, default="")
        if name and may_rerun and worst[name] > _SAFE_SHARE * self._accuracy:
            raise _TooCoarse(analysis.name, worst[name], int(errors[name].argmax()))
        if name and worst[name] > self._accuracy:
            cause = f"; it is held by {self._obstacle}" * bool(self._obstacle)
            problem = f"the mesh leaves {name} out by about {worst[name]:.2%}, in row {errors[name].argmax() + 1}"
            self.console.warn(f'analysis "{analysis.name}": the accuracy is not reached: {problem}{cause}')

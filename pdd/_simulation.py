"""One run of a deck, from the mesh to the summary."""

import resource
import secrets
import signal
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from pdd._levels import device_on, guide_of, mesh_of
from pdd._parallel import Communicator, gathered, on_root
from pdd._resuming import Resumable, restore, save
from pdd._signals import Signals
from pdd._version import VERSION
from pdd.analyses.biasing import Biasing
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.kinds import readings
from pdd.analyses.steady import Progress
from pdd.assembly.device import Device
from pdd.assembly.validity import check_validity
from pdd.deck.analyses import Analysis
from pdd.deck.model import Model
from pdd.errors import ConvergenceError, Error, Interrupted
from pdd.mesh.build import Remesher
from pdd.mesh.interpolation import stencil
from pdd.results import CHECKPOINT, FORMAT_VERSION, xdmf
from pdd.results.checkpoint import Checkpoint, saved_state
from pdd.results.console import Console, closing_lines
from pdd.results.folder import Folder
from pdd.results.hdf5 import Rows
from pdd.results.measures import measured
from pdd.results.recorder import Recorder, blank_record
from pdd.results.result import Result
from pdd.results.start import shared_start
from pdd.results.stored import FolderStore, MemoryStore
from pdd.solver import presets
from pdd.solver.options import Options
from pdd.solver.sizing import admission

_CHECKPOINT_SHARE = 0.02  # of the run's time, which saving may take
_CHECKPOINT_INTERVAL = 5.0  # s, the least between rows, since so little work is not worth a file


class Simulation:
    def __init__(self, model: Model, comm: Communicator, console: Console, started: float, is_scanned: bool) -> None:
        """A case of a scan starts from a neighbour's first state, and keeps its own."""
        self.model, self.comm, self.console, self._started = model, comm, console, started
        self.summary: dict[str, Any] = {}
        self.mesh_datasets: dict[str, Rows] = {}
        self._folder: Folder | None = None
        self._checkpoint: Checkpoint | None = None
        self._index, self._progress = -1, Progress()  # -1 is the start-up before the first analysis
        self.is_scanned = is_scanned
        self._first: Callable[[], tuple[Any, ...] | None] = lambda: None
        self._remesher: Remesher | None = None
        self._unsaved: Resumable | None = None
        self._signals, self._stack = Signals(comm), ExitStack()

    def run(self, output: Path | None, resume: bool, words: Sequence[str], start: Path | None) -> None:
        with self._stack as stack:
            # Until the mesh is there, nothing can be saved, and the other signals may as well end the process.
            stack.enter_context(closing(self._signals)).catch(signal.SIGUSR1)
            options = stack.enter_context(closing(Options(words)))
            options.check()
            self._choose_mesh(options, output, resume)
            device = stack.enter_context(closing(self._device(options, output if resume else None)))
            with options.blamed():
                device.section.dm.viewFromOptions("-dm_view")
            self._start = start and shared_start(self.comm, start, self.model, device.mesh.local.axes, self.is_scanned)
            self._guide = guide_of(device, options, self._poll, stack)
            stack.callback(delattr, self, "_guide")
            solver = DeviceSolver(device, options, self.console.warn, self._poll)
            solver.remesher, self._remesher = self._remesher, None
            self._solver = stack.enter_context(closing(solver))
            stack.callback(delattr, self, "_solver")  # it refers back to this object, and holds the device's memory
            if output:
                self._folder = stack.enter_context(closing(Folder(output, self.comm)))
                self._checkpoint = Checkpoint(output / CHECKPOINT, device)
            self.recorder = Recorder(device, self._folder)
            self._signals.catch(signal.SIGTERM, signal.SIGINT)
            self._begin(resume)
            stack.callback(self.console.end)
            try:
                self._solve_or_save()
                self._report_unused()
                self._end("done")
            except BaseException as error:
                self._end_early(error)
                if isinstance(error, Interrupted) and self._signals.number == signal.SIGINT:
                    raise KeyboardInterrupt from None  # as any Python program expects
                raise
            self.console.say(closing_lines(self.summary, output))

    def _choose_mesh(self, options: Options, output: Path | None, resume: bool) -> None:
        """A run with an accuracy replaces the model's here."""

    def _chosen_mesh(self) -> dict[str, Any]:
        return {}

    def _coarser_steps(self) -> int:
        return self._guide.iterations if self._guide else 0

    def _solve_or_save(self) -> None:
        try:
            self._solve()
        except Interrupted as error:
            where = f" at {self._solver.bias(self._solver.point)}" if self._solver.has_point else ""
            self._save()
            raise Interrupted(f"{error}{where}{'; go on with --resume' * bool(self._folder)}") from None

    def _end_early(self, error: BaseException) -> None:
        status = "interrupted" if isinstance(error, Interrupted | KeyboardInterrupt) else "failed"
        if isinstance(error, Error):  # any other may have come to one rank alone
            with suppress(Error):  # the disk may be full
                self._end(status, str(error))
                return
        self.summary |= {"status": status, "message": str(error) or type(error).__name__}
        if self._folder:
            self._folder.mark_ended(status, self.summary["message"])

    def result(self) -> Result:
        if self._folder:
            store = FolderStore(self._folder.path, self.summary)
            store.tables = on_root(self.comm, lambda: store.read_tables(self.summary["analyses"]))
            return Result(self.summary, store)
        return Result(
            self.summary, MemoryStore(self.comm, self.mesh_datasets, self.recorder.rows, self.recorder.fields)
        )

    def _device(self, options: Options, resumed: Path | None) -> Device:
        state = resumed and on_root(self.comm, lambda: saved_state(resumed / CHECKPOINT))
        self._is_mended = not state or state.get("is_mended", False)  # format 1 has the nodes just as the file does
        mesh = mesh_of(self.model, self.comm, options, admission(self.model, self.comm), self._is_mended)
        self.mesh_datasets = xdmf.mesh_datasets(self.model, mesh)
        for warning in mesh.warnings:
            self.console.warn(warning)
        is_studied = any(a.sensitivities or a.type == "peak-sensitivity" for a in self.model.analysis)
        local, self._remesher = mesh.voronoi, Remesher(self.model, mesh.part) if is_studied else None
        del mesh  # its cells are not needed while the assembler is set up
        return device_on(self.model, local, self.comm)

    def _begin(self, resume: bool) -> None:
        model, solver, folder = self.model, self._solver, self._folder
        unknowns = sum(gathered(self.comm, solver.device.layout.unknown_count()))
        self.summary = {"format_version": FORMAT_VERSION, "version": VERSION, "title": model.title, "status": "running"}
        self.summary["run"] = self.comm.bcast(secrets.token_hex(8))
        self.summary |= {"ranks": self.comm.size, "nodes": solver.device.mesh.nodes, "unknowns": unknowns}
        self.summary["unverified"] = model.unverified()
        self.summary["axes"] = list(solver.device.mesh.local.axes)
        self.summary |= {"seconds": 0.0, "newton_iterations": 0, "peak_memory_mb": 0.0, "analyses": {}}
        if folder and self._checkpoint and resume and folder.has_checkpoint():
            solver.point, self._index, self._progress = restore(self._checkpoint, solver, folder, self.summary)
        elif folder:
            if resume:
                self.console.warn(f"{folder.path} has no checkpoint, so the run starts from the beginning")
            try:
                folder.set_aside([analysis.name for analysis in model.analysis], model.input_files(), self.console.warn)
            except Error:
                self.summary = {}  # no run has begun
                raise
        self._counted = (self._started, 0, 0)
        self._saved, self._saving_time = time.perf_counter(), 0.0
        if folder:
            folder.write_mesh(self.mesh_datasets)
            self.mesh_datasets = {}
        self._write_summary()
        method = "fieldsplit" if solver.linear.sparse.is_split else "direct"
        size = f"{self.summary['nodes']:,} nodes, {unknowns:,} unknowns, {self.comm.size} rank(s), {method} solver"
        for remark in presets.shortcomings():
            self.console.say(remark)
        self.console.say(f"{model.title or model.source.name}: {size}")

    def _solve(self) -> None:
        solver, biasing = self._solver, Biasing(self._solver, self._guide)
        solver.on_move = self._moved
        if self.is_scanned and self._index < 0:
            self._first = lambda: biasing.first
            self._stack.callback(setattr, self, "_first", lambda: None)
        if self._start and not solver.has_point:
            (donor, regions, source, settings), self._start, self._index = self._start, None, 0
            weights = stencil(self.comm, donor, donor.site_keys(), solver.device.mesh.local, regions)
            if not biasing.start_from(weights, source, settings) and not self.is_scanned:
                self.console.warn("the stored state is no help here, so its bias was reached from equilibrium")
        if self._index < 0:
            biasing.switch_on()
            self._count_work()
            self._index = 0
        for k, analysis in enumerate(self.model.analysis[self._index :]):
            if k:
                self._index, self._progress = self._index + 1, Progress()
            try:
                self._analyse(analysis, biasing)
            except ConvergenceError as error:
                kept = f" Rows kept: {self._progress.rows}." if self._progress.rows else ""
                raise ConvergenceError(f'analysis "{analysis.name}": {str(error).rstrip(".")}.{kept}') from None
        self._unsaved = Resumable(solver.point, self._index, self._progress)
        self._save()

    def _analyse(self, analysis: Analysis, biasing: Biasing) -> None:
        solver, progress = self._solver, self._progress
        record = self.summary["analyses"].setdefault(analysis.name, blank_record(analysis))
        record["converged"] = False
        self._write_summary()
        self.console.begin(analysis.name, analysis.rows(), progress.rows)
        steps = sum(record["steps_by_row"])
        for reading in self._stack.enter_context(closing(readings(solver, biasing, analysis, progress))):
            check_validity(solver.device, self.console.warn)
            self.recorder.add(analysis, record, reading, solver.bias(solver.point))
            if reading.is_asked:
                self.console.row(reading.row)
            progress.rows += 1
            self._count_work()
            record["steps_by_row"].append(record["newton_iterations"] - steps)
            steps = record["newton_iterations"]
            self._note_resumable(0.0 if reading.is_asked else _CHECKPOINT_INTERVAL)
            if progress.rows == 1 and solver.linear.iterations:  # by now, the solvers have read their options
                self._report_unused(later=("ts_", "fallback_", "thermal_", "ac_"))
        self._list_fields()
        record["converged"] = True
        self._count_work()

    def _report_unused(self, later: tuple[str, ...] = ()) -> None:
        for name in self.comm.bcast(self._solver.options.unused()):
            if not name.startswith(later):
                self.console.warn(f"the PETSc option -{name} was not used: is it misspelt, or for another solver?")

    def _poll(self) -> None:
        self._signals.poll()
        self.console.keep_alive(self._state)

    def _state(self) -> str:
        solver, notes = self._solver, self._progress.notes
        where = solver.bias(solver.point) if solver.has_point else "the start"
        steps = solver.newton.iterations + self._coarser_steps()
        when = f"t = {notes['time']:.6g} s, " if "time" in notes else ""
        return f"{time.perf_counter() - self._started:.0f} s, {steps} Newton steps: {when}{where}"

    def _moved(self) -> None:
        self.console.moved(self._solver.bias(self._solver.point))
        self._note_resumable(_CHECKPOINT_INTERVAL)

    def _note_resumable(self, least_interval: float = 0.0) -> None:
        """Keeps the present state for a signal, and saves it if the last checkpoint is old enough."""
        self._unsaved = Resumable(self._solver.point, self._index, self._progress.copy())
        due = self._saved + max(least_interval, self._saving_time / _CHECKPOINT_SHARE)
        if any(gathered(self.comm, time.perf_counter() > due)):
            self._save()
        self._signals.poll()

    def _count_work(self) -> None:
        now = (time.perf_counter(), self._solver.newton.iterations, self._solver.linear.iterations)
        for record in (self.summary, *(self.summary["analyses"].get(a.name, {}) for a in self._running())):
            for k, key in enumerate(("seconds", "newton_iterations", "linear_iterations")):
                if key in record:
                    record[key] += now[k] - self._counted[k]
        self._counted = now

    def _save(self) -> None:
        self._count_work()
        start = time.perf_counter()
        if self._checkpoint and self._unsaved:
            mesh = {"is_mended": self._is_mended, "mesh": self._chosen_mesh()}
            save(self._checkpoint, self._unsaved, self.summary, mesh, self._first())
        self._unsaved = None
        self._list_fields()
        self._saved = time.perf_counter()
        self._saving_time = self._saved - start

    def _list_fields(self) -> None:
        for analysis in self._running():
            if record := self.summary["analyses"].get(analysis.name):
                self.recorder.list_fields(analysis, record)

    def _running(self) -> Sequence[Analysis]:
        """One analysis, or none before the first and after the last."""
        return self.model.analysis[self._index : self._index + 1] if self._index >= 0 else []

    def _write_summary(self) -> None:
        memory = gathered(self.comm, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        self.summary |= {"peak_memory_mb": sum(memory) / 1024, "warnings": self.console.warnings}
        self.summary["coarse_newton_iterations"] = self._coarser_steps()
        self.summary |= {"petsc_options": self._solver.options.given, "petsc_presets": self._solver.options.presets}
        self.summary["deck"] = self.model.source.json_tables(as_written=True)
        if self._folder:
            self._folder.write_summary(self.summary)

    def _end(self, status: str, message: str = "") -> None:
        self.console.end()
        self._count_work()
        self._list_fields()
        if self.model.measures:
            whole = {name: record["converged"] for name, record in self.summary["analyses"].items()}
            tables = self.result().table
            self.summary["measures"] = measured(
                self.model, lambda name: tables(name) if whole.get(name) else {}, self.console.warn
            )
        self.summary |= {"status": status} | ({"message": message} if message else {})
        self._write_summary()

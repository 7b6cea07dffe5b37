"""Builds a deck's device, and the coarser ones that guide it."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial

from pdd._parallel import Communicator
from pdd.analyses.biasing import Biasing
from pdd.analyses.device_solver import DeviceSolver
from pdd.analyses.guide import Guide, is_small_step
from pdd.assembly.device import Device
from pdd.assembly.testfunctions import check_connections
from pdd.deck.analyses import Dc
from pdd.deck.model import Model
from pdd.errors import InputError
from pdd.mesh.build import Admission, DeviceMesh, build_mesh
from pdd.mesh.distribution.plex import DistributedMesh, petsc_partition
from pdd.mesh.interpolation import stencil_between
from pdd.mesh.voronoi import VoronoiMesh
from pdd.solver import control
from pdd.solver.options import Options


def mesh_of(model: Model, comm: Communicator, options: Options, admit: Admission, mend: bool = True) -> DeviceMesh:
    partitioner = partial(petsc_partition, comm) if "petscpartitioner_type" in options.given else None
    with options.blamed():
        return build_mesh(model, admit, mend, comm, partitioner)


def device_on(model: Model, local: VoronoiMesh, comm: Communicator) -> Device:
    device = Device(model, DistributedMesh(local, comm))
    check_connections(device)
    return device


def _has_long_steps(model: Model) -> bool:
    """Whether any row is too far from the one before for a predictor. Only then is a guide worth building."""
    present = {name: contact.voltage for name, contact in model.contacts.items()}
    present |= {source.name: 0.0 for source in model.wiring.driven}
    starts_biased = any(present.values())
    for analysis in model.analysis:
        if not isinstance(analysis, Dc) or analysis.family or starts_biased:
            return True
        for row in analysis.sweep.settings() if analysis.sweep else [{}]:
            settings = analysis.bias | row
            if not is_small_step(present, settings):
                return True
            present |= {name: setting.voltage or 0.0 for name, setting in settings.items()}
    return False


def _is_large(device: Device) -> bool:
    return device.mesh.nodes > control.GUIDED_NODES[device.mesh.dimension - 1]


def guide_of(fine: Device, options: Options, poll: Callable[[], None], stack: ExitStack) -> Guide | None:
    """None for a small mesh, and for one that has no coarser form. The stack closes what is made."""
    is_wanted = options.flag("pdd_coarse_start", _is_large(fine) and _has_long_steps(fine.model))
    return _guide(fine, options, poll, stack) if is_wanted else None


def _guide(fine: Device, options: Options, poll: Callable[[], None], stack: ExitStack) -> Guide | None:
    model, comm = fine.model, fine.comm
    if model.mesh.file and not model.mesh.refine:
        return None
    model = model.with_mesh(refine=model.mesh.refine - 1)
    try:
        mesh = mesh_of(model, comm, options, lambda *_: None)
        if mesh.part.nodes > control.LEAST_COARSENING * fine.mesh.nodes:
            return None
        device = stack.enter_context(closing(device_on(model, mesh.voronoi, comm)))
    except InputError:  # some box has no node there
        return None
    weights = stencil_between(mesh, fine.mesh.local)
    del mesh
    below = _guide(device, options, poll, stack) if _is_large(device) else None
    solver = stack.enter_context(closing(DeviceSolver(device, options, lambda _: None, poll)))
    return Guide(solver, Biasing(solver, below), weights)

"""PETSc's C interface, for the few functions that older releases of petsc4py lack."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc


@cache
def _library() -> Any:
    return ctypes.CDLL(PETSc.__file__)


def is_used(option: str) -> bool:
    used = ctypes.c_int()
    _library().PetscOptionsUsed(None, option.encode(), ctypes.byref(used))
    return bool(used.value)


def has_failed(preconditioner: PETSc.PC) -> bool:
    """On this rank, in its last set-up."""
    reason = ctypes.c_int()
    _library().PCGetFailedReason(ctypes.c_void_p(preconditioner.handle), ctypes.byref(reason))
    return bool(reason.value)


def default_convergence_test(snes: PETSc.SNES, count: int, norms: tuple[float, ...]) -> int:
    """The reason that PETSc's own test gives, from the norms of the solution, the step and the residual."""
    reason, handle = ctypes.c_int(), ctypes.c_void_p(snes.handle)
    sizes = map(ctypes.c_double, norms)
    _library().SNESConvergedDefault(handle, ctypes.c_longlong(count), *sizes, ctypes.byref(reason), None)
    return reason.value


def graph_plex(comm: Any, edges: np.ndarray, points: np.ndarray) -> PETSc.DMPlex:
    """From each rank's own edges and vertices. petsc4py takes a list of cells from the first rank only."""
    plex, whole = PETSc.DMPlex().create(comm), np.ctypeslib.as_ctypes_type(PETSc.IntType)
    plex.setDimension(1)
    edges, points = np.ascontiguousarray(edges, PETSc.IntType), np.ascontiguousarray(points, PETSc.RealType)
    handle, sizes = ctypes.c_void_p(plex.handle), map(whole, (len(edges), len(points), 2))
    if code := _library().DMPlexBuildFromCellList(handle, *sizes, edges.ctypes) or (
        _library().DMPlexBuildCoordinatesFromCellList(handle, whole(points.shape[1]), points.ctypes)
    ):
        raise PETSc.Error(code)
    return plex

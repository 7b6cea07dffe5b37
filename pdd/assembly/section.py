"""The unknowns as a section of the DMPlex, with a named field for each of the four."""

from collections import deque
from itertools import repeat

import numpy as np
from petsc4py import PETSc

from pdd.assembly.unknowns import Unknowns
from pdd.equations.state import FIELDS
from pdd.mesh.distribution.plex import DistributedMesh


class Section:
    """The DM's vectors go vertex by vertex, as PETSc requires. The assembler's arrays go field by field.

    The terminals' unknowns lie on the first vertex, in the potential's field.
    """

    def __init__(self, mesh: DistributedMesh, unknowns: Unknowns, node: np.ndarray) -> None:
        """`node` is (site, field): the node whose unknown it is, or -1 for a terminal's."""
        self._mesh, self._unknowns, owned = mesh, unknowns, unknowns.owned
        nodes = np.zeros(unknowns.size + 1, int)
        nodes[unknowns.dofs] = node
        nodes = np.maximum(nodes[:owned], 0)
        self.order = np.argsort(nodes, kind="stable")  # the unknown at each place of a DM's vector
        self.place = np.empty_like(self.order)
        self.place[self.order] = np.arange(owned)
        keys = unknowns.split[:owned].astype(int) * len(mesh.vertices) + nodes
        counts = np.bincount(keys, minlength=len(FIELDS) * len(mesh.vertices)).reshape(len(FIELDS), -1)
        self._counts = dict(zip(FIELDS, counts.astype(np.int32), strict=True))
        self.dm = self._with_fields(self._counts)

    def _with_fields(self, counts: dict[str, np.ndarray]) -> PETSc.DM:
        """A DM on the same mesh, with this many unknowns of each field at each of this rank's nodes."""
        mesh, dm = self._mesh, self._mesh.plex.clone()
        section, vertices = PETSc.Section().create(mesh.comm), mesh.vertices
        section.setNumFields(len(counts))
        section.setChart(vertices.start, vertices.stop)
        by_field = [mesh.from_owners(count) for count in counts.values()]
        for field, name in enumerate(counts):
            section.setFieldName(field, name)
            deque(map(section.setFieldDof, vertices, repeat(field), by_field[field].tolist()), maxlen=0)
        deque(map(section.setDof, vertices, np.sum(by_field, axis=0).tolist()), maxlen=0)
        section.setUp()
        dm.setName("device")
        dm.setSection(section)
        dm.setUp()
        section.destroy()
        return dm

    def extended(self, name: str, count: int) -> PETSc.DM:
        """A new DM with a further field, whose `count` values follow all others in this rank's part of a vector."""
        counts = np.zeros(len(self._mesh.vertices), np.int64)
        counts[: self._mesh.local.owned][-1:] = count
        return self._with_fields(self._counts | {name: counts})

    def numbers(self) -> np.ndarray:
        """Each unknown's index in a DM's vector over all ranks, ghosts included."""
        return self._unknowns.with_ghosts(self.place + self._unknowns.start).astype(np.int64)

    def read(self, vector: PETSc.Vec) -> np.ndarray:
        """The owned unknowns' values."""
        return vector.array_r.take(self.place, mode="clip")

    def write(self, values: np.ndarray, vector: PETSc.Vec) -> None:
        values.take(self.order, mode="clip", out=vector.array)

    def close(self) -> None:
        self.dm.destroy()

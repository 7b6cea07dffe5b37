"""Numbers the unknowns. Sites share an unknown wherever a field is continuous between them.

Each contact has a terminal: an extra site whose unknowns are its voltage and the temperature of its heat sink. An
ideal contact is then no more than sites that share the terminal's unknown.
"""

import numpy as np
from petsc4py import PETSc

from pdd.mesh.distribution import DistributedMesh
from pdd.system.state import FIELDS

ABSENT = -1


class Unknowns:
    """Vectors are numpy arrays over this rank's unknowns: the owned ones, then the ghosts."""

    def __init__(self, mesh: DistributedMesh, node: np.ndarray, label: np.ndarray) -> None:
        """`node` and `label` are (site, field): the node whose unknown it is, and which of that node's.

        The terminals are the last sites. They belong to the node -1, which the first rank owns.
        """
        self.comm, local = mesh.comm, mesh.local
        width = int(label.max()) + 1
        present = label != ABSENT
        rank = np.where(node < 0, local.owned, node + (node >= local.owned)).astype(np.int64)
        keys, index = np.unique((rank * width + label)[present], return_inverse=True)
        self.size = len(keys)
        self.dofs = np.full(label.shape, self.size, np.int32)
        self.dofs[present] = index
        rank = keys // width
        self.is_terminal = rank == local.owned
        self.owned = int(np.searchsorted(rank, local.owned + (self.comm.rank == 0)))
        self.field = np.zeros(self.size + 1, np.int8)
        for field in reversed(range(len(FIELDS))):
            self.field[self.dofs[:, field]] = field
        self.field = self.field[:-1]

        counts = self.comm.allgather(self.owned)
        self.total, self.start = sum(counts), sum(counts[: self.comm.rank])
        first = np.searchsorted(rank, np.arange(len(local.points) + 1))
        first_number = mesh.from_owners(np.delete(first, local.owned) + self.start)
        first_number = np.insert(first_number, local.owned, counts[0] - self.is_terminal.sum())
        self.number = first_number[rank] + np.arange(self.size) - first[rank]  # over all ranks

        self._buffer = np.zeros(self.size)
        ghosts = self.number[self.owned :].astype(PETSc.IntType)
        self._ghosted = PETSc.Vec().createGhostWithArray(ghosts, self._buffer, (self.owned, self.total), comm=self.comm)

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        self._buffer[: self.owned] = values[: self.owned]
        if self.comm.size > 1:
            self._ghosted.ghostUpdate()
        return self._buffer.copy()

    def of_field(self, field: int) -> np.ndarray:
        """The owned unknowns of a field, without the terminals'."""
        return np.flatnonzero(((self.field == field) & ~self.is_terminal)[: self.owned])

    def index_set(self, dofs: np.ndarray) -> PETSc.IS:
        return PETSc.IS().createGeneral(self.number[dofs].astype(PETSc.IntType), comm=self.comm)

    def close(self) -> None:
        self._ghosted.destroy()

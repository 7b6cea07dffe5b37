"""Numbers the unknowns. Sites share an unknown wherever a field is continuous between them.

Each contact has a terminal: an extra site whose unknowns are its voltage and the temperature of its heat sink. An
ideal contact is then no more than sites that share the terminal's unknown.
"""

from itertools import pairwise

import numpy as np
from petsc4py import PETSc

from pdd.equations.layout import ABSENT
from pdd.equations.state import FERMI, FIELDS, POTENTIAL
from pdd.mesh.distribution.plex import DistributedMesh


class Unknowns:
    """Vectors are numpy arrays over this rank's unknowns: the owned ones split by split, then the ghosts.

    There is a split for each field. The terminals' unknowns are in the potential's.
    """

    def __init__(self, mesh: DistributedMesh, node: np.ndarray, label: np.ndarray, lumped: int = 0) -> None:
        """`node` and `label` are (site, field): the node whose unknown it is, and which of that node's.

        The terminals are the last sites. They belong to the node -1, which the first rank with any nodes owns. So do
        the `lumped` unknowns of the circuit, which have no site.
        """
        sites = len(node)
        if lumped:
            more = np.full((lumped, len(FIELDS)), ABSENT, label.dtype)
            more[:, FERMI] = label.max() + 1 + np.arange(lumped)
            node, label = np.r_[node, np.full(more.shape, -1, node.dtype)], np.r_[label, more]
        self.comm, local = mesh.comm, mesh.local
        width = int(label.max()) + 1
        present = label != ABSENT
        rank = np.where(node < 0, local.owned, node + (node >= local.owned)).astype(np.int64)
        keys, index = np.unique((rank * width + label)[present], return_inverse=True)
        self.size = len(keys)
        dofs = np.full(label.shape, self.size, np.int32)
        dofs[present] = index
        rank = keys // width
        is_terminal = rank == local.owned
        root = int(np.flatnonzero(self.comm.allgather(local.owned))[0])
        self.owned = int(np.searchsorted(rank, local.owned + (self.comm.rank == root)))
        field = np.zeros(self.size + 1, np.int8)
        for f in reversed(range(len(FIELDS))):
            field[dofs[:, f]] = f
        split = np.where(is_terminal, POTENTIAL, field[:-1])

        counts = np.array(self.comm.allgather(np.bincount(split[: self.owned], minlength=len(FIELDS))))  # (rank, split)
        self._first = (np.cumsum(counts) - counts.ravel()).reshape(counts.shape)  # over all unknowns
        self._bounds = np.cumsum(np.pad(counts, ((1, 0), (0, 0))), axis=0)  # within each split
        self.total, self.start = int(counts.sum()), int(self._first[self.comm.rank, 0])
        self.split_totals, self.split_starts = self._bounds[[-1, self.comm.rank]].tolist()
        self.splits = [slice(*ends) for ends in pairwise([0, *np.cumsum(counts[self.comm.rank]).tolist()])]
        place, number = np.zeros((2, self.size), np.int64)
        for f in range(len(FIELDS)):
            members = np.flatnonzero(split == f)
            first = np.searchsorted(rank[members], np.arange(len(local.points) + 1))
            first_place = mesh.from_owners(np.delete(first, local.owned) + self.split_starts[f])
            first_place = np.insert(first_place, local.owned, counts[root, POTENTIAL] - is_terminal.sum())
            place[members] = np.arange(len(members)) + (first_place - first)[rank[members]]
            number[members] = self.number_of(f, place[members])

        order = np.r_[np.argsort(split[: self.owned], kind="stable"), self.owned : self.size + 1]
        new = np.empty(len(order), np.int32)
        new[order] = np.arange(len(order))
        self.dofs, self.lumped = new[dofs[:sites]], new[dofs[sites:, FERMI]]
        self.field, self.split, self.is_terminal = (values[order[:-1]] for values in (field, split, is_terminal))
        self.place, self.number = (values[order[:-1]].astype(PETSc.IntType) for values in (place, number))
        self.owned_terminals = np.flatnonzero(self.is_terminal[: self.owned])

        self._buffer = np.zeros(self.size)
        ghosts = self.number[self.owned :]
        self._ghosted = PETSc.Vec().createGhostWithArray(ghosts, self._buffer, (self.owned, self.total), comm=self.comm)

    def number_of(self, split: int, places: np.ndarray) -> np.ndarray:
        """Numbers count all ranks' unknowns, and places only those of one split."""
        owner = np.searchsorted(self._bounds[1:, split], places, side="right")
        return places + (self._first - self._bounds[:-1])[owner, split]

    def with_ghosts(self, values: np.ndarray) -> np.ndarray:
        self._buffer[: self.owned] = values[: self.owned]
        if self.comm.size > 1:
            self._ghosted.ghostUpdate()
        return self._buffer.copy()

    def summed_by_owners(self, shares: np.ndarray) -> np.ndarray:
        """For each owned unknown, the sum of all ranks' values."""
        if self.comm.size == 1:
            return shares
        self._buffer[:] = shares
        self._ghosted.ghostUpdate(PETSc.InsertMode.ADD_VALUES, PETSc.ScatterMode.REVERSE)
        return self._buffer[: self.owned].copy()

    def vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self.owned, self.total), comm=self.comm)

    def close(self) -> None:
        self._ghosted.destroy()

# SPDX-License-Identifier: MIT
"""The bodies of a system: sets of dofs that no entry of the matrix joins to the others."""

from petsc4py import PETSc

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dolfinx_multiphase.problems.rows import Rows


class Bodies:
    """The connected components of a matrix's graph. All is collective.

    Each rank finds the components of its own rows. Only the links between those of different ranks
    are shared, and every rank joins them alike.
    """

    def __init__(self, matrix: PETSc.Mat, rows: Rows | None = None) -> None:
        self._comm = matrix.comm.tompi4py()
        first, last = matrix.getOwnershipRange()
        rows = rows or Rows(*matrix.getValuesCSR())
        self._labels = rows.components(first)
        self._count = int(self._labels.max(initial=-1)) + 1
        if self._comm.size > 1:
            outside = np.flatnonzero((rows.columns < first) | (rows.columns >= last))
            holders = np.searchsorted(rows.starts, outside, side="right") - 1
            self._join(matrix, holders, rows.columns[outside])

    def _join(self, matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray) -> None:
        """Find which of this rank's components are parts of which bodies that span ranks."""
        offset = matrix.getOwnershipRange()[0]
        names = matrix.createVecRight()
        names.array[:] = offset + self._labels
        wanted = PETSc.IS().createGeneral(columns, names.comm)
        theirs = names.getSubVector(wanted)
        links = np.column_stack([offset + self._labels[rows], theirs.array_r.astype(np.int64)])
        names.restoreSubVector(wanted, theirs)
        for item in (theirs, wanted, names):
            item.destroy()
        links = np.concatenate(self._comm.allgather(np.unique(links, axis=0)))
        parts, ends = np.unique(links.ravel(), return_inverse=True)
        graph = coo_array((np.ones(len(links)), (ends[::2], ends[1::2])), shape=(len(parts),) * 2)
        self._num_shared, bodies = connected_components(graph, directed=False)
        mine = (offset <= parts) & (parts < offset + self._count)
        self._parts, self._shared = parts[mine] - offset, bodies[mine]

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return, for each of this rank's rows, the sum of the values over its whole body."""
        sums = np.bincount(self._labels, values, self._count)
        if self._comm.size > 1:
            shared = np.bincount(self._shared, sums[self._parts], self._num_shared)
            sums[self._parts] = self._comm.allreduce(shared)[self._shared]
        return sums[self._labels]

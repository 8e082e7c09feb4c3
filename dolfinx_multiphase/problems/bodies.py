# SPDX-License-Identifier: MIT
"""The bodies of a system: sets of dofs that no entry of the matrix joins to the others."""

from petsc4py import PETSc

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dolfinx_multiphase.geometry.joining import Components, names_of


class Bodies:
    """The connected components of a matrix's graph. All is collective.

    Each rank finds the components of its own rows. Those that an entry links are then joined across
    ranks.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        self._comm = comm = matrix.comm.tompi4py()
        first, last = matrix.getOwnershipRange()
        starts, columns, values = matrix.getValuesCSR()
        graph = csr_array((values, columns, starts), shape=(last - first, matrix.getSize()[1]))
        own = graph if comm.size == 1 else graph[:, first:last]
        self._count, self._labels = connected_components(own, directed=False)
        if comm.size > 1:
            outside = np.flatnonzero((columns < first) | (columns >= last))
            rows = np.searchsorted(starts, outside, side="right") - 1
            self._join(matrix, rows, columns[outside])

    def _join(self, matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray) -> None:
        """Find which of this rank's components are parts of which bodies that span ranks."""
        names = matrix.createVecRight()
        names.array[:] = names_of(self._comm, self._labels)
        wanted = PETSc.IS().createGeneral(columns, names.comm)
        theirs = names.getSubVector(wanted)
        links = np.column_stack([self._labels[rows], theirs.array_r])
        names.restoreSubVector(wanted, theirs)
        for item in (theirs, wanted, names):
            item.destroy()
        self._whole = Components(self._comm, self._count, links)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return, for each of this rank's rows, the sum of the values over its whole body."""
        sums = np.bincount(self._labels, values, self._count)
        return (self._whole.sums(sums) if self._comm.size > 1 else sums)[self._labels]

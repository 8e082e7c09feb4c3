# SPDX-License-Identifier: MIT
"""The bodies of a system: sets of dofs that no entry of the matrix joins to the others."""

from petsc4py import PETSc

import numpy as np

from dolfinx_multiphase.geometry.joining import Components, names_of
from dolfinx_multiphase.problems.rows import Rows


class Bodies:
    """The connected components of a matrix's graph. All is collective.

    Each rank finds the components of its own rows. Those that an entry links are then joined across
    ranks.
    """

    def __init__(self, matrix: PETSc.Mat, rows: Rows | None = None) -> None:
        self._comm = matrix.comm.tompi4py()
        first, last = matrix.getOwnershipRange()
        rows = rows or Rows.of(matrix)
        self._labels = rows.components(first)
        self._count = int(self._labels.max(initial=-1)) + 1
        if self._comm.size > 1:
            outside = np.flatnonzero((rows.columns < first) | (rows.columns >= last))
            holders = np.searchsorted(rows.starts, outside, side="right") - 1
            self._join(matrix, holders, rows.columns[outside])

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

# SPDX-License-Identifier: MIT
"""A rank's rows of a sparse matrix, as arrays that PETSc and the C++ core can both read."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx_multiphase.geometry.core import call, ffi, lib, pointer


class Rows:
    """Compressed sparse rows: row i has the columns and values from ``starts[i]`` to the next.

    Attributes:
        csr: The ``dm_csr`` for the core, which is valid while this object lives.
    """

    def __init__(self, starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> None:
        self.size, self.values = len(starts) - 1, values
        self.starts, self.columns = (np.asarray(a, np.int32) for a in (starts, columns))
        self.csr = ffi.new(
            "dm_csr*", (self.size, *map(pointer, (self.starts, self.columns, values)))
        )

    @classmethod
    def of(cls, matrix: PETSc.Mat) -> "Rows":
        """Return this rank's rows of a matrix, with their global columns."""
        if (size := matrix.getSize()[1]) > np.iinfo(np.int32).max:
            raise ValueError(f"A problem can have at most 2^31 - 1 unknowns, not {size:,}.")
        return cls(*matrix.getValuesCSR())

    @classmethod
    def with_room(cls, starts: np.ndarray, entries: int) -> "Rows":
        """Return rows whose entries are still to be written."""
        return cls(starts, np.empty(entries, np.int32), np.empty(entries))

    def sizes(self) -> np.ndarray:
        """Return the sum of each row's absolute values."""
        sums = np.empty(self.size)
        call(lib.dm_row_sizes, self.csr, sums)
        return sums

    def components(self, first: int) -> np.ndarray:
        """Number the sets of rows that entries join, given the column of the first row."""
        labels = np.empty(self.size, np.int32)
        call(lib.dm_row_components, self.csr, first, labels)
        return labels

    def restricted(self, kept: np.ndarray) -> "Rows":
        """Return the marked rows and columns of a whole square matrix."""
        numbers = np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, np.int32(-1))
        part = Rows.with_room(np.empty(np.count_nonzero(kept) + 1, np.int32), len(self.values))
        call(lib.dm_submatrix, self.csr, numbers, part.csr)
        return Rows(part.starts, part.columns[: part.starts[-1]], part.values[: part.starts[-1]])

    def as_matrix(self, comm: MPI.Comm, block_size: int = 1) -> PETSc.Mat:
        """Return a whole square matrix, on one rank, that shares these arrays."""
        csr = self.starts, self.columns, self.values
        matrix = PETSc.Mat().createAIJWithArrays((self.size, self.size), csr, comm=comm)
        matrix.setBlockSize(block_size)
        return matrix

# SPDX-License-Identifier: MIT
"""Errors that reach every rank, and sums over ghosted arrays."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from dolfinx import la


def require(comm: MPI.Comm, condition: object, error: Exception) -> None:
    """Raise ``error`` on every rank unless ``condition`` holds on all of them."""
    if not comm.allreduce(bool(condition), op=MPI.LAND):
        raise error


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block, which must not communicate, raises on any."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        shared = comm.bcast(error, root=first)
        raise shared if error is None else error


def accumulate(vector: la.Vector) -> np.ndarray:
    """Sum the copies of each entry across ranks, and return the array with its ghosts."""
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array


def owned(vector: la.Vector) -> np.ndarray:
    """Return a view of the entries that this rank owns."""
    return vector.array[: vector.index_map.size_local * vector.block_size]

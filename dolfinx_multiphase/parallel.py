# SPDX-License-Identifier: MIT
"""Errors that reach every rank, and sums over ghosted arrays.

An exception on one rank alone leaves the others waiting in their next collective call. So any check
of rank-local data goes through :func:`require` or :func:`collective`.
"""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mpi4py import MPI

import numpy as np

from dolfinx import la


def require(comm: MPI.Comm, condition: object, error: Exception) -> None:
    """Raise ``error`` on every rank unless ``condition`` holds on all of them. Collective.

    Example:
        >>> require(MPI.COMM_WORLD, MPI.COMM_WORLD.rank != 0, ValueError("Rank 0 objects."))
        Traceback (most recent call last):
        ValueError: Rank 0 objects.
    """
    if not comm.allreduce(bool(condition), op=MPI.LAND):
        raise error


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank if the block, which must not communicate, raises on any. Collective.

    Example:
        >>> try:
        ...     with collective(MPI.COMM_WORLD):
        ...         if MPI.COMM_WORLD.rank == 0:
        ...             open("missing.txt")
        ... except FileNotFoundError:
        ...     print("Every rank gets here.")
        Every rank gets here.
    """
    error = None
    try:
        yield
    except (Exception, KeyboardInterrupt, SystemExit) as caught:
        error = caught
    first = comm.allreduce(comm.size if error is None else comm.rank, op=MPI.MIN)
    if first < comm.size:
        raise error if error is not None and comm.size == 1 else _shared(comm, error, first)


def _shared(comm: MPI.Comm, error: BaseException | None, root: int) -> BaseException:
    """Return one rank's error as the same class on all, so that they take the same ``except``.

    Not every exception survives pickling, so the best form that every rank can load is taken: the
    exception itself, its class with its message, or its nearest built-in base class with that.
    """
    candidates = comm.bcast(
        _pickled(error) if error is not None and comm.rank == root else [], root
    )
    for data in candidates:
        shared = None
        with suppress(Exception):
            loaded = pickle.loads(data)
            shared = loaded if isinstance(loaded, BaseException) else _blank(*loaded)
        if comm.allreduce(shared is not None, op=MPI.LAND):
            break
    assert shared is not None
    if error is not None and type(error) is type(shared):
        return error
    shared.__cause__ = error
    shared.add_note(f"Raised on rank {root}.")
    return shared


def _pickled(error: BaseException) -> list[bytes]:
    kind = type(error)
    message = "(no message)"
    with suppress(Exception):
        message = str(error)
    base = next(k for k in kind.__mro__ if k.__module__ == "builtins")
    named = f"{kind.__name__}: {message}"
    found = []
    for candidate in (error, (kind, message), (base, named), (RuntimeError, named)):
        with suppress(Exception):
            found.append(pickle.dumps(candidate))
    return found


def _blank(kind: type[BaseException], message: str) -> BaseException:
    """Make an exception without calling its ``__init__``, whose arguments are not known."""
    error = kind.__new__(kind)
    error.args = (message,)
    str(error)  # This raises if the class needs more than that.
    return error


def accumulate(vector: la.Vector) -> np.ndarray:
    """Sum the copies of each entry across ranks, and return the array with ghosts. Collective."""
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array


def owned(vector: la.Vector) -> np.ndarray:
    """Return a view of the entries that this rank owns."""
    return vector.array[: vector.index_map.size_local * vector.block_size]

# SPDX-License-Identifier: MIT
"""Freeing the PETSc objects of problems that have been dropped.

Destroying a PETSc object is collective and Python's collector is not, so on several ranks petsc4py
only sets a dropped object aside, on its communicator. Each mesh has a communicator of its own, and
once the mesh is gone nobody could reach that garbage: its factorisations and MPI communicators
would be lost for good. So a handle on each communicator is kept here until it has been cleared.
"""

import weakref

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

#: Each owner of PETSc objects, oldest first, with an empty object on the same communicator.
_owners: list[tuple[weakref.ref, PETSc.IS]] = []


def register(owner: object, comm: MPI.Comm) -> None:
    """Have an owner's PETSc objects freed by the first :func:`collect` after it is dropped."""
    collect(comm)
    if comm.size > 1:
        _owners.append((weakref.ref(owner), PETSc.IS().createStride(0, comm=comm)))


def collect(comm: MPI.Comm) -> None:
    """Free what these same ranks have all dropped, on whichever mesh. Collective."""
    if comm.size == 1:
        return
    alike = (MPI.IDENT, MPI.CONGRUENT)
    entries = [entry for entry in _owners if comm.Compare(entry[1].comm.tompi4py()) in alike]
    dropped = np.array([owner() is None for owner, _ in entries], bool)
    comm.Allreduce(MPI.IN_PLACE, dropped, op=MPI.LAND)
    handles = [entries[i][1] for i in np.flatnonzero(dropped)]
    _owners[:] = [entry for entry in _owners if not any(entry[1] is h for h in handles)]
    for handle in handles:
        PETSc.garbage_cleanup(handle.comm)
        handle.destroy()

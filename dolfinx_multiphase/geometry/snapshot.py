# SPDX-License-Identifier: MIT
"""Checked copies of level sets, which tell when the originals have moved."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx import fem
from dolfinx_multiphase.geometry.background import Background, background

#: Differences below this fraction of a level set's nearby values are taken for rounding errors.
ROUNDING = 2.0**-40


def check_level_set(phi: fem.Function) -> Background:
    """Refuse anything but a real P1 function, and return its background."""
    if not isinstance(phi, fem.Function):
        raise TypeError(
            f"A level set must be a P1 dolfinx.fem.Function, not {type(phi).__name__}. "
            "Interpolate it first, for instance with dm.level_set(mesh, shape)."
        )
    if phi.dtype != np.float64:
        raise ValueError(f"The level set has {phi.dtype} values. Use real float64 data.")
    return background(phi.function_space)


def check_level_sets(level_sets: fem.Function | Sequence[fem.Function]) -> list[fem.Function]:
    """Return one or more distinct level sets of one mesh as a list, or refuse them."""
    functions = list(level_sets) if isinstance(level_sets, Sequence) else [level_sets]
    if not functions:
        raise ValueError("The list of level sets is empty.")
    if len({id(check_level_set(phi)) for phi in functions}) > 1:
        raise ValueError("The level sets are on different meshes. Interpolate all onto one mesh.")
    if len(set(map(id, functions))) < len(functions):
        raise ValueError("The same level set is listed twice.")
    return functions


class Snapshot:
    """A level set's values at the vertices, as of the last :func:`refresh`.

    Attributes:
        zero_bound: The size up to which a value may be a rounded zero; None if all are larger.
    """

    def __init__(self, phi: fem.Function) -> None:
        self.background = check_level_set(phi)
        self.function = phi
        self.dofs = self.background.numbering(phi.function_space)
        self.values = np.full(self.background.num_vertices, np.nan)
        self.version = 0
        self.zero_bound: float | None = None


def refresh(snapshots: Sequence[Snapshot]) -> None:
    """Copy the level sets that have changed on any rank. Collective."""
    if not snapshots:
        return
    mesh = snapshots[0].background
    count = mesh.num_owned_vertices
    current = [s.function.x.array[s.dofs][:count] for s in snapshots]
    flags = np.zeros((len(snapshots), 2), np.int8)
    for row, snapshot, values in zip(flags, snapshots, current):
        if not np.array_equal(values, snapshot.values[:count]) or snapshot.version == 0:
            row[:] = True, not np.isfinite(snapshot.function.x.array).all()
    mesh.comm.Allreduce(MPI.IN_PLACE, flags, op=MPI.MAX)
    for (changed, invalid), snapshot, values in zip(flags, snapshots, current):
        if invalid:
            raise ValueError(
                f"The level set {snapshot.function.name!r} has NaN or infinite values. "
                "Give it a finite value at every vertex."
            )
        if changed:
            snapshot.values[:count] = values
            mesh.share(snapshot.values)
            sizes = abs(values)
            extremes = np.array([sizes.max(initial=0), -sizes.min(initial=np.inf)])
            mesh.comm.Allreduce(MPI.IN_PLACE, extremes, op=MPI.MAX)
            bound = ROUNDING * extremes[0]
            snapshot.zero_bound = bound if -extremes[1] <= bound else None
            snapshot.version += 1

# SPDX-License-Identifier: MIT
"""Checked copies of level sets, which tell when the originals have moved."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx import fem
from dolfinx_multiphase.geometry.affine import Terms, weighted_sum
from dolfinx_multiphase.geometry.background import check_level_set
from dolfinx_multiphase.geometry.core import call, lib, pointer

#: Differences below this fraction of a level set's nearby values are taken for rounding errors.
#: It is 4096 rounding units, which leaves room for the arithmetic that made the values.
#: ``cpp/cutting/planes.h`` merges planes at the same bound.
ROUNDING = 2.0**-40


def check_level_sets(level_sets: fem.Function | Sequence[fem.Function]) -> list[fem.Function]:
    """Return one or more distinct level sets of one mesh as a list, or refuse them."""
    functions = list(level_sets) if isinstance(level_sets, Sequence) else [level_sets]
    if not functions:
        raise ValueError("The list of level sets is empty. Give at least one P1 function.")
    if len({id(check_level_set(phi)) for phi in functions}) > 1:
        raise ValueError("The level sets are on different meshes. Interpolate all onto one mesh.")
    if len(set(map(id, functions))) < len(functions):
        repeated = next(f for f in functions if sum(f is other for other in functions) > 1)
        raise ValueError(f"The same level set is listed twice: {repeated.name!r}. List each once.")
    return functions


class Snapshot:
    """A level set's values at the vertices, as of the last :func:`refresh`.

    Attributes:
        terms: The level set, as a weighted sum of functions.
        key: Equal for equal sums, and ordered by the functions' ages.
        version: How often the values have changed, which is the same on every rank.
        summary: From ``dm_copy_changed``, for this rank: 1 while a change has yet to reach the
            other ranks, the largest size of a value, and minus the least.
        zero_bound: The size up to which a value may be a rounded zero; None if all are larger.
    """

    def __init__(self, terms: Terms) -> None:
        self.background = check_level_set(terms[0][1])
        self.terms = terms
        self.key = tuple((phi.count(), weight) for weight, phi in terms)
        self.dofs = [self.background.numbering(phi.function_space) for _, phi in terms]
        self.values = np.zeros(self.background.num_vertices)
        self.summary = np.array([1.0, 0, 0])
        self._outputs = (
            pointer(self.values),
            self.background.num_owned_vertices,
            pointer(self.summary),
        )
        self.version = 0
        self.zero_bound: float | None = None


def refresh(snapshots: Sequence[Snapshot]) -> None:
    """Copy the level sets that have changed on any rank. Collective."""
    if not snapshots:
        return
    mesh = snapshots[0].background
    for s in snapshots:
        values = weighted_sum(s.terms, s.dofs)
        call(lib.dm_copy_changed, values, *s._outputs)
        if s.summary[0] and not np.isfinite(values[mesh.num_owned_vertices :]).all():
            s.summary[1] = np.inf
    # A step of an optimiser asks hundreds of times, and nearly always nothing has changed.
    if mesh.comm.size == 1 and not any(s.summary[0] for s in snapshots):
        return
    summaries = np.array([s.summary for s in snapshots])
    mesh.comm.Allreduce(MPI.IN_PLACE, summaries, op=MPI.MAX)
    for (changed, largest, minus_least), snapshot in zip(summaries.tolist(), snapshots):
        if largest == np.inf:
            names = " or ".join(repr(phi.name) for _, phi in snapshot.terms)
            raise ValueError(
                f"The level set {names} has NaN or infinite values. "
                "Give it a finite value at every vertex."
            )
        if changed:
            mesh.share(snapshot.values)
            snapshot.zero_bound = ROUNDING * largest if -minus_least <= ROUNDING * largest else None
            snapshot.version += 1
            snapshot.summary[0] = 0

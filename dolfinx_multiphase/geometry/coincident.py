# SPDX-License-Identifier: MIT
"""Opposed level sets whose common zero set runs through mesh vertices or along mesh facets.

Zero counts as outside, so such a pair would leave a gap of no width with a surface on each side.
To make them one surface, zero counts as inside there for those that oppose the earliest. A pair
that vanishes only to rounding is first read as vanishing exactly.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx import la
from dolfinx_multiphase.geometry.background import Background
from dolfinx_multiphase.geometry.snapshot import ROUNDING, Snapshot
from dolfinx_multiphase.parallel import accumulate


def _scaled(local: np.ndarray) -> np.ndarray:
    """Scale each cell's values to a largest size of 1, unless all are zero."""
    sizes = abs(local).max(axis=-1, keepdims=True)
    return local / np.where(sizes > 0, sizes, 1)


def _opposed(local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (level set, cell, vertex) values, tell which oppose any multiple, and their earliest."""
    unit = _scaled(local)
    some, earliest = np.zeros((2, *local.shape[:2]), bool)
    for i, own in enumerate(unit):
        same, opposite = (abs(unit - sign * own).max(axis=2) <= ROUNDING for sign in (1, -1))
        some[i] = (opposite & ~same).any(axis=0)
        earliest[i] = some[i] & (opposite.argmax(axis=0) < same.argmax(axis=0))
    return some, earliest


def _zeroed(mesh: Background, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Copy a level set, with zero at these cells' vertices where no cell can tell it from zero."""
    chosen, needed = np.zeros((2, mesh.num_vertices))
    chosen[mesh.cells[cells]] = 1
    marked = mesh.share(chosen, add=True) > 0
    owned = mesh.cells[: mesh.num_owned_cells]
    near = owned[marked[owned].any(axis=1)]
    needed[near[abs(_scaled(values[near])) > ROUNDING]] = 1
    return np.where(marked & (mesh.share(needed, add=True) == 0), 0.0, values)


def _lowered_on_facets(
    mesh: Background, cells: np.ndarray, local: np.ndarray, bits: np.ndarray
) -> np.ndarray:
    """Return, for each facet of these cells, the level sets that cross it against the earliest."""
    aligned = np.count_nonzero(local, axis=2, keepdims=True) == 1
    sides = aligned[..., None] & np.stack([local < 0, local > 0], axis=3)
    signs = np.tensordot(bits, sides, 1)
    # The sum over a facet's two cells, less this cell's share, is the neighbour's.
    sums = la.vector(mesh.facet_map, 2, dtype=np.int64)
    table, facets = sums.array.view(np.uint64).reshape(-1, 2), mesh.cell_facets[cells]
    np.add.at(table, facets, signs)
    accumulate(sums)
    across = table[facets] - signs
    rising, falling = signs[..., 0] & across[..., 1], signs[..., 1] & across[..., 0]
    earliest = (rising | falling) & -(rising | falling)
    return np.where(rising & earliest, falling, rising)


def reconcile(snapshots: Sequence[Snapshot]) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Return the ``values`` and ``lowered`` of a ``dm_geometry`` on the cells. Collective."""
    values = [snapshot.values for snapshot in snapshots]
    vanishing = {i: s.zero_bound for i, s in enumerate(snapshots) if s.zero_bound is not None}
    if len(vanishing) < 2:
        return values, None
    mesh = snapshots[0].background
    shared = np.sum([abs(values[i]) <= bound for i, bound in vanishing.items()], axis=0) >= 2
    owned = mesh.cells[: mesh.num_owned_cells if shared.any() else 0]
    cells = np.flatnonzero(shared[owned].any(axis=1))
    some, earliest = _opposed(np.array([values[i][mesh.cells[cells]] for i in vanishing]))
    if not mesh.comm.allreduce(some.any(), op=MPI.LOR):
        return values, None
    for i, opposed in zip(vanishing, some):
        values[i] = _zeroed(mesh, values[i], cells[opposed])

    local = np.array([values[i][mesh.cells[cells]] for i in vanishing])
    bits = np.array([1 << i for i in vanishing], np.uint64)
    masks = la.vector(mesh.mesh.topology.index_map(mesh.dim), mesh.dim + 2, dtype=np.int64)
    lowered = masks.array.view(np.uint64).reshape(-1, mesh.dim + 2)
    lowered[cells, :-1] = _lowered_on_facets(mesh, cells, local, bits)
    lowered[cells, -1] = bits @ (earliest & ~local.all(axis=2))
    masks.scatter_forward()
    return values, lowered.copy()

# SPDX-License-Identifier: MIT
"""Opposed level sets whose common zero set runs through mesh vertices or along mesh facets.

Take two phases given by phi = x - 1/2 and psi = 1/2 - x, on a mesh with vertices at x = 1/2. A zero
counts as outside, so those vertices are in neither phase. The cutter would see a gap of no width
with a surface on each side, and no interface: a Nitsche coupling would silently vanish. Wegert,
Berggren and Challis exclude this case (Assumption 3.2), but round numbers easily give it.

Two level sets are opposed in a cell if one is a negative multiple of the other there. The remedy is
to break the tie. The oldest keeps the rule that zero is outside. Those that oppose it are lowered:
they count as inside where they vanish, as if an infinitesimal had been subtracted. Each point of
the zero set is then in exactly one phase. :func:`reconcile` takes three steps:

1. Find the cells with a vertex at which two level sets are zero to rounding, and the opposed pairs
   in them. Usually there are none, and it ends here.
2. Make those rounded zeros exact, in copies. The user's level sets are never changed.
3. Record which level sets are lowered, as masks with bit i for level set i. A cell has one mask for
   each facet, on which its neighbour must agree, and one for the rest of it.

``cpp/cutting/planes.h`` reads the masks. It also merges planes that coincide within a cell.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx import la
from dolfinx_multiphase.geometry.background import Background
from dolfinx_multiphase.geometry.snapshot import ROUNDING, Snapshot
from dolfinx_multiphase.parallel import accumulate


def _normalised(local: np.ndarray) -> np.ndarray:
    """Scale each cell's values to a largest size of 1, unless all are zero."""
    sizes = abs(local).max(axis=-1, keepdims=True)
    return local / np.where(sizes > 0, sizes, 1)


def _opposed(local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the opposed level sets in some cells, from values of shape (level set, cell, vertex).

    Returns:
        Two masks of shape (level set, cell): whether it is a negative multiple of any other, and
        whether it is one of the oldest among its multiples.
    """
    unit = _normalised(local)
    opposes_any, opposes_oldest = np.zeros((2, *local.shape[:2]), bool)
    for i, own in enumerate(unit):
        same, opposite = (abs(unit - sign * own).max(axis=2) <= ROUNDING for sign in (1, -1))
        # A level set that is zero throughout the cell is both, and opposes nothing.
        opposes_any[i] = (opposite & ~same).any(axis=0)
        # Level sets are ordered by age, and argmax finds the first that is true.
        opposes_oldest[i] = opposes_any[i] & (opposite.argmax(axis=0) < same.argmax(axis=0))
    return opposes_any, opposes_oldest


def _with_exact_zeros(mesh: Background, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Copy a level set, with its rounded zeros at these cells' vertices made exact. Collective.

    A value is a rounded zero only if it is negligible in every cell round its vertex, on any rank.
    On a graded mesh, what is negligible in a large cell may place the surface in a small one.
    """
    chosen, significant = np.zeros((2, mesh.num_vertices))
    chosen[mesh.cells[cells]] = 1
    marked = mesh.share(chosen, add=True) > 0
    owned = mesh.cells[: mesh.num_owned_cells]
    near = owned[marked[owned].any(axis=1)]
    significant[near[abs(_normalised(values[near])) > ROUNDING]] = 1
    return np.where(marked & (mesh.share(significant, add=True) == 0), 0.0, values)


def _lowered_on_facets(
    mesh: Background, cells: np.ndarray, local: np.ndarray, bits: np.ndarray
) -> np.ndarray:
    """Return the mask of the lowered level sets on each facet of these cells. Collective.

    A level set that vanishes on a whole facet may have another slope beyond it, so the values in
    one cell do not show whether two are opposed. Their signs on both sides do. Of those that change
    sign across the facet, the ones that do so against the oldest are lowered. Seen from the other
    cell, rising and falling change places, so both cells find the same mask.

    Args:
        mesh: The background mesh.
        cells: Owned cells.
        local: The level sets' values in them, shape (level set, cell, vertex).
        bits: Each level set's bit in a mask.
    """
    # A level set vanishes on facet j if only the opposite vertex, j, has a value. signs[cell, j]
    # holds two masks of such level sets: those negative in the cell, and those positive.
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
    oldest = (rising | falling) & -(rising | falling)  # x & -x is the lowest bit of x.
    return np.where(rising & oldest, falling, rising)


def reconcile(snapshots: Sequence[Snapshot]) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Return the ``values`` and ``lowered`` of a ``dm_geometry`` on the cells. Collective.

    Args:
        snapshots: The level sets of one region or surface, oldest first.

    Returns:
        Each level set's values at the vertices; and masks of shape (cells, dim + 2), for each facet
        and then for the rest of the cell, or None if no level sets are opposed.
    """
    values = [snapshot.values for snapshot in snapshots]
    vanishing = {i: s.zero_bound for i, s in enumerate(snapshots) if s.zero_bound is not None}
    if len(vanishing) < 2:
        return values, None
    mesh = snapshots[0].background
    shared = np.sum([abs(values[i]) <= bound for i, bound in vanishing.items()], axis=0) >= 2
    owned = mesh.cells[: mesh.num_owned_cells if shared.any() else 0]
    cells = np.flatnonzero(shared[owned].any(axis=1))
    local = np.array([values[i][mesh.cells[cells]] for i in vanishing])
    opposes_any, opposes_oldest = _opposed(local)
    if not mesh.comm.allreduce(opposes_any.any(), op=MPI.LOR):
        return values, None

    for i, opposed in zip(vanishing, opposes_any):
        values[i] = _with_exact_zeros(mesh, values[i], cells[opposed])

    local = np.array([values[i][mesh.cells[cells]] for i in vanishing])
    bits = np.array([1 << i for i in vanishing], np.uint64)
    # DOLFINx has no unsigned vectors, so the masks reach the ghost cells as int64.
    masks = la.vector(mesh.mesh.topology.index_map(mesh.dim), mesh.dim + 2, dtype=np.int64)
    lowered = masks.array.view(np.uint64).reshape(-1, mesh.dim + 2)
    lowered[cells, :-1] = _lowered_on_facets(mesh, cells, local, bits)
    lowered[cells, -1] = bits @ (opposes_oldest & ~local.all(axis=2))
    masks.scatter_forward()
    return values, lowered.copy()

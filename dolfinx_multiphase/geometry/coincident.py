# SPDX-License-Identifier: MIT
"""Level sets that vanish on the same mesh facet with opposite signs.

Zero counts as outside, so such a pair would leave a gap of no width with a surface on each side.
To make them one surface, zero counts as inside on that facet for those that oppose the earliest.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from dolfinx import la
from dolfinx_multiphase.geometry.snapshot import Snapshot
from dolfinx_multiphase.parallel import accumulate


def lowered_level_sets(snapshots: Sequence[Snapshot]) -> np.ndarray | None:
    """Return the masks ``dm_geometry.lowered`` for the mesh's cells, or None if all are empty."""
    vanishing = [(np.uint64(1 << i), s.values) for i, s in enumerate(snapshots) if s.has_zeros]
    if len(vanishing) < 2:
        return None
    mesh = snapshots[0].background
    shared = np.sum([values == 0 for _, values in vanishing], axis=0) >= 2
    cells = np.flatnonzero(shared[mesh.cells[: mesh.num_owned_cells]].sum(axis=1) >= mesh.dim)

    # For each facet of those cells: which level sets vanish on it, by their sign within the cell.
    signs = np.zeros((len(cells), mesh.dim + 1, 2), np.uint64)
    for bit, values in vanishing:
        local = values[mesh.cells[cells]]
        aligned = np.count_nonzero(local, axis=1, keepdims=True) == 1
        signs[aligned & (local < 0), 0] |= bit
        signs[aligned & (local > 0), 1] |= bit
    if not mesh.comm.allreduce(signs.all(axis=2).any(), op=MPI.LOR):
        return None

    # The sum over a facet's two cells, less this cell's share, is the neighbour's.
    sums = la.vector(mesh.facet_map, 2, dtype=np.int64)
    table, facets = sums.array.view(np.uint64).reshape(-1, 2), mesh.cell_facets[cells]
    np.add.at(table, facets, signs)
    accumulate(sums)
    across = table[facets] - signs
    rising, falling = signs[..., 0] & across[..., 1], signs[..., 1] & across[..., 0]
    earliest = (rising | falling) & -(rising | falling)

    masks = la.vector(mesh.mesh.topology.index_map(mesh.dim), mesh.dim + 2, dtype=np.int64)
    lowered = masks.array.view(np.uint64).reshape(-1, mesh.dim + 2)
    lowered[cells, :-1] = np.where(rising & earliest, falling, rising)
    masks.scatter_forward()
    return lowered.copy()

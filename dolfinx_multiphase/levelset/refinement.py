# SPDX-License-Identifier: MIT
"""Meshes that are fine where a design needs it."""

from collections.abc import Sequence

import numpy as np

import basix
from dolfinx.mesh import GhostMode, Mesh, RefinementOption, create_cell_partitioner, refine
from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.levelset.halo import nearest
from dolfinx_multiphase.levelset.locating import interpolated
from dolfinx_multiphase.levelset.surfaces import Samples, sample_surfaces

#: Cells up to this many times the wanted size are fine enough. It is just under the least factor,
#: 2 / sqrt(3), by which a bisection shortens the cells of a box.
SLACK = 1.14

#: A cell is split if its midpoint is within this many of its diameters of a surface. That leaves
#: four or five of the finest cells on each side, and grades the rest.
BAND = 2.0


def diameters(mesh: Mesh) -> np.ndarray:
    """Return the diameter of each owned cell."""
    dim = mesh.topology.dim
    return mesh.h(dim, np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32))


def count_cells(mesh: Mesh) -> int:
    """Return the number of cells on all ranks."""
    return mesh.topology.index_map(mesh.topology.dim).size_global


def split(mesh: Mesh, cells: np.ndarray, longest_only: bool = False) -> Mesh:
    """Halve the edges of some cells, and share the new mesh out evenly, with ghost cells.

    Halving only the longest edges leaves DOLFINx no ties to break on a structured mesh. A few
    rounds of it even give a box's cells the box's own symmetry.
    """
    dim = mesh.topology.dim
    mesh.topology.create_entities(1)
    mesh.topology.create_connectivity(dim, 1)
    edges = mesh.topology.connectivity(dim, 1).array.reshape(-1, 3 * dim - 3)[cells]
    if longest_only:
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
        first, second = np.transpose(basix.topology(mesh.basix_cell())[1])
        lengths = np.linalg.norm(corners[:, first] - corners[:, second], axis=2)
        edges = edges[lengths > (1 - 1e-6) * lengths.max(axis=1, keepdims=True)]
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2) if mesh.comm.size > 1 else None
    return refine(mesh, np.unique(edges), partitioner, RefinementOption.none)[0]


def mesh_for(design: Design, size: float, everywhere: bool = False, bulk: int = 0) -> Mesh:
    """Refine a design's first mesh until the cells round its surfaces have this size. Collective.

    With ``everywhere``, so have all other cells that are not within kept parts. The cells
    that are left coarser than that are halved ``bulk`` times.
    """
    mesh, vertices = design._coarsest, design._vertices
    points = np.vstack([samples.points for samples in sample_surfaces(design)])
    kept = np.min([vertices.sizes, *(part.values for part in design._kept.values())], axis=0)
    for _ in range(bulk * mesh.topology.dim):
        mesh = split(mesh, np.flatnonzero(diameters(mesh) > SLACK * size), longest_only=True)
    while True:
        sizes = diameters(mesh)
        cells = np.flatnonzero(sizes > SLACK * size)
        middles = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]].mean(axis=1)
        reach = BAND * sizes[cells]
        wanted = nearest(mesh.comm, points, middles, reach.max(initial=0))[0] < reach
        if everywhere:
            wanted |= interpolated(vertices, kept[:, None], middles)[:, 0] > 0
        if not mesh.comm.allreduce(np.count_nonzero(wanted)):
            # On several ranks even the first mesh is shared out anew, to have ghost cells.
            return (
                split(mesh, cells[:0]) if mesh is design._coarsest and mesh.comm.size > 1 else mesh
            )
        mesh = split(mesh, cells[wanted], longest_only=True)


def outgrown(design: Design, surfaces: Sequence[Samples], size: float) -> bool:
    """Whether more than a thirtieth of a design's surfaces have left the cells of this size."""
    corners = np.vstack([samples.vertices for samples in surfaces])
    coarse = design._vertices.sizes[corners].mean(axis=1) > 1.35 * size
    left, total = design.mesh.comm.allreduce(np.array([coarse.sum(), len(coarse)]))
    return bool(left > total / 30)


def count_near(design: Design, surfaces: Sequence[Samples]) -> int:
    """Count the cells that touch a cut one. A finer mesh splits all of those, and more."""
    vertices = design._vertices
    marked = vertices.marked(np.vstack([samples.vertices for samples in surfaces]))
    return design.mesh.comm.allreduce(np.count_nonzero(marked[vertices.owned_cells].any(axis=1)))

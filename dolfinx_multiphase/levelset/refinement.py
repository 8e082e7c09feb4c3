# SPDX-License-Identifier: MIT
"""Meshes that are fine where a design needs it."""

from collections.abc import Sequence

import numpy as np

import basix
from dolfinx import la
from dolfinx.mesh import GhostMode, Mesh, RefinementOption, create_cell_partitioner, refine
from dolfinx_multiphase.geometry.periodic import lattice_of, repeating_as
from dolfinx_multiphase.geometry.sets import current_cuts
from dolfinx_multiphase.geometry.ties import Images
from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.levelset.locating import interpolated
from dolfinx_multiphase.levelset.surfaces import Samples, sample_surfaces
from dolfinx_multiphase.parallel import accumulate, anywhere, counted, greatest

#: Cells up to this many times the wanted size are fine enough. It is just under the least factor,
#: 2 / sqrt(3), by which a bisection shortens the cells of a box.
SLACK = 1.14

#: A cell is split if its midpoint is within this many of its diameters of a surface. That leaves
#: four or five of the finest cells on each side, and grades the rest.
BAND = 2.0

#: How much finer the cells are at a re-entrant corner of the mesh. An optimiser leaves a sharp
#: notch of about a cell there, whose stress it cannot see.
GRADING = 4


def diameters(mesh: Mesh) -> np.ndarray:
    """Return the diameter of each owned cell."""
    dim = mesh.topology.dim
    return mesh.h(dim, np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32))


def count_cells(mesh: Mesh) -> int:
    """Return the number of cells on all ranks."""
    return mesh.topology.index_map(mesh.topology.dim).size_global


def _ends(mesh: Mesh, cells: np.ndarray | slice) -> np.ndarray:
    """Return the ends of some cells' edges, shape (cells, edges, 2, 3)."""
    return mesh.geometry.x[mesh.geometry.dofmaps[0][cells][:, basix.topology(mesh.basix_cell())[1]]]


def _longest(ends: np.ndarray) -> np.ndarray:
    """Mark the longest of each set of edges, with any that tie."""
    lengths = np.linalg.norm(ends[..., 0, :] - ends[..., 1, :], axis=-1)
    return lengths > (1 - 1e-6) * lengths.max(axis=-1, keepdims=True)


def _matched(mesh: Mesh, table: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Add edges until refinement will split no others, and each one's images are among them.

    DOLFINx also splits the longest edge of any triangle that has a split edge. Left to itself, that
    could spread to one face of the cell and not to the opposite one.
    """
    index_map, ends = mesh.topology.index_map(1), _ends(mesh, slice(None))
    marks = la.vector(index_map)
    middles = np.zeros((len(marks.array), 3))
    middles[table] = ends.mean(axis=2)
    images = Images(lattice_of(mesh), index_map, middles)
    sides = [face[1] for face in basix.cell.sub_entity_connectivity(mesh.basix_cell())[2]]
    triangles, longest = table[:, sides], _longest(ends[:, sides])
    marks.array[edges] = 1
    while True:
        chosen = images.mean(accumulate(marks)) > 0
        needed = triangles[longest & chosen[triangles].any(axis=2, keepdims=True)]
        if not anywhere(mesh.comm, not chosen[needed].all()):
            return np.flatnonzero(chosen).astype(np.int32)
        marks.array[:] = chosen
        marks.array[needed] = 1


def split(mesh: Mesh, cells: np.ndarray, longest_only: bool = False) -> Mesh:
    """Halve the edges of some cells, and share the new mesh out evenly, with ghost cells.

    Halving only the longest edges leaves DOLFINx no ties to break on a structured mesh. A few
    rounds of it even give a box's cells the box's own symmetry. A periodic mesh keeps its opposite
    faces matched.
    """
    dim = mesh.topology.dim
    mesh.topology.create_entities(1)
    mesh.topology.create_connectivity(dim, 1)
    table = mesh.topology.connectivity(dim, 1).array.reshape(-1, 3 * dim - 3)
    edges = table[cells][_longest(_ends(mesh, cells))] if longest_only else table[cells]
    if lattice_of(mesh):
        edges = _matched(mesh, table, edges)
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2) if mesh.comm.size > 1 else None
    return repeating_as(mesh, refine(mesh, np.unique(edges), partitioner, RefinementOption.none)[0])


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
        wanted = vertices.nearest(points, middles, reach.max(initial=0))[0] < reach
        if everywhere:
            wanted |= interpolated(vertices, kept[:, None], middles)[:, 0] > 0
        if not anywhere(mesh.comm, wanted.any()):
            mesh = _graded(design, mesh, size)
            # On several ranks even the first mesh is shared out anew, to have ghost cells.
            return (
                split(mesh, cells[:0]) if mesh is design._coarsest and mesh.comm.size > 1 else mesh
            )
        mesh = split(mesh, cells[wanted], longest_only=True)


def _graded(design: Design, mesh: Mesh, size: float) -> Mesh:
    """Refine a mesh towards its re-entrant corners, to ``GRADING`` times finer than ``size``."""
    corners = design._reentrant
    while anywhere(mesh.comm, len(corners)):
        sizes = diameters(mesh)
        cells = np.flatnonzero(sizes > SLACK * size / GRADING)
        middles = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]].mean(axis=1)
        reach = BAND * sizes[cells]
        wanted = design._vertices.nearest(corners, middles, reach.max(initial=0))[0] < reach
        if not anywhere(mesh.comm, wanted.any()):
            break
        mesh = split(mesh, cells[wanted], longest_only=True)
    return mesh


def outgrown(design: Design, surfaces: Sequence[Samples], narrow: np.ndarray, size: float) -> bool:
    """Whether a design has left the cells of this size, and needs a new mesh. Collective.

    It has if a thirtieth of its surfaces lie in cells a bisection coarser, or any narrow part nears
    those that are two coarser. A member two fine cells thick could snap there unseen.

    Args:
        design: The design.
        surfaces: Each phase's surface.
        narrow: The vertices of the cell of each piece of a member or gap near its least thickness.
        size: The size of the fine cells.
    """
    corners = np.vstack([samples.vertices for samples in surfaces])
    every, thin = (design._vertices.sizes[cells].mean(axis=1) / size for cells in (corners, narrow))
    counts = [np.sum(every > 1.35), len(every), np.sum(thin > 1.6)]
    left, total, endangered = counted(design.mesh.comm, counts)
    return bool(left > total / 30 or endangered)


def count_near(design: Design, surfaces: Sequence[Samples]) -> int:
    """Count the cells that touch a cut one. A finer mesh splits all of those, and more."""
    vertices = design._vertices
    marked = vertices.marked(np.vstack([samples.vertices for samples in surfaces]))
    return counted(design.mesh.comm, np.count_nonzero(marked[vertices.owned_cells].any(axis=1)))


def imbalance(design: Design) -> tuple[float, float]:
    """Return the busiest rank's count over the mean: of active cells, and of cut ones. Collective.

    Each phase counts its own. The first sets the cost of a solve, and the second that of cutting.
    """
    cuts, comm = current_cuts(*design.regions.values()), design.mesh.comm
    crossed = sum(len(cut.entries) for cut in cuts)
    counts = [sum(len(cut.whole) for cut in cuts) + crossed, crossed]
    sums = counted(comm, counts)
    active, cut = np.where(sums > 0, greatest(comm, counts) * comm.size / np.maximum(sums, 1), 1)
    return float(active), float(cut)

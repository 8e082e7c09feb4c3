# SPDX-License-Identifier: MIT
"""Meshes that conform to the phases, for a solver that knows nothing of level sets."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from numbers import Real

import numpy as np

import basix.ufl
import dolfinx
import ufl
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import MeshTags
from dolfinx_multiphase.geometry import Region, quadrature
from dolfinx_multiphase.io.fitting.draft import Draft, qualities
from dolfinx_multiphase.io.fitting.gathering import OFFSET, SEAMS, UNTAGGED, gather
from dolfinx_multiphase.io.fitting.splitting import split
from dolfinx_multiphase.io.fitting.steps import fit, warn_of_lost_films
from dolfinx_multiphase.io.mesh_files import write_mesh
from dolfinx_multiphase.io.mirrors import Mirror, Plane, planes_of
from dolfinx_multiphase.io.optional import need
from dolfinx_multiphase.io.pieces import check_phases
from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.parallel import collective


class FittedMesh(MeshData):
    """What :func:`fitted_mesh` returns: the ``MeshData`` of DOLFINx's Gmsh reader, which can save.

    Attributes:
        mesh: The mesh, on the regions' communicator and with ghost cells.
        cell_tags: Each cell's phase: 1, 2, ... in the order given.
        facet_tags: The background mesh's facet tags, wherever there is material on those facets.
        physical_groups: The dimension and number of each phase, and of each named facet tag.
    """

    def write(self, path: str | os.PathLike) -> None:
        """Save the mesh and its tags as ``.xdmf``, or as Gmsh's ``.msh``. Collective."""
        write_mesh(path, self)

    @property
    def quality(self) -> float:
        """The least volume of a cell, over that of a regular one as long as it. Collective."""
        geometry = self.mesh.geometry
        local = abs(qualities(geometry.x[geometry.dofmaps[0], : geometry.dim])).min(initial=1)
        return float(min(self.mesh.comm.allgather(local)))


def fitted_mesh(
    phases: Mapping[str, Region] | Design,
    size: float | None = None,
    *,
    facet_tags: MeshTags | None = None,
    mirror: Mirror = None,
) -> FittedMesh:
    """Mesh the phases' true geometry with well-shaped triangles or tetrahedra. Collective.

    The background cells are split along the level sets, and the Mmg library remeshes the pieces.
    The surfaces are then moved to their L² projection onto the new facets. Each phase keeps its
    volume to 0.5%, and no cell has under a fiftieth of the volume of a regular one with its longest
    edge. Where a wedge or a film rules that out, a warning is logged. Flat parts of the background
    mesh's boundary stay flat to rounding. Rank 0 does the meshing, with the ``fitted`` extra.

    Args:
        phases: Regions that do not overlap, by name. A :class:`Design` gives its materials, its
            facet tags and their names.
        size: The edge length to aim for. Edges are shorter where a surface curves. By default they
            are as long as those of the background mesh at the same place.
        facet_tags: Tags of the background mesh's facets, such as supports and loads, to carry over.
        mirror: Planes of symmetry on the mesh's boundary to complete it by, as ``{"y": 0}``.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
        >>> disc = dm.Region(dm.level_set(square, dm.ball((0.5, 0.5), 0.3)))
        >>> fitted = dm.fitted_mesh({"fibre": disc, "resin": ~disc}, size=0.1)
        >>> fitted.physical_groups["resin"].tag
        2
    """
    names: Mapping[str, tuple[int, int]] = {}
    if isinstance(phases, Design):
        if facet_tags is None:
            facet_tags, names = phases.facet_tags, phases.tag_names
        phases = phases.regions
    return fit_phases(phases, size, facet_tags, names, mirror=mirror).fitted


@dataclass(frozen=True)
class Fit:
    """A fitted mesh, and what its cells were in the background mesh.

    Attributes:
        fitted: The mesh.
        cell_tags: The background mesh's cell tags, on this one.
        free_facets: The local facets of its boundary that are not on the background mesh's.
    """

    fitted: FittedMesh
    cell_tags: MeshTags
    free_facets: np.ndarray


def fit_phases(
    phases: Mapping[str, Region],
    size: float | None,
    facet_tags: MeshTags | None,
    names: Mapping[str, tuple[int, int]],
    cell_tags: MeshTags | None = None,
    seams: Sequence[np.ndarray] = (),
    mirror: Mirror = None,
) -> Fit:
    """Do :func:`fitted_mesh`, conforming also to cell tags, and to :func:`gather`'s seams."""
    background = check_phases(phases)
    _check(background, size, facet_tags)
    comm, dim, planes = background.comm, background.topology.dim, planes_of(mirror, background)
    gathered = gather(list(phases.values()), cell_tags, facet_tags, seams)
    cut = {name: comm.allreduce(quadrature(D, 1).weights.sum()) for name, D in phases.items()}
    x, cells, facets = np.empty((0, dim)), np.empty((0, dim + 1), int), np.empty((0, dim), int)
    labels, marks, kinds = np.empty(0, int), np.empty(0, int), None
    with collective(comm):
        if gathered is not None:
            need("mmgpy", "fitted")
            draft, kinds, marks = split(*gathered)
            _refuse_overlaps(list(phases), kinds[:, 1:])
            holders = kinds[:, 1:].argmax(axis=1)
            warn_of_lost_films(draft, holders, cut)
            draft = reduce(_doubled, planes, fit(draft, holders, marks, size))
            x, cells, labels = draft.x, draft.cells, draft.labels
            facets, marks = draft.facets, marks[draft.patches]
    element = basix.ufl.element("Lagrange", background.basix_cell(), 1, shape=(dim,))
    partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, 2)
    mesh = dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), x, partitioner)
    labelled = _distributed(mesh, cells, labels)
    local, rows = labelled.indices, comm.bcast(kinds)[labelled.values]

    def on_cells(chosen: np.ndarray | slice, values: np.ndarray) -> MeshTags:
        tags = dolfinx.mesh.meshtags(mesh, dim, local[chosen], values[chosen].astype(np.int32))
        tags.name = "cell_tags"
        return tags

    codes, outer = marks // SEAMS, marks % 2 == 1
    walls = _distributed(mesh, facets[outer], marks[outer] % 2).indices
    carried = _distributed(mesh, facets[codes != UNTAGGED], codes[codes != UNTAGGED] - OFFSET)
    carried.name = "facet_tags"
    groups = {name: PhysicalGroup(*group) for name, group in names.items() if group[0] == dim - 1}
    groups |= {name: PhysicalGroup(dim, number) for number, name in enumerate(phases, 1)}
    numbers = on_cells(slice(None), 1 + rows[:, 1:].argmax(axis=1))
    return Fit(
        FittedMesh(mesh, numbers, carried, None, None, groups),
        on_cells(rows[:, 0] != UNTAGGED, rows[:, 0] - OFFSET),
        np.setdiff1d(dolfinx.mesh.exterior_facet_indices(mesh.topology), walls),
    )


def _doubled(draft: Draft, plane: Plane) -> Draft:
    """Join a mesh to its mirror image. The facets in the plane lose their tags."""
    x, shared = draft.x.copy(), plane.holds(draft.x)
    x[shared, plane.axis] = plane.position
    images, numbers = x.copy(), np.arange(len(x)) + len(x) * ~shared
    images[:, plane.axis] = 2 * plane.position - x[:, plane.axis]
    kept = ~shared[draft.facets].all(axis=1)
    cells, facets = (
        np.vstack([rows, numbers[rows][:, [1, 0, *range(2, rows.shape[1])]]])
        for rows in (draft.cells, draft.facets[kept])
    )
    sizes, labels, patches = (
        np.tile(a, 2) for a in (draft.sizes, draft.labels, draft.patches[kept])
    )
    return Draft(np.vstack([x, images]), sizes, cells, labels, facets, patches).compacted()


def _check(mesh: dolfinx.mesh.Mesh, size: float | None, facet_tags: MeshTags | None) -> None:
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError("A fitted mesh needs a flat background mesh in 2D. Read it with gdim=2.")
    if not isinstance(size, Real | None):
        raise TypeError(f"size must be a length, not {type(size).__name__}.")
    if size is not None and not 0 < size < np.inf:
        raise ValueError(f"size must be a positive length, not {size}.")
    if facet_tags is None:
        return
    if not isinstance(facet_tags, MeshTags) or facet_tags.dim != mesh.topology.dim - 1:
        raise TypeError("facet_tags must be MeshTags of the background mesh's facets.")
    if facet_tags.topology.index_map(0) is not mesh.topology.index_map(0):
        raise ValueError(
            "facet_tags belong to another mesh than the regions. After dm.minimise, those on the "
            "refined mesh are result.design.facet_tags."
        )


def _refuse_overlaps(names: list[str], holders: np.ndarray) -> None:
    for row in holders[holders.sum(axis=1) > 1]:
        a, b = (names[i] for i in np.flatnonzero(row)[:2])
        raise ValueError(
            f"The phases {a!r} and {b!r} overlap, but a cell has only one. Subtract one region "
            "from the other."
        )


def _distributed(mesh: dolfinx.mesh.Mesh, entities: np.ndarray, values: np.ndarray) -> MeshTags:
    """Return tags for entities that rank 0 lists by the input numbers of their vertices."""
    dim = entities.shape[1] - 1
    mesh.topology.create_entities(dim)
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    local, values = dolfinx.io.distribute_entity_data(
        mesh, dim, entities.astype(np.int64), values.astype(np.int32)
    )
    return dolfinx.mesh.meshtags_from_entities(
        mesh, dim, dolfinx.graph.adjacencylist(local), values.astype(np.int32)
    )

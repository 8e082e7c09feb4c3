# SPDX-License-Identifier: MIT
"""Markers for material that has no path to an anchor."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx import fem, la
from dolfinx_multiphase.backend import LiveFunction
from dolfinx_multiphase.geometry import core
from dolfinx_multiphase.geometry.background import Background, background, entity_mask
from dolfinx_multiphase.geometry.cut import Cut
from dolfinx_multiphase.geometry.periodic import lattice_of
from dolfinx_multiphase.geometry.sets import Region, check_regions, current_cuts
from dolfinx_multiphase.geometry.wrapping import anchor_across_faces, part_slots
from dolfinx_multiphase.parallel import accumulate


class Marker(LiveFunction):
    """The result of :func:`isolated_volumes`."""

    def __init__(
        self, V: fem.FunctionSpace, region: Region, anchors: dict[str, np.ndarray]
    ) -> None:
        super().__init__(V, "isolated")
        self.region, self._anchors = region, anchors
        self._cut: Cut | None = None

    def fill(self, values: np.ndarray) -> None:
        """Mark the islands anew, if the region has changed."""
        (cut,) = current_cuts(self.region)
        if cut is not self._cut:
            fractions = isolated_fractions(self.region, self._anchors)
            values[self.function_space.dofmap.list[:, 0]] = fractions
            self._cut = cut


def isolated_fractions(region: Region, anchors: dict[str, np.ndarray]) -> np.ndarray:
    """Return the share of each local cell's material that has no path to an anchor. Collective.

    Args:
        region: The material.
        anchors: Whether each cell's ``"facets"`` and ``"vertices"`` anchor, shape (cells, dim + 1).
    """
    mesh, (cut,) = background(region.mesh), current_cuts(region)
    num_facets = mesh.facet_map.size_local + mesh.facet_map.num_ghosts
    (parts,) = core.collect(
        core.lib.dm_components, cut.geometry, mesh.cell_facets, num_facets, returns=[core.PART]
    )
    cells, bodies = parts["cell"], parts["body"]
    anchored = np.zeros(len(parts), bool)
    for kind, table in anchors.items():
        masks = table @ (1 << np.arange(mesh.dim + 1, dtype=np.int8))
        anchored[bodies[parts[kind] & masks[cells] != 0]] = True
    if lattice := lattice_of(region.mesh):
        anchor_across_faces(mesh, lattice, parts, anchored, endless=not anchors)
    elif mesh.comm.size > 1:
        _spread(mesh, cells, bodies, anchored)
    volumes = np.maximum(parts["volume"], np.finfo(float).tiny)
    loose, total = (
        np.bincount(cells, weights, len(mesh.cells))
        for weights in (volumes * ~anchored[bodies], volumes)
    )
    return loose / np.where(total > 0, total, 1)


def _spread(mesh: Background, cells: np.ndarray, bodies: np.ndarray, anchored: np.ndarray) -> None:
    """Anchor bodies through ghost cells, whose parts every rank lists in the same order."""
    slots, width = part_slots(mesh, cells)
    flags = la.vector(mesh.mesh.topology.index_map(mesh.dim), width, dtype=np.int32)
    while True:
        flags.array[slots] = anchored[bodies]
        reached = bodies[accumulate(flags)[slots] > 0]
        if mesh.comm.allreduce(anchored[reached].all(), op=MPI.LAND):
            return
        anchored[reached] = True


def isolated_volumes(
    region: Region, *, facets: npt.ArrayLike | None = None, vertices: npt.ArrayLike | None = None
) -> fem.Function:
    """Mark the material of a region that has no path through the region to an anchor. Collective.

    On a :func:`periodic_mesh`, paths go on across the faces. If no anchors are given there, the
    islands are the bodies that are not joined to any of their own images.

    Args:
        region: All the material that paths may run through, such as the union of the phases.
        facets: Local indices of mesh facets that anchor the material which touches them.
        vertices: Local indices of mesh vertices that anchor the material which holds them.

    Returns:
        A DG0 function that holds the isolated fraction of each cell's material. That is 1 on
        islands and 0 elsewhere, unless a cell holds both kinds. It follows the level sets, and
        it is not differentiated.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> ends = dm.Region(dm.level_set(square, lambda x: 0.3 - abs(x[0] - 0.5)))
        >>> clamp = dolfinx.mesh.locate_entities_boundary(square, 1, lambda x: x[0] < 1e-9)
        >>> round(dm.integrate(dm.isolated_volumes(ends, facets=clamp) * dm.dx(ends)), 9)
        0.2
    """
    mesh = background(check_regions(region)[0].mesh)
    mesh.require_ghosts()
    cell_vertices = mesh.mesh.topology.connectivity(mesh.dim, 0).array.reshape(-1, mesh.dim + 1)
    anchors = {
        kind: entity_mask(mesh, dim, [] if given is None else given)[table]
        for kind, dim, given, table in [
            ("facets", mesh.dim - 1, facets, mesh.cell_facets),
            ("vertices", 0, vertices, cell_vertices),
        ]
    }
    found = mesh.comm.allreduce(any(masks.any() for masks in anchors.values()), op=MPI.LOR)
    if lattice_of(region.mesh) and facets is None and vertices is None:
        anchors = {}
    elif not found:
        raise ValueError("There is no anchor: give at least one of the facets or vertices.")
    return Marker(fem.functionspace(region.mesh, ("DG", 0)), region, anchors)

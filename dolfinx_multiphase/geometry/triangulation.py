# SPDX-License-Identifier: MIT
"""Regions and surfaces as lists of simplices in physical space."""

from dataclasses import dataclass

import numpy as np

from dolfinx.mesh import entities_to_geometry
from dolfinx_multiphase.geometry.background import Background, background
from dolfinx_multiphase.geometry.cut import Cut
from dolfinx_multiphase.geometry.sets import Domain, Region, check_regions, current_cuts


@dataclass(frozen=True)
class Simplices:
    """This rank's simplices of a region or surface. Some may have no volume.

    Attributes:
        cells: The background cell of each, shape (n,).
        barycentric: Its vertices within that cell, shape (n, vertices, tdim + 1).
        points: Its vertices in space, shape (n, vertices, 3).
        whole: Whether it is a whole cell or facet of the mesh, shape (n,).
    """

    cells: np.ndarray
    barycentric: np.ndarray
    points: np.ndarray
    whole: np.ndarray


def check_domain(domain: Domain) -> Domain:
    """Refuse anything that is neither a region nor a surface."""
    if not isinstance(domain, Domain):
        raise TypeError(f"Expected a Region or a surface, not {type(domain).__name__}.")
    return domain


def cell_corners(mesh: Background, cells: np.ndarray) -> np.ndarray:
    """Return the coordinates of these cells' vertices, shape (n, tdim + 1, 3)."""
    # Reading the geometry's dofmap would copy all of it.
    nodes = entities_to_geometry(mesh.mesh, mesh.dim, np.ascontiguousarray(cells, np.int32))
    return mesh.mesh.geometry.x.take(nodes.reshape(-1, mesh.dim + 1), axis=0)


def _with_whole(cut: Cut, conforming: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    whole, entries = cut.whole, cut.entries
    if conforming:
        # A level set can cross a cell that lies wholly in a union, and split its neighbour.
        crossed = cut.crossed(whole)
        extra = np.zeros(np.count_nonzero(crossed), entries.dtype)
        extra["cell"] = whole[crossed]
        whole, entries = whole[~crossed], np.concatenate([entries, extra])
    entry, _, _, vertices = cut.simplices(entries, conforming)
    cells, barycentric = entries["cell"][entry], vertices[:, 0]
    if cut.is_surface:
        # The core orients a surface by its plane's gradient, which the normal may oppose.
        opposed = entries["plane"][entry] % 2 == 1
        barycentric[opposed, :2] = barycentric[opposed, 1::-1]
    else:
        corners = np.broadcast_to(np.eye(cut.dim + 1), (len(whole), cut.dim + 1, cut.dim + 1))
        cells, barycentric = np.r_[whole, cells], np.concatenate([corners, barycentric])
    return cells, barycentric, np.arange(len(cells)) < len(whole)


def _placed(
    mesh: Background,
    cells: np.ndarray,
    barycentric: np.ndarray,
    whole: np.ndarray,
    flip: np.ndarray,
) -> Simplices:
    """Map simplices into space, reversing those in ``flip`` or else in a mirrored cell."""
    corners = cell_corners(mesh, cells)
    edges = corners[:, 1:] - corners[:, :1]
    normals = np.cross(edges[:, 0], edges[:, 1])
    volumes = normals[:, 2] if mesh.dim == 2 else np.einsum("si,si->s", normals, edges[:, 2])
    flip = flip ^ (volumes < 0)
    barycentric[flip, :2] = barycentric[flip, 1::-1]
    return Simplices(cells, barycentric, barycentric @ corners, whole)


def simplices(domain: Domain, conforming: bool = False) -> Simplices:
    """Split a region into positively oriented simplices, or a surface into oriented ones.

    Collective. Each rank gets the simplices of the cells that it owns.

    Args:
        domain: The region or surface.
        conforming: Whether to split cut cells by every level set, so that neighbours match.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> left = dm.Region(dm.level_set(square, lambda x: x[0] - 0.3))
        >>> segments = dm.geometry.simplices(dm.boundary(left))
        >>> np.allclose(segments.points[..., 0], 0.3)
        True
    """
    (cut,) = current_cuts(check_domain(domain))
    cells, barycentric, whole = _with_whole(cut, conforming)
    # The core puts a surface's normal after its edges, and the right-hand rule puts it before.
    flip = np.full(len(cells), cut.is_surface and cut.dim == 2)
    return _placed(background(domain.mesh), cells, barycentric, whole, flip)


def exterior_simplices(region: Region, conforming: bool = False) -> Simplices:
    """Split the mesh's own boundary within a region into simplices that face outwards.

    Collective. The arguments are as for :func:`simplices`.
    """
    (cut,) = current_cuts(*check_regions(region))
    mesh = background(region.mesh)
    facets = mesh.exterior_facets
    corners = mesh.facet_corners(facets)
    rows, on_facet, whole = _with_whole(
        cut.on_facets(facets, mesh.cells[facets[:, :1], corners]), conforming
    )
    barycentric = on_facet @ np.eye(mesh.dim + 1)[corners[rows]]
    return _placed(mesh, facets[rows, 0], barycentric, whole, facets[rows, 1] % 2 == 1)

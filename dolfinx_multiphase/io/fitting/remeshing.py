# SPDX-License-Identifier: MIT
"""Replacing the slivers of a split mesh by well-shaped cells, with the Mmg library."""

import numpy as np

from dolfinx_multiphase.io.fitting.draft import Draft, area_vectors, sides_of, twins, unit
from dolfinx_multiphase.io.fitting.splitting import CREASE
from dolfinx_multiphase.io.optional import need

#: By dimension, the shortest edge that curvature may call for, and the furthest that a facet may
#: stray from a surface, as fractions of the resolution. Halving both takes four times the
#: tetrahedra, mostly to follow the kinks that the background cells leave in a surface.
SHORTEST, STRAY = {2: 0.25, 3: 0.5}, {2: 0.01, 3: 0.08}


def _ridges(draft: Draft) -> np.ndarray:
    """Return the edges, or in 2D the vertices, at which one patch ends and the surface turns."""
    rims = sides_of(draft.facets)
    twin, own = twins(rims), np.arange(len(rims))
    one, other = own // draft.dim, twin // draft.dim
    ends = (twin > own) & (draft.patches[one] != draft.patches[other])
    if draft.dim == 2:
        return np.unique(rims[ends | (twin < 0)])
    normals = unit(area_vectors(draft.x[draft.facets]))
    sines = np.linalg.norm(np.cross(normals[one], normals[other]), axis=1)
    return rims[ends & (sines > 1e-6)]


def remeshed(draft: Draft, resolution: float, finest: float, inner: np.ndarray) -> Draft:
    """Return a mesh of the same labels and patches, with edges of about the draft's sizes.

    Args:
        draft: The mesh.
        resolution: The usual size of the features that should be followed.
        finest: The size of the smallest of them.
        inner: Whether each patch is a tag in the interior, perhaps with one label on both sides.
    """
    mmg, dim, ridges = need("mmgpy", "fitted"), draft.dim, _ridges(draft).astype(np.int32)
    cells, facets = (np.ascontiguousarray(a, np.int32) for a in (draft.cells, draft.facets))
    labels, patches = draft.labels.astype(np.int64), draft.patches.astype(np.int64)
    x = np.ascontiguousarray(draft.x)
    if dim == 2:
        mesh = mmg.MmgMesh2D()
        mesh.set_mesh_size(vertices=len(x), triangles=len(cells), edges=len(facets))
        mesh.set_vertices(x)
        mesh.set_triangles(cells, labels)
        mesh.set_edges(facets, patches)
        mesh.set_corners(ridges)
        # In 2D, Mmg drops an edge within one label unless it is told to leave it as it is.
        mesh.set_required_edges(np.flatnonzero(inner[draft.patches]).astype(np.int32))
    else:
        mesh = mmg.MmgMesh3D()
        counts = {"tetrahedra": len(cells), "triangles": len(facets), "edges": len(ridges)}
        mesh.set_mesh_size(vertices=len(x), **counts)
        mesh.set_vertices(x)
        mesh.set_tetrahedra(cells, labels)
        mesh.set_triangles(facets, patches)
        if len(ridges):
            mesh.set_edges(ridges)
            mesh.set_ridge_edges(np.arange(len(ridges), dtype=np.int32))
    mesh["metric"] = draft.sizes[:, None].copy()
    try:
        mesh.remesh(
            hmin=min(SHORTEST[dim] * resolution, finest),
            hmax=float(draft.sizes.max()),
            hausd=STRAY[dim] * resolution,
            ar=float(np.degrees(CREASE)),
            opnbdy=int(inner.any()),
            verbose=-1,
        )
    except RuntimeError as error:
        raise RuntimeError(
            f"Mmg could not mesh the regions ({error}). Try another size."
        ) from error
    cells, labels = mesh.get_triangles_with_refs() if dim == 2 else mesh.get_tetrahedra_with_refs()
    facets, patches = mesh.get_edges_with_refs() if dim == 2 else mesh.get_triangles_with_refs()
    cells, facets = cells.astype(np.int64), facets.astype(np.int64)
    return Draft(mesh.get_vertices(), mesh["metric"][:, 0], cells, labels, facets, patches)

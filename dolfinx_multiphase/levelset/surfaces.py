# SPDX-License-Identifier: MIT
"""The surfaces of a design's phases as weighted points, and the thickness behind each."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from dolfinx_multiphase.geometry import Simplices, exterior_simplices, interface, simplices
from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.levelset.parts import BEYOND
from dolfinx_multiphase.levelset.vertices import Vertices
from dolfinx_multiphase.parallel import total

#: Two surfaces face each other if they make an angle under 37 degrees. A blunter wedge is a corner,
#: and widening it would drive its tip into the joint behind.
FACING = -0.8

#: What lies beyond a phase where it meets the mesh's boundary.
OUTSIDE = -1


@dataclass(frozen=True)
class Samples:
    """This rank's pieces of the surface of one phase.

    Attributes:
        points: Their midpoints, shape (n, 3).
        normals: Their unit normals, out of the phase.
        areas: Their lengths or areas.
        beyond: The number of the phase on the other side, or ``OUTSIDE``.
        vertices: The vertices of the cell that holds each, shape (n, dim + 1).
        hats: The midpoint's barycentric coordinates in that cell.
    """

    points: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    beyond: np.ndarray
    vertices: np.ndarray
    hats: np.ndarray

    def interpolation(self, count: int) -> sparse.csr_array:
        """Return the matrix that takes values at ``count`` vertices to the pieces that can move."""
        hats = self.hats * (self.beyond != OUTSIDE)[:, None]
        starts = np.arange(len(hats) + 1) * hats.shape[1]
        return sparse.csr_array((hats.ravel(), self.vertices.ravel(), starts), (len(hats), count))


def _columns(vertices: Vertices, pieces: Simplices, beyond: int, sign: int = 1) -> list[np.ndarray]:
    """Return the fields of ``Samples`` for those pieces that are large enough to have a normal."""
    edges = pieces.points[:, 1:] - pieces.points[:, :1]
    other = edges[:, 1] / 2 if vertices.dim == 3 else np.array([0.0, 0, 1])
    normals, corners = np.cross(edges[:, 0], other), vertices.cells[pieces.cells]
    areas = np.linalg.norm(normals, axis=1)
    kept = areas > 1e-8 * vertices.sizes[corners[:, 0]] ** (vertices.dim - 1)
    if beyond == OUTSIDE:
        kept &= vertices.off_faces(pieces.points.mean(axis=1))
    return [
        pieces.points[kept].mean(axis=1),
        sign * normals[kept] / areas[kept, None],
        areas[kept],
        np.full(np.count_nonzero(kept), beyond),
        corners[kept],
        pieces.barycentric[kept].mean(axis=1),
    ]


def sample_surfaces(design: Design) -> list[Samples]:
    """Sample the surface of each phase, and of the void. Collective.

    The mesh's boundary counts as a material's surface, but not as the void's, which goes on there.
    """
    names, vertices = design._layout.names, design._vertices
    parts: list[list[list[np.ndarray]]] = [[] for _ in names]
    for i, j in combinations(range(len(names)), 2):
        pieces = simplices(interface(design[names[i]], design[names[j]]))
        parts[i].append(_columns(vertices, pieces, j))
        parts[j].append(_columns(vertices, pieces, i, -1))
    for part, name in zip(parts, design.phases):
        part.append(_columns(vertices, exterior_simplices(design[name]), OUTSIDE))
    return [Samples(*map(np.concatenate, zip(*part))) for part in parts]


def material_surface(surfaces: Sequence[Samples]) -> Samples:
    """Return the surface of all the materials together, given theirs and lastly the void's."""
    columns = [
        [
            column[np.isin(samples.beyond, [OUTSIDE, len(surfaces) - 1])]
            for column in vars(samples).values()
        ]
        for samples in surfaces[:-1]
    ]
    return Samples(*map(np.concatenate, zip(*columns)))


def partners(
    vertices: Vertices, samples: Samples, data: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pair each piece with one within ``reach`` behind it, if there is any. Collective.

    Each piece looks for the one that is nearest, in position and normal together, to its own mirror
    image.

    Returns:
        The numbers of the paired pieces; and each partner's midpoint, normal and row of ``data``.
    """
    x, n = samples.points, samples.normals
    rows = vertices.with_halo(np.hstack([x, n, data]), x, 1.5 * reach)
    # With this weight on the normals, a piece's own side is further off than any within reach.
    dim, weight = vertices.dim, 0.5 * reach
    # Most searches find nothing, and give up soonest in a tree that is split at its midpoints.
    keys = np.c_[rows[:, :dim], weight * rows[:, 3 : 3 + dim]]
    tree = cKDTree(keys, leafsize=32, compact_nodes=False, balanced_tree=False)
    image = np.c_[(x - 0.4 * reach * n)[:, :dim], -weight * n[:, :dim]]
    found = tree.query(image, distance_upper_bound=0.75 * reach)[1]
    paired = np.flatnonzero(found < len(rows))
    return paired, rows[found[paired]]


def facing(
    vertices: Vertices, samples: Samples, pairs: tuple[np.ndarray, np.ndarray], reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Pick the :func:`partners` that face each other across less than ``reach``.

    The thickness is their separation along their mean normal.

    Returns:
        The numbers of the thin pieces; and for each the thickness, the point half way across, and
        the opposite piece's normal followed by its row of data.
    """
    thin, far = pairs
    x, n = samples.points[thin], samples.normals[thin]
    across = n - far[:, 3:6]
    across /= np.maximum(np.linalg.norm(across, axis=1, keepdims=True), 1)
    thickness = np.einsum("pi,pi->p", x - far[:, :3], across)
    aside = np.linalg.norm(x - far[:, :3] - thickness[:, None] * across, axis=1)
    valid = np.einsum("pi,pi->p", n, far[:, 3:6]) < FACING
    valid &= (thickness > 0) & (thickness < reach)
    valid &= aside < 0.5 * np.maximum(thickness, vertices.sizes[samples.vertices[thin, 0]])
    middles = x - thickness[:, None] / 2 * across
    return thin[valid], thickness[valid], middles[valid], far[valid, 3:]


def thinnest(design: Design) -> tuple[str, float, np.ndarray]:
    """Find the feature with the fewest cells across it, if under three. Collective.

    Returns:
        Its phase, that number of cells or else infinity, and its place.
    """
    vertices, found = design._vertices, [(np.inf, "", [0.0, 0.0, 0.0])]
    for name, samples in zip(design._layout.names, sample_surfaces(design)):
        sizes = vertices.sizes[samples.vertices[:, 0]]
        if (reach := 3 * vertices.largest(sizes)) > 0:
            pairs = partners(vertices, samples, samples.hats[:, :0], reach)
            thin, thickness, middles, far = facing(vertices, samples, pairs, reach)
            # A wedge is thin at its tip on any mesh, so its sides must be nearly parallel. The film
            # by which tagged cells are outlined is no member.
            counts = thickness / sizes[thin]
            parallel = np.einsum("pi,pi->p", samples.normals[thin], far[:, :3]) < -0.95
            counts[~parallel | (counts < 100 * BEYOND)] = np.inf
            # Nor is anything with less surface than a cell's face, so that much is passed over.
            faces = samples.areas[thin] / sizes[thin] ** (vertices.dim - 1)
            areas, edges = np.histogram(np.minimum(counts, 4), 60, (0, 3), weights=faces)
            counts[counts < edges[np.searchsorted(total(vertices.comm, areas).cumsum(), 1)]] = (
                np.inf
            )
            found += [(counts[i], name, middles[i].tolist()) for i in np.argsort(counts)[:1]]
    count, name, place = vertices.comm.allreduce(min(found), op=min)
    return name, count, np.array(place[: vertices.dim])


def describe(name: str, count: float, place: np.ndarray) -> str:
    """Put the result of :func:`thinnest` in words."""
    if count >= 3:
        return "no member or gap is under three cells thick, so look for a singular point"
    where = ", ".join(f"{x:.3g}" for x in place)
    return f"{name!r} is only {count:.1f} cells thick at ({where})"

# SPDX-License-Identifier: MIT
"""The re-entrant corners of a plane mesh, where stresses and fluxes are singular.

The edges of a 3D mesh are left alone. Grading towards them can double the cells, and a ball of void
at one vertex of an edge uncovers the next, and so strips the material off the whole edge.
"""

import numpy as np

from dolfinx import fem
from dolfinx.mesh import Mesh
from dolfinx_multiphase.geometry.periodic import lattice_of
from dolfinx_multiphase.levelset.vertices import Vertices
from dolfinx_multiphase.parallel import anywhere

#: A boundary vertex is re-entrant if the mesh fills this share of the space round it: 240 degrees.
#: The facets of a round hole meet at less.
REENTRANT = 2 / 3


def reentrant_points(mesh: Mesh) -> np.ndarray:
    """Find this rank's vertices on re-entrant corners, or none in 3D. Collective.

    Returns:
        A row for each: its place, and the unit vector that points away from the mesh.
    """
    if mesh.topology.dim == 3 or lattice_of(mesh):  # A periodic cell is a box.
        return np.empty((0, 6))
    vertices = Vertices(fem.functionspace(mesh, ("Lagrange", 1)))
    cells, filled = vertices.owned_cells, np.zeros((len(vertices), 4))
    for corner in range(cells.shape[1]):
        edges = vertices.x[np.delete(cells, corner, axis=1)] - vertices.x[cells[:, [corner]]]
        edges /= np.linalg.norm(edges, axis=2, keepdims=True)
        cosines = np.einsum("ci,ci->c", edges[:, 0], edges[:, 1])
        angles = np.arctan2(abs(np.linalg.det(edges[..., :2])), cosines)
        shares = angles[:, None] / (2 * np.pi) * np.c_[np.ones(len(cells)), -edges.mean(axis=1)]
        np.add.at(filled, cells[:, corner], shares)
    filled = vertices.summed(filled)[vertices.owned]
    chosen = (filled[:, 0] > REENTRANT - 1e-6) & (filled[:, 0] < 1 - 1e-6)
    away = filled[chosen, 1:] / np.linalg.norm(filled[chosen, 1:], axis=1, keepdims=True)
    return np.c_[vertices.x[vertices.owned][chosen], away]


def fillets(
    vertices: Vertices, corners: np.ndarray, pieces: np.ndarray, radius: float
) -> np.ndarray | None:
    """Return a level set of balls of void at the corners that a surface grazes, if any. Collective.

    A member that rounds a corner is drawn towards it. Once it covers the tip, by however little,
    its stress is singular there, and cells larger than the overlap cannot see that. Each ball holds
    its corner a tenth of the radius deep, and stops the member.

    Args:
        vertices: The mesh's vertices.
        corners: Its :func:`reentrant_points`.
        pieces: A row for each piece of the void's surface: its midpoint and its outward normal.
        radius: That of the balls.
    """
    x, away = np.hsplit(corners, 2)
    distances, nearest = vertices.nearest(pieces, x, radius)
    midpoints, normals = np.hsplit(nearest, 2)
    # The corner lies in the void, and the surface faces it to within 45 degrees.
    grazed = (distances < radius) & (((midpoints - x) * normals).sum(axis=1) > 0)
    grazed &= (normals * away).sum(axis=1) < -(0.5**0.5)
    if not anywhere(vertices.comm, grazed.any()):
        return None
    return vertices.nearest((x + 0.9 * radius * away)[grazed], vertices.x, 3 * radius)[0] - radius

# SPDX-License-Identifier: MIT
"""The re-entrant corners and edges of a mesh, where stresses and fluxes are singular."""

import numpy as np

from dolfinx import fem
from dolfinx.mesh import Mesh
from dolfinx_multiphase.geometry.periodic import lattice_of
from dolfinx_multiphase.levelset.vertices import Vertices

#: A boundary vertex is re-entrant if the mesh fills this share of the space round it: 240 degrees.
#: The facets of a round hole meet at less.
REENTRANT = 2 / 3


def reentrant_points(mesh: Mesh) -> np.ndarray:
    """Return this rank's vertices on re-entrant corners and edges, shape (n, 3). Collective."""
    if lattice_of(mesh):
        return np.empty((0, 3))  # A periodic cell is a box.
    vertices = Vertices(fem.functionspace(mesh, ("Lagrange", 1)))
    cells, filled = vertices.owned_cells, np.zeros(len(vertices))
    for corner in range(cells.shape[1]):
        edges = vertices.x[np.delete(cells, corner, axis=1)] - vertices.x[cells[:, [corner]]]
        edges /= np.linalg.norm(edges, axis=2, keepdims=True)
        cosines = np.einsum("cki,cki->ck", edges, np.roll(edges, 1, axis=1))
        # The plane angle, or half the solid angle by the formula of Van Oosterom and Strackee.
        base = cosines[:, 0] if vertices.dim == 2 else 1 + cosines.sum(axis=1)
        angles = np.arctan2(abs(np.linalg.det(edges[..., : vertices.dim])), base)
        filled += np.bincount(cells[:, corner], angles / (2 * np.pi), len(vertices))
    filled = vertices.summed(filled)[vertices.owned]
    return vertices.x[vertices.owned][(filled > REENTRANT - 1e-6) & (filled < 1 - 1e-6)]

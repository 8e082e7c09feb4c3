# SPDX-License-Identifier: MIT
"""The re-entrant corners of a plane mesh, where stresses and fluxes are singular.

The edges of a 3D mesh are left alone, since grading towards them can double the cells.
"""

import numpy as np

from dolfinx import fem
from dolfinx.mesh import Mesh
from dolfinx_multiphase.geometry.periodic import lattice_of
from dolfinx_multiphase.levelset.vertices import Vertices

#: A boundary vertex is re-entrant if the mesh fills this share of the space round it: 240 degrees.
#: The facets of a round hole meet at less.
REENTRANT = 2 / 3


def reentrant_points(mesh: Mesh) -> np.ndarray:
    """Return the places of this rank's vertices on re-entrant corners; none in 3D. Collective."""
    if mesh.topology.dim == 3 or lattice_of(mesh):  # A periodic cell is a box.
        return np.empty((0, 3))
    vertices = Vertices(fem.functionspace(mesh, ("Lagrange", 1)))
    cells, filled = vertices.owned_cells, np.zeros(len(vertices))
    for corner in range(cells.shape[1]):
        edges = vertices.x[np.delete(cells, corner, axis=1)] - vertices.x[cells[:, [corner]]]
        cosines = np.einsum("ci,ci->c", edges[:, 0], edges[:, 1])
        angles = np.arctan2(abs(np.linalg.det(edges[..., :2])), cosines)
        np.add.at(filled, cells[:, corner], angles / (2 * np.pi))
    filled = vertices.summed(filled)[vertices.owned]
    return vertices.x[vertices.owned][(filled > REENTRANT - 1e-6) & (filled < 1 - 1e-6)]

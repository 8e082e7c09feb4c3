# SPDX-License-Identifier: MIT
"""The P1 basis on each cell, for the matrices that transport and reinitialisation keep renewing.

Gradients of P1 functions are constant on a cell, so an advection matrix is a product of small
arrays. That is several times quicker than assembling a form, which works out the geometry anew.
"""

import math

import numpy as np

from dolfinx import fem
from dolfinx_multiphase.geometry.background import background


class Hats:
    """The hat functions N_i of a space of level sets, on this rank's cells, ghosts included.

    Attributes:
        dofs: Each cell's dofs, shape (cells, dim + 1).
        gradients: The gradient of each one's hat function, shape (cells, dim + 1, 3).
        volumes: The cells' volumes.
        diameters: Their diameters.
        owned: The slice of the cells that this rank owns.
        x: A copy of the mesh's coordinates, for which all this holds.
    """

    def __init__(self, V: fem.FunctionSpace) -> None:
        mesh = background(V)
        self.dofs, self.owned = V.dofmap.list, slice(mesh.num_owned_cells)
        self.x = V.mesh.geometry.x.copy()
        corners = mesh.coordinates()[mesh.cells]
        edges = corners[:, 1:] - corners[:, :1]
        if mesh.dim == 2:
            normals = np.cross(edges[:, 0], edges[:, 1])
            lengths = np.linalg.norm(normals, axis=1, keepdims=True)
            edges = np.concatenate([edges, (normals / lengths)[:, None]], axis=1)
        # The gradients are the basis that is dual to the edges.
        dual = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
        determinants = np.einsum("ci,ci->c", dual[:, 0], edges[:, 0])
        dual = dual[:, : mesh.dim] / determinants[:, None, None]
        self.gradients = np.concatenate([-dual.sum(axis=1, keepdims=True), dual], axis=1)
        self.volumes = abs(determinants) / math.factorial(mesh.dim)
        self.diameters = V.mesh.h(mesh.dim, np.arange(len(corners), dtype=np.int32))

    def gradient(self, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a function's gradient on each cell, and the square of its length.

        The function must have slopes of about 1. The square is raised by 1e-16, which then only
        prevents 0 / 0 where it is flat.
        """
        gradient = np.einsum("cv,cvi->ci", phi[self.dofs], self.gradients)
        return gradient, np.einsum("ci,ci->c", gradient, gradient) + 1e-16

    def along_normal(self, phi: np.ndarray) -> np.ndarray:
        """Return the derivative of each N_i along grad phi / |grad phi|, on each cell."""
        gradient, squares = self.gradient(phi)
        return np.einsum("cvi,ci->cv", self.gradients, gradient / np.sqrt(squares)[:, None])

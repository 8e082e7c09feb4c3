# SPDX-License-Identifier: MIT
"""Gauss rules on regions and surfaces, with their derivatives by the level sets."""

import math
from dataclasses import dataclass

import numpy as np

from dolfinx import fem
from dolfinx_multiphase.geometry import reference
from dolfinx_multiphase.geometry.background import background, check_level_set
from dolfinx_multiphase.geometry.sets import Domain, current_cuts
from dolfinx_multiphase.geometry.triangulation import cell_corners, check_domain
from dolfinx_multiphase.parallel import require


@dataclass(frozen=True)
class QuadratureDerivative:
    """The derivatives of a rule by one level set's values at the vertices of each point's cell.

    Attributes:
        dofs: The level set's local dofs at those vertices, shape (n, tdim + 1).
        points: Shape (n, tdim + 1, gdim).
        weights: Shape (n, tdim + 1).
        normals: Shape (n, tdim + 1, gdim), or None for a region.
    """

    dofs: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    normals: np.ndarray | None


class Quadrature:
    """This rank's part of a rule on a region or surface, made by :func:`quadrature`.

    Attributes:
        cells: The owned cell of each point, shape (n,).
        points: Physical coordinates, shape (n, gdim).
        reference_points: Coordinates in the reference cell, shape (n, tdim).
        weights: Physical weights, shape (n,).
        normals: Unit normals, shape (n, gdim), or None for a region.
    """

    def __init__(self, domain: Domain, degree: int, keep_empty: bool) -> None:
        self._domain = check_domain(domain)
        self._degree = reference.check_degree(degree, domain.mesh.topology.dim)
        (self._cut,) = current_cuts(domain)
        cells, local, points, weights, normals = self._evaluate(None)
        self._kept = keep_empty | (weights[:, 0] > 0)
        self.cells, self.reference_points = cells[self._kept], local[self._kept, 0, 1:]
        self.points, self.weights = points[self._kept, 0], weights[self._kept, 0]
        self.normals = None if normals is None else normals[self._kept, 0]

    def derivative(self, phi: fem.Function) -> QuadratureDerivative:
        """Differentiate the points, weights and normals by a level set's values. Collective.

        Args:
            phi: One of the domain's level sets. None may have moved since the rule was made.
        """
        check_level_set(phi)
        if not any(phi is other for other in self._domain.level_sets):
            raise ValueError(
                f"The rule does not depend on the level set {phi.name!r}. Differentiate it by one "
                f"of its own: {[other.name for other in self._domain.level_sets]}."
            )
        if current_cuts(self._domain)[0] is not self._cut:
            raise ValueError("The level sets have moved since this rule was made. Make a new one.")
        _, _, points, weights, normals = self._evaluate(self._domain._rates(phi))
        error = ValueError(
            "A level set vanishes at a vertex, so points of zero weight carry part of the "
            "derivative. Make the rule with keep_empty=True."
        )
        require(phi.function_space.mesh.comm, not weights[~self._kept, 1:].any(), error)
        return QuadratureDerivative(
            phi.function_space.dofmap.list[self.cells],
            points[self._kept, 1:],
            weights[self._kept, 1:],
            None if normals is None else normals[self._kept, 1:],
        )

    def _evaluate(self, rates: np.ndarray | None) -> tuple:
        """Return the rule's arrays, with a second axis: the value, then any derivatives."""
        cut, mesh = self._cut, self._domain.mesh
        entry, sizes, normals, vertices = cut.simplices(cut.entries, rates=rates)
        cells = np.r_[cut.whole, cut.entries["cell"][entry]]
        if not cut.is_surface:
            sizes = np.pad(sizes, ((len(cut.whole), 0), (0, 0)))
            vertices = np.pad(vertices, ((len(cut.whole), 0), (0, 0), (0, 0), (0, 0)))
            sizes[: len(cut.whole), 0] = 1 / math.factorial(cut.dim)
            vertices[: len(cut.whole), 0] = np.eye(cut.dim + 1)
        corners = cell_corners(background(mesh), cells)[..., : mesh.geometry.dim]
        edges = corners[:, 1:] - corners[:, :1]
        # A cell that lies in a larger space is measured in a frame of its own. An SVD would need
        # none, but it loses digits.
        frame = np.eye(cut.dim)[None]
        if mesh.geometry.dim > cut.dim:
            frame = np.linalg.qr(edges.transpose(0, 2, 1))[0]
        edges = edges @ frame
        sizes = sizes * abs(np.linalg.det(edges))[:, None]
        if cut.is_surface:
            # Nanson's formula, and its derivatives by the product rule.
            mapped = normals @ (frame @ np.linalg.inv(edges)).transpose(0, 2, 1)
            stretch = np.linalg.norm(mapped[:, :1], axis=2)
            normals = mapped / stretch[..., None]
            growth = np.einsum("sli,si->sl", normals[:, 1:], normals[:, 0])
            normals[:, 1:] -= growth[..., None] * normals[:, :1]
            sizes[:, 1:] += sizes[:, :1] * growth
            sizes *= stretch

        points, weights = reference.gauss(cut.dim - cut.is_surface, self._degree)
        layers = sizes.shape[1]
        local = np.einsum("qv,slvj->sqlj", points, vertices)
        return (
            np.repeat(cells, len(weights)),
            local.reshape(-1, layers, cut.dim + 1),
            (local @ corners[:, None]).reshape(-1, layers, mesh.geometry.dim),
            (sizes[:, None] * weights[:, None]).reshape(-1, layers),
            np.repeat(normals, len(weights), axis=0) if cut.is_surface else None,
        )


def quadrature(domain: Domain, degree: int, keep_empty: bool = False) -> Quadrature:
    """Make a rule with positive weights and points inside a region or on a surface. Collective.

    Args:
        domain: The region or surface. The rule covers its uncut cells too.
        degree: The degree of the polynomials that the rule integrates exactly.
        keep_empty: Whether to keep points of zero weight, which arise where a level set vanishes
            at a vertex. The rule's one-sided derivatives need them.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> left = dm.Region(dm.level_set(square, lambda x: x[0] - 0.3))
        >>> rule = dm.quadrature(left, degree=2)
        >>> round(square.comm.allreduce(float(rule.weights @ rule.points[:, 0] ** 2)), 9)
        0.009
    """
    return Quadrature(domain, degree, keep_empty)

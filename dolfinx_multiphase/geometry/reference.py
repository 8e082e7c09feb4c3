# SPDX-License-Identifier: MIT
"""Gauss rules and interpolation nodes on the reference simplices, in barycentric coordinates."""

from functools import cache, cached_property
from numbers import Integral

import numpy as np

import basix
from dolfinx_multiphase.geometry import core

CELLS = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}

#: By mesh dimension. A kernel's size grows as the square of the number of nodes.
MAX_DEGREE = {2: 20, 3: 12}


def check_degree(degree: int, tdim: int) -> int:
    """Return a quadrature degree as an int, or refuse it."""
    if not isinstance(degree, Integral) or not 0 <= degree <= MAX_DEGREE[tdim]:
        raise ValueError(
            f"The quadrature degree is {degree!r}, but on cut cells in {tdim}D it must be an "
            f"integer from 0 to {MAX_DEGREE[tdim]}. Pass a degree= within that limit."
        )
    return int(degree)


def barycentric(points: np.ndarray) -> np.ndarray:
    """Put the coordinate of vertex 0 before each point's reference coordinates."""
    return np.column_stack([1 - points.sum(axis=1), points])


@cache
def gauss(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return interior points, and positive weights that add up to 1."""
    if dim == 0 or degree <= 1:
        return np.full((1, dim + 1), 1 / (dim + 1)), np.ones(1)
    # Basix's default rules have negative weights at some degrees. Xiao and Gimbutas's have none,
    # and on a tetrahedron they have a third of the points of a Gauss-Jacobi rule.
    kind = basix.QuadratureType.xiao_gimbutas if dim > 1 else basix.QuadratureType.gauss_jacobi
    points, weights = map(np.asarray, basix.make_quadrature(CELLS[dim], degree, kind))
    return barycentric(points), weights / weights.sum()


def core_rule(dim: int, degree: int) -> tuple:
    """Return a Gauss rule as the fields of a ``dm_rule``."""
    points, weights = gauss(dim, degree)
    return len(weights), core.pointer(points), core.pointer(weights)


class Nodes:
    """The fixed nodes of moment fitting, at which the polynomials of one degree are interpolated.

    They are Gauss-Lobatto points moved slightly inwards, which keeps the Lebesgue constant below
    40 at every allowed degree.
    """

    def __init__(self, dim: int, degree: int) -> None:
        self.dim, self.degree = dim, degree
        if degree == 0:
            lattice = np.zeros((1, dim))
        else:
            lattice = basix.create_lattice(
                CELLS[dim], degree, basix.LatticeType.gll, True, basix.LatticeSimplexMethod.isaac
            )
        shrink = 1 / (degree + 1) ** 2
        self.points = np.asarray(lattice) * (1 - shrink) + shrink / (dim + 1)
        self.size = len(self.points)

    @cached_property
    def to_basis(self) -> np.ndarray:
        """The matrix that turns values at the nodes into coefficients in the core's basis."""
        table = np.empty((self.size, self.size))
        points = barycentric(self.points)
        core.call(core.lib.dm_basis, self.dim, self.degree, points, self.size, table)
        return np.linalg.inv(table)

    @cached_property
    def to_basis_with_gradient(self) -> np.ndarray:
        """The same, stacked on those for each partial derivative."""
        tables = basix.polynomials.tabulate_polynomial_set(
            CELLS[self.dim], basix.PolysetType.standard, self.degree, 1, self.points
        )
        derivatives = [np.linalg.solve(tables[0], table).T for table in tables[1:]]
        return np.vstack([self.to_basis, *(self.to_basis @ d for d in derivatives)])


nodes = cache(Nodes)

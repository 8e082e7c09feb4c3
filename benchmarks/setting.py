# SPDX-License-Identifier: MIT
"""A unit cube with three level sets, for the benchmarks that use this package."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from common import best_time

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem, mesh


class Setting:
    """The mesh, its level sets and their regions."""

    def __init__(self, n: int, values: Callable[[np.ndarray], np.ndarray]) -> None:
        self.mesh = mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.x = ufl.SpatialCoordinate(self.mesh)
        self._values = values(self.V.tabulate_dof_coordinates().T)
        self.level_sets = [fem.Function(self.V) for _ in self._values]
        self.load(0)

    def regions(self) -> list[dm.Region]:
        """Return where each level set is negative."""
        return [dm.Region(phi) for phi in self.level_sets]

    def load(self, shift: float) -> None:
        """Give the level sets new values."""
        for phi, row in zip(self.level_sets, self._values):
            np.add(row, shift, out=phi.x.array)

    def time(self, work: Callable[[], object], repeats: int = 7) -> float:
        """Time some work from changed level sets, so that cutting counts."""
        return best_time(work, self.load, repeats, self.mesh.comm)

    def time_stock(self, integrand: ufl.classes.Expr, repeats: int = 5) -> float:
        """Time DOLFINx's assembly of an integrand over the whole mesh."""
        form = fem.form(integrand * ufl.dx(degree=2))
        return best_time(lambda: fem.assemble_scalar(form), lambda _: None, repeats, self.mesh.comm)

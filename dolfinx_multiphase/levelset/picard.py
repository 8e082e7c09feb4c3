# SPDX-License-Identifier: MIT
"""Reinitialisation by Picard iteration on the eikonal equation."""

import warnings
from collections.abc import Mapping
from numbers import Integral
from typing import Any

from petsc4py import PETSc

import numpy as np

import basix
from dolfinx import fem
from dolfinx_multiphase.geometry import Region, Simplices, boundary, simplices
from dolfinx_multiphase.levelset.dofs import background_of, check_layout
from dolfinx_multiphase.levelset.hats import Hats
from dolfinx_multiphase.levelset.redistance import surface_masses
from dolfinx_multiphase.parallel import anywhere, greatest
from dolfinx_multiphase.problems import SolveError, garbage
from dolfinx_multiphase.problems.arguments import as_float, expect, number
from dolfinx_multiphase.problems.fields import Fields
from dolfinx_multiphase.problems.options import Options
from dolfinx_multiphase.problems.solver import Solver, unit_scale

#: An iteration that no longer contracts, with relative changes above this, gives no distance.
_SETTLED = 1e-2


class _CellSystem:
    """A sum of matrices on the owned cells, which keeps its sparsity and symbolic factorisation.

    All is collective.
    """

    def __init__(self, V: fem.FunctionSpace, cells: np.ndarray, options: Options) -> None:
        self._fields = fields = Fields([V])
        garbage.register(self, V.mesh.comm)
        own = np.arange(*V.dofmap.index_map.local_range)
        originals = fields.ties.columns if fields.ties else own
        # A periodic image's entries go to its original, and leave it an identity row.
        numbers, images = fields.with_ghosts(originals)[0][cells], own[originals != own]
        rows, columns = (
            np.r_[table.ravel(), images].astype(PETSc.IntType)
            for table in np.broadcast_arrays(numbers[:, :, None], numbers[:, None])
        )
        self._matrix = PETSc.Mat().create(V.mesh.comm)
        self._matrix.setSizes([(fields.size, None)] * 2)
        self._matrix.setType("aij")
        self._matrix.setPreallocationCOO(rows, columns)
        self._cells, self._ones, self._options = cells, np.ones(len(images)), options
        self._solver: Solver | None = None

    def solve(self, matrices: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Return the solution, ghosts included, for a matrix and a vector on each cell."""
        fields, matrix, values = self._fields, self._matrix, matrices.ravel()
        matrix.setValuesCOO(np.r_[values, 0 * self._ones])
        scale = unit_scale(matrix)
        # A solver would copy a matrix of another size than about 1. This one it follows.
        matrix.setValuesCOO(np.r_[scale * values, self._ones])
        self._solver = self._solver or Solver(matrix, self._options)
        load = np.zeros(fields.spaces[0].dofmap.index_map.num_ghosts + fields.size)
        np.add.at(load, self._cells.ravel(), scale * loads.ravel())
        return fields.with_ghosts(self._solver.solve(fields.accumulated([load])))[0]


class PicardReinitialisation:
    r"""Approach a signed distance by solving a stabilised eikonal equation.

    This is the reinitialisation in Section 5.2 of Wegert, Berggren and Challis. With
    :math:`\phi_0` the given level set, :math:`\Gamma` its zero set, L the size of the mesh and
    :math:`S = \phi_0 / (\phi_0^2 + h^2 |\nabla \phi_0|^2)^{1/2}` its smoothed sign, each Picard
    iteration solves

    .. math::

        (S \nabla\phi^k / |\nabla\phi^k| \cdot \nabla\phi, v) + (c h \nabla\phi, \nabla v)
        + (\gamma L / h\, \phi, v)_\Gamma = (S, v).

    The first term and the right-hand side linearise :math:`S (|\nabla \phi| - 1) = 0`. The second
    is an artificial viscosity, and the third a surface penalty. The default factors are those of
    the paper's authors; L makes the penalty independent of units. The viscosity flattens the result
    within a few cells of the mesh's boundary. Making it is collective.

    Args:
        V: The level sets' space.
        viscosity: The factor c; by default 0.75 in 2D and 1 in 3D.
        penalty: The factor :math:`\gamma`, which holds the zero set in place.
        max_iterations: The most iterations to take.
        tolerance: Stop once no value changes by more than this fraction of the largest.
        petsc_options: Options of the KSP. The default is MUMPS.
        petsc_options_prefix: The prefix under which the command line can override them.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
        >>> phi = dm.level_set(square, lambda x: 50 * (x[0] - 0.3))
        >>> dm.PicardReinitialisation(phi.function_space)(phi)
        >>> distance = phi.function_space.tabulate_dof_coordinates()[:, 0] - 0.3
        >>> near = abs(distance) < 0.1
        >>> np.allclose(phi.x.array[near], distance[near], atol=0.005)
        True
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        viscosity: float | None = None,
        penalty: float = 20.0,
        max_iterations: int = 20,
        tolerance: float = 1e-4,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        self._extent, mesh = background_of(V).extent(), V.mesh
        if expect("max_iterations", max_iterations, Integral, "an integer") < 1:
            raise ValueError(f"max_iterations must be at least 1, not {max_iterations}.")
        tolerance, penalty = as_float("tolerance", tolerance), number("penalty", penalty)
        if viscosity is None:
            viscosity = 0.75 if mesh.topology.dim == 2 else 1.0
        self._V, self._max_iterations, self._tolerance = V, max_iterations, tolerance
        self._viscosity, self._penalty = number("viscosity", viscosity), penalty * self._extent
        self._first, self._hats = fem.Function(V), Hats(V)
        self._surface = boundary(Region(self._first))
        options = Options(petsc_options, petsc_options_prefix)
        options.suit(mesh.topology.dim)
        self._system = _CellSystem(V, self._hats.dofs[self._hats.owned], options)

    def _largest(self, values: np.ndarray) -> float:
        return greatest(self._V.mesh.comm, np.max(abs(values), initial=0))

    def _signs(self) -> np.ndarray:
        """Return (S, N_i) on each owned cell, by a rule of degree 2."""
        hats, first = self._hats, self._first.x.array
        points, weights = basix.make_quadrature(self._V.mesh.basix_cell(), 2)
        basis = np.c_[1 - np.sum(points, axis=1), points]
        values, widths = first[hats.dofs] @ basis.T, hats.diameters**2 * hats.gradient(first)[1]
        signs = values / np.sqrt(values**2 + widths[:, None])
        return ((signs * weights / np.sum(weights)) @ basis * hats.volumes[:, None])[hats.owned]

    def _stabilisation(self, pieces: Simplices) -> np.ndarray:
        """Return the viscosity's and the penalty's matrix on each owned cell."""
        hats, own = self._hats, self._hats.owned
        matrices = hats.gradients[own] @ hats.gradients[own].swapaxes(1, 2)
        matrices *= (self._viscosity * hats.diameters * hats.volumes)[own, None, None]
        weights = self._penalty / hats.diameters[pieces.cells]
        np.add.at(matrices, pieces.cells, weights[:, None, None] * surface_masses(pieces))
        return matrices

    def __call__(self, phi: fem.Function) -> None:
        """Reinitialise in place; a level set with no zero set is left as it is. Collective.

        If the iteration is still converging at ``max_iterations``, its last iterate is taken, with
        a warning.

        Args:
            phi: A level set in the space ``V``.

        Raises:
            SolveError: If the iteration does not converge. ``phi`` then keeps its values.
        """
        check_layout(self._V, phi)
        self._first.x.array[:] = phi.x.array / (self._largest(phi.x.array) or 1) * self._extent
        pieces = simplices(self._surface)
        if not anywhere(self._V.mesh.comm, surface_masses(pieces).any()):
            return
        if not np.array_equal(self._hats.x, self._V.mesh.geometry.x):
            self._hats = Hats(self._V)
        signs, stabilisation = self._signs(), self._stabilisation(pieces)
        last, changes = self._first.x.array, []
        for _ in range(self._max_iterations):
            derivatives = self._hats.along_normal(last)[self._hats.owned]
            new = self._system.solve(signs[..., None] * derivatives[:, None] + stabilisation, signs)
            changes.append(self._largest(new - last) / self._largest(new))
            last = new
            if changes[-1] <= self._tolerance:
                break
        else:
            report = (
                f"Picard reinitialisation has not converged: iteration {len(changes)} changed the "
                f"level set by {changes[-1]:.1e} of its size, against {self._tolerance:g} allowed."
            )
            # No distance within the mesh exceeds its diagonal, which is less than twice its extent.
            stalled = changes[-1] > max(_SETTLED, min(changes[:-1], default=np.inf))
            if stalled or self._largest(last) > 2 * self._extent:
                raise SolveError(
                    f"{report} Raise the viscosity, or use dm.GeometricReinitialisation."
                )
            warnings.warn(f"{report} Raise max_iterations.", stacklevel=2)
        phi.x.array[:] = last

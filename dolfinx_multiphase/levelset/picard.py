# SPDX-License-Identifier: MIT
"""Reinitialisation by Picard iteration on the eikonal equation."""

import warnings
from collections.abc import Mapping
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np

import ufl
from dolfinx import fem
from dolfinx_multiphase.forms import dGamma, integrate
from dolfinx_multiphase.geometry import Region, boundary
from dolfinx_multiphase.levelset.dofs import background_of, check_layout
from dolfinx_multiphase.levelset.transport import direction_of
from dolfinx_multiphase.problems import LinearProblem, SolveError
from dolfinx_multiphase.problems.arguments import as_float, expect, number

#: An iteration that no longer contracts, with relative changes above this, gives no distance.
_SETTLED = 1e-2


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
        first, last = self._first, self._last = fem.Function(V), fem.Function(V)
        u, v, h = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.CellDiameter(mesh)
        # `first` is scaled to slopes of about 1, so 1e-16 only prevents 0 / 0 where it is flat.
        sign = first / ufl.sqrt(
            first**2 + h**2 * (ufl.dot(ufl.grad(first), ufl.grad(first)) + 1e-16)
        )
        dx, dG = ufl.dx(degree=2), dGamma(boundary(Region(first)))
        a = sign * ufl.dot(direction_of(last), ufl.grad(u)) * v * dx
        a += (
            fem.Constant(mesh, number("viscosity", viscosity))
            * h
            * ufl.dot(ufl.grad(u), ufl.grad(v))
            * dx
        )
        a += fem.Constant(mesh, penalty * self._extent) / h * u * v * dG
        self._area = 1 * dG
        self._problem = LinearProblem(
            a, sign * v * dx, petsc_options=petsc_options, petsc_options_prefix=petsc_options_prefix
        )

    def _largest(self, values: np.ndarray) -> float:
        return self._V.mesh.comm.allreduce(float(np.max(abs(values), initial=0)), op=MPI.MAX)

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
        if integrate(self._area) == 0:
            return
        last = self._last.x.array
        last[:] = self._first.x.array
        changes = []
        for _ in range(self._max_iterations):
            new = self._problem.solve().x.array
            changes.append(self._largest(new - last) / self._largest(new))
            last[:] = new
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

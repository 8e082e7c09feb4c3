# SPDX-License-Identifier: MIT
"""Turning a shape derivative into a smooth field."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

import ufl
from dolfinx import fem, la
from dolfinx_multiphase.geometry.sets import Region
from dolfinx_multiphase.levelset.dofs import background_of, marked_dofs
from dolfinx_multiphase.parallel import owned, require
from dolfinx_multiphase.problems.arguments import expect, number
from dolfinx_multiphase.problems.fields import Fields, as_blocks
from dolfinx_multiphase.problems.options import Options
from dolfinx_multiphase.problems.system import System


class HilbertianExtension:
    r"""Solve :math:`(g, w) + (\alpha^2 h^2 \nabla g, \nabla w) = dJ(w)` for the gradient g.

    Collective.

    The matrix is assembled and factorised once. Moving a boundary outwards at speed g lowers J.
    On a :func:`periodic_mesh`, g and w are periodic.

    Args:
        V: The level sets' space.
        alpha: The smoothing length, in local cell diameters h.
        fixed: Where g is zero: the cells that now hold part of a region, or a list of local dofs.
        petsc_options: Options of the KSP, such as :func:`amg_options`. The default is direct.
        petsc_options_prefix: The prefix under which the command line can override them.

    Example:
        The integral of the speed is the sum of the derivative's entries.

        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> phi = dm.level_set(square, lambda x: x[0] - 0.3)
        >>> (dJ,) = dm.shape_gradient(1 * dm.dx(dm.Region(phi)), [phi])
        >>> speed = dm.HilbertianExtension(phi.function_space)(dJ)
        >>> round(dm.integrate(speed * ufl.dx), 9)
        -1.0
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        alpha: float = 3.0,
        fixed: Region | npt.ArrayLike | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
    ) -> None:
        background_of(V)
        self._fixed = marked_dofs(V, fixed)
        g, w = ufl.TrialFunction(V), ufl.TestFunction(V)
        length = fem.Constant(V.mesh, number("alpha", alpha)) * ufl.CellDiameter(V.mesh)
        a = (g * w + length**2 * ufl.dot(ufl.grad(g), ufl.grad(w))) * ufl.dx
        direct: dict[str, Any] = {"pc_type": "cholesky"}
        if V.mesh.comm.size == 1 and V.mesh.topology.dim == 2:
            # With so small a factor, PETSc's own triangular solves are quicker than MUMPS's.
            # The matrix is definite, so a tiny pivot is only that of a tiny cell.
            direct |= {
                "pc_factor_mat_solver_type": "petsc",
                "pc_factor_mat_ordering_type": "nd",
                "pc_factor_zeropivot": 0.0,
            }
        options = Options(petsc_options or direct, petsc_options_prefix)
        self._V, self._system = V, System(as_blocks(a, 2), Fields([V]), options)

    @property
    def solver(self) -> Any:
        """The KSP, once it has been used."""
        return self._system.ksp

    def __call__(self, derivative: la.Vector) -> fem.Function:
        """Return the gradient that represents one level set's derivative. Collective."""
        expect("derivative", derivative, la.Vector, "one of the vectors that gradient() returns")
        fields, load = self._system.fields, owned(derivative)
        error = ValueError("The derivative must be a finite vector on the extension's space.")
        require(fields.mesh.comm, len(load) == fields.size and np.isfinite(load).all(), error)
        self._system.update(fields.gathered(self._fixed[: fields.size]) > 0)
        gradient = fem.Function(self._V)
        fields.write(self._system.solve(fields.gathered(load)), [gradient])
        return gradient

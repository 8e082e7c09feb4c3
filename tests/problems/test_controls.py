# SPDX-License-Identifier: MIT
"""Gradients by constants and functions, and a solver of the user's own."""

import numpy as np
import pytest
from helpers import along, close, difference, largest, random_function, regions, unit_mesh

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem
from dolfinx_multiphase.parallel import accumulate, owned
from dolfinx_multiphase.problems import AdjointProblem


class Plate:
    """A nonlinear functional of a solution, with data in the matrix, the load and itself."""

    def __init__(self):
        mesh = unit_mesh(2, 5)
        (self.body,) = regions(mesh, lambda x: x[1] - 0.53 - 0.2 * x[0])
        V = fem.functionspace(mesh, ("Lagrange", 1))
        u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), dm.dx(self.body)
        self.k, self.wind = fem.Constant(mesh, 2.0), fem.Constant(mesh, [1.0, -0.5])
        self.source, self.level = random_function(mesh, ("DG", 0), 1), fem.Constant(mesh, 1.0)
        a = ufl.dot(ufl.grad(u), self.k * ufl.grad(v) + self.wind * v) * dx
        a += dm.ghost_penalty(u, v, self.body, self.k)
        dofs = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
        self.state = dm.LinearProblem(
            a, self.source * v * dx, bcs=[fem.dirichletbc(self.level, dofs, V)]
        )
        J = dm.ReducedFunctional(self.state.u**2 * self.k * dx, self.body.level_sets, [self.state])
        self.J = (J - 1.2) ** 2


@pytest.fixture(scope="module")
def plate():
    return Plate()


def test_gradients_by_constants_and_functions_match_differences(plate):
    J, (phi,) = plate.J, plate.body.level_sets
    by_k, by_source, by_wind, by_phi = J.gradient([plate.k, plate.source, plate.wind, phi])
    assert np.array_equal(by_phi.array, J.gradient()[0].array)
    direction = random_function(plate.body.mesh, ("DG", 0), 2)
    expected = difference(J.value, plate.source, direction, 1e-2)
    assert along(by_source, direction) == pytest.approx(expected, rel=1e-7)
    for constant, derivative in [(plate.k, by_k), (plate.wind, by_wind)]:
        start, values = constant.value.copy(), []
        change = np.linspace(1, 2, start.size).reshape(start.shape)
        for step in (1e-5, -1e-5, 0):
            constant.value = start + step * change
            values.append(J.value())
        assert np.shape(derivative) == start.shape
        assert np.sum(derivative * change) == pytest.approx((values[0] - values[1]) / 2e-5, 1e-6)
    assert J.gradient(fem.Constant(plate.body.mesh, 1.0)) == [0]


def test_controls_that_the_forms_do_not_hold_are_refused(plate):
    with pytest.raises(ValueError, match="Dirichlet condition"):
        plate.J.gradient([plate.level])
    with pytest.raises(ValueError, match="is a solution"):
        plate.J.gradient([plate.state.u])
    with pytest.raises(TypeError, match="functions and constants"):
        plate.J.gradient([2.0])


class CellMeans(AdjointProblem):
    """A projection onto DG0, whose matrix is diagonal."""

    def __init__(self, f, body):
        V = fem.functionspace(body.mesh, ("DG", 0))
        u, v = fem.Function(V), ufl.TestFunction(V)
        super().__init__(u * v * ufl.dx - f * v * dm.dx(body), u)
        self.load = dm.form(f * v * dm.dx(body))
        self.volumes = accumulate(fem.assemble_vector(fem.form(v * ufl.dx)))

    def solve_state(self):
        self.u.x.array[:] = accumulate(fem.assemble_vector(self.load)) / self.volumes

    def solve_adjoint(self, rhs):
        owned(self.adjoints[0].x)[:] = owned(rhs[0]) / self.volumes[: len(owned(rhs[0]))]


def test_a_solver_of_ones_own_joins_a_chain(plate):
    means, level_sets = CellMeans(plate.state.u, plate.body), plate.body.level_sets
    J = dm.ReducedFunctional(means.u**2 * ufl.dx, level_sets, [means, plate.state])
    value, (gradient,) = J.value(), J.gradient()
    assert means.solves == 1 and largest(gradient.array) > 0
    assert dm.taylor_test(J).order == pytest.approx(2, abs=0.05)
    means.invalidate()
    solves = means.solves
    assert J.value() == close(value) and means.solves == solves + 1

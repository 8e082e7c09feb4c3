# SPDX-License-Identifier: MIT
"""Integrands that moment fitting cannot integrate exactly, which take Gauss rules on the pieces."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from helpers import (
    METHODS,
    WORLD,
    along,
    close,
    difference,
    largest,
    noise,
    random_function,
    rate,
    regions,
    set_values,
    shuffled_mesh,
    total,
    unit_mesh,
)

import basix.ufl
import dolfinx_multiphase as dm
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from dolfinx_multiphase.forms.degrees import polynomial_degree
from dolfinx_multiphase.parallel import owned
from ufl.algorithms import expand_derivatives


def test_which_integrands_are_polynomials():
    mesh = unit_mesh(2, 1)
    x, h = ufl.SpatialCoordinate(mesh)[0], ufl.CellDiameter(mesh)
    u, w = (fem.Function(fem.functionspace(mesh, ("Lagrange", k))) for k in (1, 2))
    slope = u.dx(0)
    constant = [(slope**2 + h) ** 3.5, ufl.ln(slope), 1 / slope, abs(slope), 2**slope]
    constant += [ufl.conditional(slope > h, 1, 0), ufl.max_value(slope, 0), ufl.atan2(slope, h)]
    others = [ufl.exp(x), 1 / u, u**-1, u**0.5, 2**u, abs(u), ufl.sqrt(w.dx(0)), ufl.sign(u)]
    others += [ufl.conditional(ufl.And(h > 0, x > 0), 1, 0), ufl.min_value(u, 0), ufl.atan2(h, x)]
    for expected, integrands in [
        (0, constant),
        (3, [f * w * x for f in constant] + [x**3.0, ufl.conditional(h > 0, x**3, u)]),
        (math.inf, others + [f.dx(0) * x + f for f in others[:3]]),
    ]:
        assert {polynomial_degree(expand_derivatives(f)) for f in integrands} == {expected}


@pytest.mark.parametrize("width", [1e-2, 1e-12])
def test_slivers_keep_their_signs_and_digits(width):
    (sliver,) = regions(unit_mesh(2, 10), lambda x: x[0] - width)
    (phi,), x = sliver.level_sets, ufl.SpatialCoordinate(sliver.mesh)[0]
    power = dm.integrate(x**4 * dm.dx(sliver, degree=2))
    assert power == pytest.approx(width**5 / 5, rel=0.03, abs=0)
    J = ufl.exp(60 * x) * dm.dx(sliver)
    expected = [np.expm1(60 * width) / 60, -np.exp(60 * width)]
    assert [dm.integrate(J), rate(J, phi)] == pytest.approx(expected, rel=1e-4, abs=0)
    root = dm.integrate(ufl.sqrt(-phi) * dm.dx(sliver, degree=8))
    assert root == pytest.approx(width**1.5 / 1.5, rel=1e-3, abs=0)


def test_values_are_sums_over_the_positive_rule():
    """DOLFINx evaluates the field. At degree 4 its own rule on tetrahedra has a negative weight."""
    mesh = shuffled_mesh(3, 3)
    a, b = regions(mesh, noise(0), noise(1))
    u, gamma = random_function(mesh, ("Lagrange", 2), 0), dm.boundary(a | b)
    inside, on = (dm.quadrature(domain, 4) for domain in (a | b, gamma))
    values = [u.eval(rule.points, rule.cells).ravel() for rule in (inside, on)]
    expected = inside.weights @ np.exp(3 * values[0])
    expected += on.weights @ np.exp(values[1] * on.normals[:, 0])
    J = ufl.exp(3 * u) * dm.dx(a | b, degree=4)
    J += ufl.exp(u * dm.normal(gamma)[0]) * dm.dGamma(gamma, degree=4)
    assert dm.integrate(dm.form(J)) == close(total(expected), 1e-12)


def test_both_schemes_give_one_matrix_for_polynomials():
    mesh = shuffled_mesh(2, 3)
    a, b = regions(mesh, noise(0), noise(1))
    parts = [("N1curl", 2, None), ("Lagrange", 2, (2,))]
    mixed = basix.ufl.mixed_element(
        [basix.ufl.element(f, "triangle", k, shape=s) for f, k, s in parts]
    )
    w, k = random_function(mesh, mixed, 0), random_function(mesh, ("DG", 1), 1)
    (E, u), (F, v) = ufl.TrialFunctions(w.function_space), ufl.TestFunctions(w.function_space)
    c, gamma = fem.Constant(mesh, [2.0, 3.0]), dm.boundary(a | b)
    results = []
    for scheme in ("moment_fitting", "gauss"):
        dx, dGamma, ds, dS = (
            measure(scheme=scheme, degree=5)
            for measure in (dm.dx(a - b), dm.dGamma(gamma), dm.ds(a), dm.dS(a | b))
        )
        form = (k * ufl.curl(E) * v[0] + c[1] * ufl.div(ufl.grad(u))[0] * F[1]) * dx
        form += ufl.dot(E, dm.normal(gamma)) * v[1] * dGamma + c[0] * u[0] * F[0] * ds
        form += k("-") * E("+")[0] * ufl.jump(F)[1] * dS
        results.append(fem.assemble_matrix(dm.form(form)).to_dense())
    fitted, summed = results
    assert largest(summed - fitted) < 1e-12 * largest(fitted)


def test_gradients_are_those_of_the_values_on_every_measure():
    def functional(comm):
        mesh = shuffled_mesh(3, 2, comm)
        a, b = regions(mesh, noise(5), noise(6))
        u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
        u.interpolate(noise(7))
        gamma, x = dm.boundary(a | b), ufl.SpatialCoordinate(mesh)
        root = ufl.sqrt(ufl.max_value(x[0] - 0.5, 0) ** 3)
        J = (ufl.exp(u) + root) * dm.dx(a - b, degree=2) + x[0] * dm.dx(a - b, degree=2)
        J += ufl.cos(u * dm.normal(gamma)[1]) * dm.dGamma(gamma, degree=2)
        J += ufl.exp(3 * u + a.level_sets[0]) * (dm.ds(a, degree=1) + dm.dS(a & b, degree=1))
        return dm.form(J), (a | b).level_sets

    J, level_sets = functional(WORLD)
    assert dm.integrate(J) == close(dm.integrate(functional(MPI.COMM_SELF)[0]), 1e-12)
    for method in METHODS:
        for phi, gradient in zip(level_sets, dm.shape_gradient(J, level_sets, method)):
            direction = set_values(phi.copy(), noise(100))
            expected = difference(lambda: dm.integrate(J), phi, direction)
            assert along(gradient, direction) == close(expected, 1e-8)


def test_surfaces_that_follow_facets_to_rounding():
    """There dual numbers are unstable, and the cells are left to shape calculus."""
    for error in (0, 1e-17, 1e-6):
        (D,) = regions(unit_mesh(3, 4), lambda x, e=error: x[0] - 0.5 + e * noise(0)(x))
        (phi,), x, gamma = D.level_sets, ufl.SpatialCoordinate(D.mesh), dm.boundary(D)
        n, f = dm.normal(gamma), ufl.exp(x[0] + x[1])
        J = f * dm.dx(D, degree=8) + f * (n[0] + 2 * n[1]) * dm.dGamma(gamma, degree=8)
        (gradient,) = dm.shape_gradient(J, [phi])
        # Adding t y to phi moves the surface to x = 1/2 - t y, and makes n dGamma = (1, t) dy.
        tilt = set_values(phi.copy(), lambda x: x[1])
        assert along(gradient, tilt) == close(np.exp(0.5) * (2 * (np.e - 1) - 2), 1e-9 + 30 * error)
        assert largest(owned(gradient)) < 20


def test_linear_form_in_a_trial_function():
    (D,) = regions(unit_mesh(2, 4), lambda x: x[0] - 0.3)
    (phi,) = D.level_sets
    L = dm.form(ufl.exp(phi) * ufl.TrialFunction(phi.function_space) * dm.dx(D, degree=8))
    assert total(fem.assemble_vector(L).array) == close(1 - np.exp(-0.3))


def test_pieces_of_no_measure_are_not_sampled():
    """The complement of a region along facets is active in cells where this density is zero."""
    (D,) = regions(unit_mesh(2, 4), lambda x: x[0] - 0.5)
    density = fem.Function(fem.functionspace(D.mesh, ("DG", 0)))
    density.interpolate(lambda x: 2.0 * (x[0] > 0.5))
    assert dm.integrate(1 / density * dm.dx(~D)) == close(0.25)


def test_stress_norm_of_a_neo_hookean_p2_cantilever():
    (D,) = regions(unit_mesh(2, 5), lambda x: abs(x[1] - 0.5) - 0.303 + 0.15 * x[0] ** 2)
    mesh = D.mesh
    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u, v, dx = fem.Function(V), ufl.TestFunction(V), dm.dx(D, degree=4)
    F = ufl.Identity(2) + ufl.grad(u)
    volume = ufl.det(F)
    P = F + (ufl.ln(volume) - 1) * ufl.inv(F).T
    residual = (ufl.inner(P, ufl.grad(v)) + 0.05 * v[1]) * dx + dm.ghost_penalty(u, v, D, order=2)
    wall = locate_entities_boundary(mesh, 1, lambda x: x[0] < 0.01)
    bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, wall), V)
    problem = dm.NonlinearProblem(residual, u, bcs=[bc])
    deviator = ufl.dev(P * F.T / volume)
    J = ufl.inner(deviator, deviator) ** 3.5 * dx
    for method in METHODS:
        norm = dm.ReducedFunctional(J, D.level_sets, [problem], method) ** (1 / 7)
        assert 1.95 < dm.taylor_test(norm).order < 2.05

# SPDX-License-Identifier: MIT
"""Forward solves against closed forms."""

import numpy as np
import pytest
from formulations import boundary_condition, hooke, nitsche
from helpers import WORLD, both_dimensions, regions, unit_mesh

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle

DISC = dm.ball([0.51, 0.48], 0.37)


def norm(e, region, degree=6):
    return np.sqrt(dm.integrate(ufl.inner(e, e) * dm.dx(region, degree=degree)))


def rates(errors):
    return np.log2(np.divide(*errors))


@both_dimensions
def test_two_phases_converge_at_the_optimal_rate(dim):
    def errors(n):
        mesh = unit_mesh(dim, n)
        (inner,) = regions(mesh, dm.ball([0.5] * dim, 0.31))
        phases, k = [inner, ~inner], [1.0, 5.0]
        r2 = sum((ufl.SpatialCoordinate(mesh)[i] - 0.5) ** 2 for i in range(dim))
        exact = [(r2 - 0.31**2) / k[i] for i in range(2)]
        V = fem.functionspace(mesh, ("Lagrange", 1))
        W = ufl.MixedFunctionSpace(V, V.clone())
        u, v = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        fluxes = [lambda w, k=k: k * ufl.grad(w) for k in k]
        a, L = dm.nitsche_coupling(u, v, fluxes, dm.boundary(inner), 50, k), 0
        for i, phase in enumerate(phases):
            a += ufl.dot(fluxes[i](u[i]), ufl.grad(v[i])) * dm.dx(phase)
            a += dm.ghost_penalty(u[i], v[i], phase, 0.02 * k[i])
            L += -2 * dim * v[i] * dm.dx(phase)
        outside = lambda x: (((x[:dim] - 0.5) ** 2).sum(axis=0) - 0.31**2) / 5  # noqa: E731
        bc = boundary_condition(W.ufl_sub_space(1), outside)
        uh = dm.LinearProblem(a, L, bcs=[bc]).solve()
        e = [uh[i] - exact[i] for i in range(2)]
        return [np.hypot(*(norm(d(e[i]), phases[i], 4) for i in range(2))) for d in (abs, ufl.grad)]

    assert np.all(rates([errors(n) for n in ((16, 32) if dim == 2 else (12, 24))]) > [1.9, 0.95])


@pytest.mark.parametrize("degree, family", [(1, "Lagrange"), (2, "Lagrange"), (1, "DG")])
def test_poisson(degree, family):
    """The data are exact on the polygon itself, so the element alone sets the rate."""

    def error(n):
        mesh = unit_mesh(2, n)
        (omega,) = regions(mesh, DISC)
        x, V = ufl.SpatialCoordinate(mesh), fem.functionspace(mesh, (family, degree))
        u, v, g = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.sin(3 * x[0]) * ufl.exp(x[1])
        F = (ufl.dot(ufl.grad(u), ufl.grad(v)) - 8 * g * v) * dm.dx(omega, degree=5)
        F += nitsche(u, v, g, ufl.grad, dm.boundary(omega))
        F += dm.ghost_penalty(u, v, omega, 0.05, order=degree)
        if family == "DG":
            normal, h = ufl.FacetNormal(mesh), ufl.avg(ufl.CellDiameter(mesh))
            ju, jv = ufl.jump(u, normal), ufl.jump(v, normal)
            means = ufl.dot(ufl.avg(ufl.grad(u)), jv) + ufl.dot(ufl.avg(ufl.grad(v)), ju)
            F += (20 / h * ufl.dot(ju, jv) - means) * dm.dS(omega)
            F += ufl.dot(ju, jv) / h * dm.dGhost(omega)
        return norm(dm.LinearProblem(*ufl.system(F)).solve() - g, omega, 8)

    assert rates([error(16), error(32)]) > degree + 0.9


def test_planar_cuts_limit_quadratic_elements_to_second_order():
    def error(n):
        mesh = unit_mesh(2, n)
        (omega,) = regions(mesh, DISC)
        x, V = ufl.SpatialCoordinate(mesh), fem.functionspace(mesh, ("Lagrange", 2))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        F = (ufl.dot(ufl.grad(u), ufl.grad(v)) - 4 * v) * dm.dx(omega)
        F += nitsche(u, v, 0, ufl.grad, dm.boundary(omega)) + dm.ghost_penalty(u, v, omega, order=2)
        exact = 0.37**2 - (x[0] - 0.51) ** 2 - (x[1] - 0.48) ** 2
        return norm(dm.LinearProblem(*ufl.system(F)).solve() - exact, omega)

    assert rates([error(16), error(32)]) == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize("sign", [1, -1])
def test_nitsche_along_mesh_facets_reproduces_a_linear_field(sign):
    mesh = unit_mesh(2, 4)
    (omega,) = regions(mesh, lambda x: sign * (x[0] - 0.5))
    x, V = ufl.SpatialCoordinate(mesh), fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    F = ufl.dot(ufl.grad(u), ufl.grad(v)) * dm.dx(omega) + dm.ghost_penalty(u, v, omega)
    F += nitsche(u, v, x[0] - x[1], ufl.grad, dm.boundary(omega))
    bc = boundary_condition(V, lambda x: x[0] - x[1], lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    F -= ufl.FacetNormal(mesh)[0] * v * dm.ds(omega)
    assert norm(dm.LinearProblem(*ufl.system(F), bcs=[bc]).solve() - x[0] + x[1], omega) < 1e-13


@pytest.mark.parametrize("opposed", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_two_fields_meet_along_mesh_facets(sign, opposed):
    mesh = unit_mesh(2, 4)
    D1, D2 = regions(mesh, lambda x: sign * (x[0] - 0.5), lambda x: sign * (0.5 - x[0]))
    phases = [D1, D2 if opposed else ~D1]
    x, V = ufl.SpatialCoordinate(mesh), fem.functionspace(mesh, ("Lagrange", 1))
    W = ufl.MixedFunctionSpace(V, V)
    u, v = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = dm.nitsche_coupling(u, v, [ufl.grad] * 2, dm.interface(*phases), 40)
    for i, phase in enumerate(phases):
        a += ufl.dot(ufl.grad(u[i]), ufl.grad(v[i])) * dm.dx(phase)
        a += dm.ghost_penalty(u[i], v[i], phase)
    uh = dm.LinearProblem(a, 0, bcs=[boundary_condition(V, lambda x: x[0] - x[1])]).solve()
    assert max(norm(uh[i] - x[0] + x[1], phases[i]) for i in range(2)) < 1e-13


def test_elastic_inclusion():
    """Lame's solution: u = A x inside a disc, and (B + C / r^2) x outside it."""
    radius, lame, shear = 0.4, [6.0, 1.2], [4.0, 0.8]
    matching = [[1, -1 / radius**2], [lame[0] + shear[0], shear[1] / radius**2]]
    A, C = np.linalg.solve(matching, [1, lame[1] + shear[1]]).tolist()

    def errors(n):
        mesh = create_rectangle(WORLD, [[-1, -1], [1, 1]], [n, n])
        (disc,) = regions(mesh, dm.ball([0, 0], radius))
        phases, x = [disc, ~disc], ufl.SpatialCoordinate(mesh)
        V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
        W, stress = ufl.MixedFunctionSpace(V, V), list(map(hooke, lame, shear))
        u, v = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        a = dm.nitsche_coupling(u, v, stress, dm.boundary(disc), 200, shear)
        for i, phase in enumerate(phases):
            a += ufl.inner(stress[i](u[i]), ufl.grad(v[i])) * dm.dx(phase)
            a += dm.ghost_penalty(u[i], v[i], phase, 0.05 * shear[i])
        bc = boundary_condition(
            V, lambda x: (1 + C / np.maximum(x[0] ** 2 + x[1] ** 2, 0.1)) * x[:2]
        )
        uh = dm.LinearProblem(a, 0, bcs=[bc]).solve()
        return [norm(uh[0] - A * x, disc), norm(uh[1] - (1 + C / ufl.dot(x, x)) * x, ~disc)]

    coarse, fine = errors(32), errors(64)
    assert np.all(rates([coarse, fine]) > 1.85) and max(fine) < 1e-3


@pytest.mark.parametrize("degree, expected", [(1, [1.8, 0.9]), (2, [2.85, 1.85])])
def test_stokes_round_a_body(degree, expected):
    """P1/P0 and Taylor-Hood. The force on the body is the integral of the stress's divergence."""

    def errors(n):
        mesh = unit_mesh(2, n)
        (body,) = regions(mesh, dm.ball([0.51, 0.48], 0.23))
        fluid, wall = ~body, dm.boundary(~body)
        x, h, normal = ufl.SpatialCoordinate(mesh), ufl.CellDiameter(mesh), dm.normal(wall)
        flow = ufl.as_vector(
            [ufl.sin(2 * x[0]) * ufl.cos(2 * x[1]), -ufl.cos(2 * x[0]) * ufl.sin(2 * x[1])]
        )
        head = 3 * x[0] * x[1] - 1
        traction = ufl.grad(flow) - head * ufl.Identity(2)
        V = fem.functionspace(mesh, ("Lagrange", degree, (2,)))
        Q = fem.functionspace(mesh, ("DG", 0) if degree == 1 else ("Lagrange", 1))
        W = ufl.MixedFunctionSpace(V, Q)
        (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        dx, dG = dm.dx(fluid, degree=5), dm.dGamma(wall, degree=5)
        a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * dx
        test = 100 / h * v + q * normal - ufl.grad(v) * normal
        a += (ufl.dot(u, test) + ufl.dot(p * normal - ufl.grad(u) * normal, v)) * dG
        a += dm.ghost_penalty(u, v, fluid, order=degree)
        if degree == 1:
            a -= 0.25 * ufl.avg(h) * ufl.jump(p) * ufl.jump(q) * dm.dActive(fluid)
        else:
            a -= dm.ghost_penalty(p, q, fluid, 0.1 * h**2)
        L = -ufl.dot(ufl.div(traction), v) * dx + ufl.dot(flow, test) * dG
        L += ufl.dot(traction * ufl.FacetNormal(mesh), v) * ufl.ds(degree=5)
        uh, ph = dm.LinearProblem(a, L).solve()

        def stress(u, p):
            return 2 * ufl.sym(ufl.grad(u)) - p * ufl.Identity(2)

        drag = dm.integrate(-(stress(uh, ph) * normal)[0] * dG)
        exact = dm.integrate(ufl.div(stress(flow, head))[0] * dm.dx(body, degree=6))
        return norm(uh - flow, fluid), norm(ph - head, fluid), abs(drag / exact - 1)

    coarse, fine = errors(24), errors(48)
    assert np.all(rates([coarse, fine])[:2] > expected)
    assert fine[2] < 0.6**degree * coarse[2] and fine[2] < (2 / 48) ** degree

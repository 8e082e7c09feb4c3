# SPDX-License-Identifier: MIT
"""Reduced gradients against a peer, each other, and the functionals' own values."""

import json
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from formulations import boundary_condition, hooke, left, nitsche, poisson, two_phase_diffusion
from helpers import along, both_dimensions, largest, regions, set_values, unit_mesh

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem

PEER = json.loads((Path(__file__).parents[1] / "data" / "solves.json").read_text())


def shape(text):
    return lambda x: eval(text, {"np": np, "x": x})


def balls(dim, n, comm=MPI.COMM_WORLD):
    shapes = dm.ball([0.477, 0.505, 0.46][:dim], 0.332), dm.ball([0.693, 0.577, 0.5][:dim], 0.265)
    return regions(unit_mesh(dim, n, comm), *shapes)


def slopes(J):
    direction = set_values(fem.Function(J.level_sets[0].function_space), shape(PEER["direction"]))
    return [along(gradient, direction) for gradient in J.gradient()]


def assert_second_order(J):
    for phi in J.level_sets:
        assert dm.taylor_test(J, phi).order == pytest.approx(2, abs=0.05)


def beam():
    (body,) = regions(unit_mesh(2, 10), dm.hole_lattice([0, 0], [1, 1], (1, 1), 0.27))
    return body, body.level_sets, dm.dx(body)


def test_the_peers_values():
    D = regions(unit_mesh(2, 20), *map(shape, PEER["level_sets"]))
    J, state = two_phase_diffusion(*D, 1 / 20)
    assert J.value() == pytest.approx(PEER["J"], rel=1e-8)
    assert slopes(J) == pytest.approx(PEER["dJ"], rel=1e-5)
    assert state.A.getSize()[0] == PEER["dofs"]


@both_dimensions
def test_both_methods_agree_at_triple_junctions(dim):
    # Parallel MUMPS rounds differently each time, which would hide the methods' own difference.
    D = balls(dim, 20 if dim == 2 else 7, MPI.COMM_SELF)
    dual, exact = (two_phase_diffusion(*D, 0.1, method)[0] for method in ("dual", "exact"))
    for a, b in zip(dual.gradient(), exact.gradient()):
        assert largest(a.array - b.array) < 1e-11 * largest(b.array)
    assert_second_order(dual)


@both_dimensions
def test_one_rank_and_all_ranks_agree(dim):
    # With a weak reaction u is nearly constant, and its gradient loses five digits to cancellation.
    designs = [balls(dim, 8, comm) for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)]
    J = [two_phase_diffusion(*D, 0.1, reaction=100.0)[0] for D in designs]
    assert J[1].value() == pytest.approx(J[0].value(), rel=1e-10)
    assert slopes(J[1]) == pytest.approx(slopes(J[0]), rel=1e-10)


def test_the_taylor_test_sees_a_wrong_gradient_and_restores_the_design():
    body, level_sets, _ = beam()
    state, compliance = poisson(body)
    before = level_sets[0].x.array.copy()
    right = dm.ReducedFunctional(compliance, level_sets, [state])

    class Wrong(dm.ReducedFunctional):
        def gradient(self):
            (vector,) = super().gradient()
            vector.array[:] *= 1.1
            return [vector]

    assert dm.taylor_test(Wrong(compliance, level_sets, [state])).order == pytest.approx(1, abs=0.1)
    assert_second_order(right)
    assert largest(level_sets[0].x.array - before) == 0


def test_hyperelasticity():
    body, level_sets, dx = beam()
    V = fem.functionspace(body.mesh, ("Lagrange", 1, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = ufl.Identity(2) + ufl.grad(u)
    energy = (ufl.inner(F, F) / 2 - 1 - ufl.ln(ufl.det(F)) + ufl.ln(ufl.det(F)) ** 2) * dx
    residual = ufl.derivative(energy, u, v) + 0.1 * v[1] * dx + dm.ghost_penalty(u, v, body)
    ends = lambda x: np.isclose(x[0] * (1 - x[0]), 0)  # noqa: E731
    bc = boundary_condition(V, lambda x: [-0.15 * x[0], 0.1 * x[0]], ends)
    state = dm.NonlinearProblem(residual, u, bcs=[bc])
    state.solve()
    assert 2 < state.iterations < 8
    assert_second_order(dm.ReducedFunctional(energy + u[1] ** 2 * dx, level_sets, [state]))


def transport(body, wind):
    """Advection and diffusion, with inflow data, a cold hole and a non-polynomial source."""
    V, x = fem.functionspace(body.mesh, ("Lagrange", 1)), ufl.SpatialCoordinate(body.mesh)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    F = (
        0.1 * ufl.dot(ufl.grad(u), ufl.grad(v))
        + (ufl.dot(wind, ufl.grad(u)) - ufl.sin(5 * x[1])) * v
    )
    F = F * dm.dx(body) + nitsche(u, v, 0.5, ufl.grad, dm.boundary(body))
    bc = boundary_condition(V, lambda x: 1 + x[1], left)
    return dm.LinearProblem(*ufl.system(F + dm.ghost_penalty(u, v, body)), bcs=[bc])


def test_advection_and_diffusion():
    body, level_sets, dx = beam()
    state = transport(body, ufl.as_vector([1.0, 0.3]))
    J = ufl.exp(state.u) * dx + state.u**2 * ufl.ds + level_sets[0] * state.u * dx
    assert_second_order(dm.ReducedFunctional(J, level_sets, [state]))


def test_a_chain_of_problems_in_any_order():
    body, level_sets, dx = beam()
    first, _ = poisson(body)
    second = transport(body, 20 * ufl.grad(first.u))
    W = ufl.MixedFunctionSpace(*[first.u.function_space] * 2)
    w, (r, s) = [fem.Function(first.u.function_space) for _ in range(2)], ufl.TestFunctions(W)
    F = ((w[0] + w[0] ** 3 - second.u) * r + (w[1] - w[0] * first.u) * s) * dx
    F += dm.ghost_penalty(w[0], r, body) + dm.ghost_penalty(w[1], s, body)
    third = dm.NonlinearProblem(F, w)
    J = dm.ReducedFunctional(w[1] ** 2 * dx, level_sets, [third, first, second])
    assert_second_order(J)
    assert first.solves == second.solves == third.solves


def test_load_cases_share_a_factorisation():
    body, level_sets, dx = beam()
    V = fem.functionspace(body.mesh, ("Lagrange", 1, (2,)))
    u, v, force = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(body.mesh, 1.0)
    a = ufl.inner(hooke(0.6, 0.4)(u), ufl.grad(v)) * dx + dm.ghost_penalty(u, v, body)
    bcs = [boundary_condition(V, lambda x: 0 * x[:2], left)]
    pull = dm.LinearProblem(a, force * v[0] * dx, bcs=bcs)
    bend = pull.with_load(v[1] * dx, fem.Function(V))
    J1 = dm.ReducedFunctional(pull.u[0] * dx, level_sets, [pull])
    J2 = dm.ReducedFunctional(bend.u[1] * dx, level_sets, [bend])
    once, solver = J1.value(), pull.solver
    force.value = 2
    assert J1.value() == pytest.approx(2 * once, rel=1e-12)
    (J1 + J2).gradient()
    assert pull.solver is bend.solver is solver
    alone = dm.LinearProblem(a, v[1] * dx, bcs=bcs).solve()
    assert largest(alone.x.array - bend.u.x.array) < 1e-10
    assert_second_order(J1 + 0.1 * J2)


def test_arithmetic_shares_solves_and_volumes_solve_nothing():
    body, level_sets, dx = beam()
    state, compliance = poisson(body)
    J = dm.ReducedFunctional(compliance, level_sets, [state])
    K = dm.ReducedFunctional(state.u**3 * dx, level_sets, [state])
    volume = dm.ReducedFunctional(1 * dx, level_sets, [state])
    (2 * volume - 1).gradient()
    assert state.solves == 0
    mixed = (J / K) ** 2 - np.float64(3) / volume + J**volume * (1 - K) + 2**-J
    j, k, m = J.value(), K.value(), volume.value()
    assert mixed.value() == pytest.approx((j / k) ** 2 - 3 / m + j**m * (1 - k) + 2**-j, rel=1e-14)
    mixed.gradient()
    assert state.solves == 1
    state.u.x.array[:] = 0
    assert J.value() == j
    assert_second_order(mixed)


def test_what_cannot_be_differentiated_is_refused():
    body, level_sets, dx = beam()
    first, compliance = poisson(body)
    V = first.u.function_space
    copied = fem.dirichletbc(first.u, fem.locate_dofs_geometrical(V, left))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    second = dm.LinearProblem(u * v * dx, v * dx, bcs=[copied])
    with pytest.raises(ValueError, match="Dirichlet"):
        dm.ReducedFunctional(second.u * dx, level_sets, [first, second])
    with pytest.raises(ValueError, match="same function"):
        dm.ReducedFunctional(compliance, level_sets, [first, first.with_load(v * dx, first.u)])
    with pytest.raises(ValueError, match="circle"):
        w = fem.Function(V)
        one = dm.LinearProblem(u * v * dx, w * v * dx)
        two = dm.LinearProblem(u * v * dx, one.u * v * dx, u=w)
        dm.ReducedFunctional(w * dx, level_sets, [one, two])
    volume = dm.ReducedFunctional(1 * dx, level_sets)
    with pytest.raises(FloatingPointError, match="no finite value"):
        ((-volume) ** 0.5).value()
    with pytest.raises(TypeError, match="two constraints"):
        _ = 0.1 <= volume <= 0.3

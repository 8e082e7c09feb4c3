# SPDX-License-Identifier: MIT
"""Loads that nothing carries are refused, and those that something carries are not."""

import numpy as np
import pytest
from formulations import QUICK, boundary_condition, hooke, left
from helpers import close, largest, regions, set_values, unit_mesh

import basix.ufl
import dolfinx_multiphase as dm
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary, meshtags


def right_side(mesh):
    facets = locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 1))
    return ufl.Measure("ds", mesh, subdomain_data=meshtags(mesh, 1, facets, 1))(1)


def conduction(u, v, body):
    return ufl.dot(ufl.grad(u), ufl.grad(v)) * dm.dx(body) + dm.ghost_penalty(u, v, body)


def problem_of(kind, a, L, bcs):
    """The problem a(u, v) = L(v), for a direct solver, multigrid or Newton's method."""
    if kind == "newton":
        u = fem.Function(L.arguments()[0].ufl_function_space())
        return dm.NonlinearProblem(ufl.action(a, u) - L, u, bcs=bcs, jit_options=QUICK)
    options = {"direct": None, "lu": {"pc_type": "lu"}, "multigrid": dm.amg_options()}[kind]
    return dm.LinearProblem(a, L, bcs=bcs, petsc_options=options, jit_options=QUICK)


@pytest.mark.parametrize("kind", ["direct", "newton"])
def test_a_load_in_the_void_raises_even_in_part(kind):
    (body,) = regions(unit_mesh(2, 10), lambda x: x[0] - 2)
    (phi,) = body.level_sets
    V = phi.function_space
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [boundary_condition(V, lambda x: 0 * x[0], left)]
    state = problem_of(kind, conduction(u, v, body), v * right_side(body.mesh), bcs)
    assert largest(state.solve().x.array) == close(1, 1e-10)
    for shape, share in [(lambda x: x[0] - 0.75, "100%"), (lambda x: x[1] - 0.65, "25%")]:
        set_values(phi, shape)
        with pytest.raises(dm.SolveError, match=f"{share} of the load"):
            state.solve()
        assert largest(state.u.x.array) == close(1, 1e-10)


def test_the_tail_of_a_load_may_reach_the_void_but_no_light_load_of_its_own():
    (body,) = regions(unit_mesh(2, 10), lambda x: x[0] - 0.65)
    V = body.level_sets[0].function_space
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    state = dm.LinearProblem(u * v * dm.dx(body), f * v * ufl.dx, jit_options=QUICK)
    f.interpolate(lambda x: np.exp(-50 * x[0] ** 2))
    with pytest.warns(UserWarning, match="tail of a load"):
        solution = state.solve()
    assert dm.integrate(solution * dm.dx(body)) == close(dm.integrate(f * dm.dx(body)), 1e-8)
    for load in [lambda x: np.exp(-3 * x[0] ** 2), lambda x: (x[0] < 0.3) + 1e-9 * (x[0] > 0.95)]:
        f.interpolate(load)
        with pytest.raises(dm.SolveError, match="no material reaches"):
            state.solve()


@pytest.mark.parametrize("mixed", [False, True])
def test_phases_can_share_a_patch_but_one_must_take_each_part(mixed):
    lower, material = regions(unit_mesh(2, 10), lambda x: x[1] - 0.45, lambda x: x[1] - 2)
    V, mesh = lower.level_sets[0].function_space, lower.mesh
    if mixed:
        W = fem.functionspace(mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))
    else:
        W = ufl.MixedFunctionSpace(V, V)
    u, v, phases = ufl.TrialFunctions(W), ufl.TestFunctions(W), [lower, material - lower]
    a = sum(u[i] * v[i] * dm.dx(phases[i]) for i in range(2))
    second = fem.Constant(mesh, 1.0)
    state = dm.LinearProblem(a, (v[0] + second * v[1]) * right_side(mesh), jit_options=QUICK)
    # Testing with 1 gives the load on the lower field's active dofs, which end at y = 0.5.
    assert dm.integrate(state.solve()[0] * dm.dx(lower)) == close(0.55, 1e-10)
    second.value = 0
    with pytest.raises(dm.SolveError, match="field 0"):
        state.solve()
    second.value = 1
    set_values(material.level_sets[0], lambda x: x[1] - 0.75)
    with pytest.raises(dm.SolveError, match="no material reaches"):
        state.solve()


class Island:
    """A heated strip on a wall, and a disc beside it with its own heating and springs."""

    def __init__(self, kind):
        self.held, self.disc = regions(
            unit_mesh(2, 16), lambda x: x[0] - 0.3, dm.ball([0.75, 0.5], 0.15)
        )
        V, mesh = self.held.level_sets[0].function_space, self.held.mesh
        u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), dm.dx(self.disc)
        self.wall, self.load, self.spring = (fem.Constant(mesh, 0.0) for _ in range(3))
        a = conduction(u, v, self.held | self.disc) + self.spring * u * v * dx
        bcs = [fem.dirichletbc(self.wall, fem.locate_dofs_geometrical(V, left), V)]
        self.state = problem_of(kind, a, v * dm.dx(self.held) + self.load * v * dx, bcs)

    def peak(self, wall, load, spring=0.0):
        self.wall.value, self.load.value, self.spring.value = wall, load, spring
        u = self.state.solve()
        x = u.function_space.tabulate_dof_coordinates()
        return largest(u.x.array[x[:, 0] > 0.5])


@pytest.mark.parametrize("kind", ["direct", "lu", "multigrid", "newton"])
def test_a_loaded_island_raises_however_light_its_load(kind):
    island = Island(kind)
    for wall, load in [(0, 1), (293, 0.1), (0, 1e-6), (293, 1e-6), (293, 1e-11)]:
        with pytest.raises(dm.SolveError, match="isolated_volumes"):
            island.peak(wall, load)
    assert island.peak(293, 0) == close(0)


@pytest.mark.parametrize("kind", ["direct", "multigrid", "newton"])
def test_weak_springs_carry_an_island(kind):
    for wall, load, spring in [(0, 1, 1e-4), (293, 1e-9, 1e-4), (293, 1e-6, 1e-7)]:
        assert Island(kind).peak(wall, load, spring) == pytest.approx(load / spring, rel=1e-3)


def test_newton_solves_a_linear_problem_with_new_dirichlet_values_in_one_step():
    island = Island("newton")
    assert island.peak(2, 3, 4) == close(0.75, 1e-10) and island.state.iterations == 1


def test_a_speck_on_springs_can_shrink_to_nothing():
    island = Island("direct")
    strip = island.state.u.function_space.tabulate_dof_coordinates()[:, 0] < 0.26
    for radius in 10.0 ** -np.arange(2, 14, 0.5):
        set_values(island.disc.level_sets[0], dm.ball([0.75, 0.5], radius))
        island.peak(0, 1, 1e-4)
        # The strip has u = 0.3 x - x^2 / 2.
        assert largest(island.state.u.x.array[strip]) == pytest.approx(0.04375, rel=0.02)


def test_a_body_that_can_slide_carries_only_loads_in_balance():
    (body,) = regions(unit_mesh(2, 8), lambda x: x[0] - 0.7)
    V, x = fem.functionspace(body.mesh, ("Lagrange", 1, (2,))), ufl.SpatialCoordinate(body.mesh)
    u, v, net = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(body.mesh, 0.0)
    a = ufl.inner(hooke(0.6, 0.4)(u), ufl.grad(v)) * dm.dx(body) + dm.ghost_penalty(u, v, body)
    wall = fem.locate_dofs_topological(V.sub(0), 1, locate_entities_boundary(body.mesh, 1, left))
    L = 1e-5 * (x[1] - 0.5 + net) * v[1] * dm.dx(body)
    state = dm.LinearProblem(a, L, bcs=[fem.dirichletbc(100.0, wall, V.sub(0))], jit_options=QUICK)
    state.solve()
    net.value = 1
    with pytest.raises(dm.SolveError, match="no support"):
        state.solve()

# SPDX-License-Identifier: MIT
"""Linear and nonlinear problems: solvers, small cuts, failures and long runs."""

import resource

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
from formulations import boundary_condition, hooke, left, nitsche, poisson, two_phase_diffusion
from helpers import WORLD, close, largest, rate, regions, size, unit_mesh

import basix.ufl
import dolfinx_multiphase as dm
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary

BALLS = dm.ball([0.48, 0.5], 0.33), dm.ball([0.69, 0.58], 0.26)
BLOCK_LU = {f"fieldsplit_{i}_pc_type": "redundant" for i in range(2)}


def laplace(omega):
    V = fem.functionspace(omega.mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, u, v, ufl.dot(ufl.grad(u), ufl.grad(v)) * dm.dx(omega) + dm.ghost_penalty(u, v, omega)


def test_only_active_dofs_are_solved_for_and_they_follow_the_level_set():
    (omega,) = regions(unit_mesh(2, 10), lambda x: x[0] - 0.25)
    state, _ = poisson(omega)
    for shift, columns in [(0.0, 4), (-0.5, 9), (0.6, 3), (1.0, 0)]:
        omega.level_sets[0].x.array[:] += shift
        u = state.solve()
        assert state.A.getSize() == (11 * columns,) * 2
        beyond = u.function_space.tabulate_dof_coordinates()[:, 0] > columns / 10 - 0.05
        assert largest(u.x.array[beyond]) == 0
        assert largest(u.x.array[~beyond] < 0.9) == 0


@pytest.mark.parametrize(
    "options",
    [
        dm.amg_options(),
        {"pc_type": "cholesky"},
        {"ksp_type": "gmres", "pc_type": "fieldsplit", "ksp_gmres_restart": 200} | BLOCK_LU,
    ],
)
def test_solvers_agree(options):
    D = regions(unit_mesh(2, 12), *BALLS)
    direct, _ = two_phase_diffusion(*D, 1 / 12)
    J, state = two_phase_diffusion(*D, 1 / 12, petsc_options=options, petsc_options_prefix="mine_")
    assert J.value() == pytest.approx(direct.value(), rel=1e-6)
    for a, b in zip(J.gradient(), direct.gradient()):
        assert largest(a.array - b.array) < 1e-5 * largest(b.array)
    assert state.solver.getPC().getType() == options["pc_type"]
    assert not [key for key in PETSc.Options().getAll() if key.startswith("mine_")]


def test_multigrid_for_elasticity_has_rigid_body_modes_and_steady_counts():
    counts = []
    for n in (24, 72):
        (body,) = regions(unit_mesh(2, n), dm.hole_lattice([0, 0], [1, 1], (2, 2), 0.15))
        V = fem.functionspace(body.mesh, ("Lagrange", 1, (2,)))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = ufl.inner(hooke(0.6, 0.4)(u), ufl.grad(v)) * dm.dx(body) + dm.ghost_penalty(u, v, body)
        bc = boundary_condition(V, lambda x: 0 * x[:2], left)
        state = dm.LinearProblem(a, v[1] * dm.dx(body), bcs=[bc], petsc_options=dm.amg_options())
        state.solve()
        assert state.A.getBlockSize() == 2 and len(state.A.getNearNullSpace().getVecs()) == 3
        counts.append(state.solver.getIterationNumber())
    assert counts[1] < 2 * counts[0] < 120


def test_newton_and_the_condition_number_do_not_mind_slivers():
    mesh = unit_mesh(2, 8)
    (omega,) = regions(mesh, lambda x: x[0] - 0.5)
    phi, V = omega.level_sets[0], fem.functionspace(mesh, ("Lagrange", 2))
    aligned, x = phi.x.array.copy(), ufl.SpatialCoordinate(mesh)
    bc = boundary_condition(V, lambda x: 1 + x[0] - x[1], left)
    u, v, exact = fem.Function(V), ufl.TestFunction(V), 1 + x[0] - x[1]
    flux = (1 + exact**2) * ufl.grad(exact)
    F = ((1 + u**2) * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.div(flux) * v) * dm.dx(omega)
    F += nitsche(u, v, exact, lambda w: (1 + u**2) * ufl.grad(w), dm.boundary(omega), 200)
    F -= ufl.dot(flux, ufl.FacetNormal(mesh)) * v * dm.ds(omega)

    def condition(A):
        rows = A.getValues(range(*A.getOwnershipRange()), range(A.getSize()[1]))
        return np.linalg.cond(np.vstack(WORLD.allgather(rows)))

    problem = dm.NonlinearProblem(F + dm.ghost_penalty(u, v, omega, order=2), u, bcs=[bc])
    conditions = []
    for epsilon in (1e-2, 1e-5, 1e-8, 1e-11, 1e-14):
        phi.x.array[:], u.x.array[:] = aligned - epsilon, 1
        problem.solve()
        assert dm.integrate((u - exact) ** 2 * dm.dx(omega)) < 1e-18
        conditions.append(condition(problem.A))
    assert conditions[1:] == pytest.approx([conditions[-1]] * 4, rel=0.01) and max(conditions) < 1e5

    first_order = dm.LinearProblem(
        ufl.derivative(F + dm.ghost_penalty(u, v, omega), u), 0, bcs=[bc]
    )
    first_order.solve()
    assert condition(first_order.A) > 1e6 * max(conditions)


@pytest.mark.parametrize("n", [1, 8])
def test_a_corner_that_most_ranks_do_not_hold(n):
    (omega,) = regions(unit_mesh(2, n), lambda x: x[0] + x[1] - 0.1)
    state, compliance = poisson(omega)
    assert size(dm.dx(omega)) == close(0.005)
    assert rate(1 * dm.dx(omega), omega.level_sets[0]) == close(-0.1)
    # Testing with 1 shows that the mean of u is that of the source.
    assert dm.integrate(state.solve() * dm.dx(omega)) == close(0.005 * (1 + 0.1 / 3), 1e-12)
    assert dm.taylor_test(dm.ReducedFunctional(compliance, omega.level_sets, [state])).order > 1.9


def test_a_loaded_island_raises_until_it_is_marked():
    (strip,) = regions(unit_mesh(2, 12), lambda x: 0.15 - abs(x[0] - 0.5))
    V, u, v, a = laplace(strip)
    bc = boundary_condition(V, lambda x: 0 * x[0], left)
    uh = fem.Function(V)
    uh.x.array[:] = 7
    with pytest.raises(dm.SolveError, match="isolated_volumes"):
        dm.LinearProblem(a, v * dm.dx(strip), u=uh, bcs=[bc]).solve()
    assert largest(uh.x.array - 7) == 0
    chi = dm.isolated_volumes(strip, facets=locate_entities_boundary(strip.mesh, 1, left))
    dm.LinearProblem(a + chi * u * v * dm.dx(strip), v * dm.dx(strip), u=uh, bcs=[bc]).solve()
    assert dm.integrate(chi * uh * dm.dx(strip)) == close(0.35, 1e-12)


def test_failed_solves_raise():
    (omega,) = regions(unit_mesh(2, 8), BALLS[0])
    few = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}
    with pytest.raises(dm.SolveError, match="DIVERGED"):
        poisson(omega, petsc_options=few)[0].solve()
    with pytest.raises(dm.SolveError, match="PETSc"):
        poisson(omega, petsc_options={"pc_type": "no_such"})[0].solve()
    with pytest.raises(FloatingPointError, match="right-hand side"):
        poisson(omega, source=fem.Constant(omega.mesh, np.nan))[0].solve()
    V, u, v, a = laplace(omega)
    with pytest.raises(dm.SolveError, match="matrix is zero"):
        nothing = fem.Constant(omega.mesh, 0.0)
        dm.LinearProblem(nothing * u * v * dm.dx(omega), v * dm.dx(omega)).solve()
    w = fem.Function(V)
    w.x.array[:] = 0.3
    with pytest.raises(dm.SolveError, match=r"Newton|singular"):
        dm.NonlinearProblem((w**2 + 1) * v * dm.dx(omega) + ufl.action(a, w), w).solve()
    assert largest(w.x.array - 0.3) == 0


def test_bad_problems_are_refused():
    (omega,) = regions(unit_mesh(2, 4), BALLS[0])
    V, _, v, a = laplace(omega)
    L, w, other = v * dm.dx(omega), fem.Function(V), fem.functionspace(omega.mesh, ("Lagrange", 2))
    for message, arguments, keywords in [
        ("bilinear", (L, L), {}),
        ("linear", (a, a), {}),
        ("not in the space", (a, L), {"u": fem.Function(other)}),
        ("no term", (a, L), {"u": [w, fem.Function(V)]}),
        ("twice", (a, L), {"u": [w, w]}),
        ("NonlinearProblem", (a, w * L.integrals()[0].integrand() * dm.dx(omega)), {"u": w}),
        ("none of the", (a, L), {"bcs": [boundary_condition(other, lambda x: x[0])]}),
        ("prefix", (a, L), {"petsc_options_prefix": ""}),
    ]:
        with pytest.raises(ValueError, match=message):
            dm.LinearProblem(*arguments, **keywords)


def test_a_load_patch_must_be_covered():
    body, pad = regions(unit_mesh(2, 8), lambda x: x[1] - 0.5, dm.ball([1, 0.5], 0.25))
    assert dm.integrate(dm.patch_load(3, [1, 1], [body, pad - body], pad)) == close(1.5)
    with pytest.raises(ValueError, match=r"50\.0000%"):
        dm.patch_load(1, [1], [body], pad)


@pytest.mark.skipif(WORLD.size != 2, reason="communicators are only used up on several ranks")
def test_three_thousand_cycles_use_flat_memory():
    (omega,) = regions(unit_mesh(2, 4), BALLS[0])
    state, compliance = poisson(omega)
    J, phi = dm.ReducedFunctional(compliance, omega.level_sets, [state]), omega.level_sets[0]
    start, memory = phi.x.array.copy(), []
    for cycle in range(3000):
        phi.x.array[:] = start + 0.1 * np.sin(cycle)
        J.gradient()
        if cycle in (500, 2999):
            with open("/proc/self/statm") as file:
                memory.append(int(file.read().split()[1]) * resource.getpagesize())
    assert state.solves == 3000
    assert WORLD.allreduce(memory[1] - memory[0], op=MPI.MAX) < 2e6


@pytest.mark.parametrize("blocked", [False, True])
def test_newton_converges_in_each_field_whatever_its_units(blocked):
    (omega,) = regions(unit_mesh(2, 6), lambda x: x[0] - 0.62)
    V = fem.functionspace(omega.mesh, ("Lagrange", 1))
    if blocked:
        u = a, b = [fem.Function(V), fem.Function(V)]
        p, q = ufl.TestFunctions(ufl.MixedFunctionSpace(V, V))
    else:
        u = fem.Function(fem.functionspace(V.mesh, basix.ufl.mixed_element([V.ufl_element()] * 2)))
        (a, b), (p, q) = ufl.split(u), ufl.TestFunctions(u.function_space)
    problem = dm.NonlinearProblem((2e11 * (a - 1) * p + (b + b**3 - 2) * q) * dm.dx(omega), u)
    problem.solve()
    assert dm.integrate((b - 1) ** 2 * dm.dx(omega)) < 1e-14
    if not blocked:
        with pytest.raises(ValueError, match=r"ufl\.split"):
            dm.ReducedFunctional(u.sub(0) * dm.dx(omega), omega.level_sets, [problem])

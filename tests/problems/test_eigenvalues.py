# SPDX-License-Identifier: MIT
"""Eigenvalues against closed forms, and their gradients against their values."""

import numpy as np
import pytest
from helpers import WORLD, close, largest, regions, set_values, unit_mesh
from scipy.special import jn_zeros

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem, mesh
from dolfinx_multiphase.problems import EigenProblem, smooth_min


def crossed(n):
    return mesh.create_unit_square(WORLD, n, n, diagonal=mesh.DiagonalType.crossed)


def membrane(body, count, nitsche=0.0, reaction=0.0, bcs=lambda V: [], **options):
    """The Laplacian, with a free rim or, by Nitsche's method, a fixed one."""
    V = fem.functionspace(body.mesh, ("Lagrange", 1))
    u, v, h = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.CellDiameter(body.mesh)
    rim, dx = dm.boundary(body), dm.dx(body)
    nitsche, reaction = fem.Constant(body.mesh, nitsche), fem.Constant(body.mesh, reaction)
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + reaction * u * v) * dx
    fluxes = ufl.dot(ufl.grad(u) * v + u * ufl.grad(v), dm.normal(rim))
    a += nitsche * (20 / h * u * v - fluxes) * dm.dGamma(rim) + dm.ghost_penalty(u, v, body)
    return EigenProblem(a, u * v * dx, bcs(V), count, **options)


def left(V):
    return [fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]


def test_a_drum_has_bessels_eigenvalues_at_second_order():
    exact = (np.r_[jn_zeros(0, 1), jn_zeros(1, 1), jn_zeros(1, 1)] / 0.41) ** 2
    errors = []
    for n in (12, 24):
        (disc,) = regions(crossed(n), dm.ball([0.5, 0.5], 0.41))
        drum = membrane(disc, 3, nitsche=1.0)
        errors.append(abs(drum.solve() / exact - 1))
    assert errors[1].max() < 0.01 and np.log2(errors[0] / errors[1]).min() > 1.8
    assert dm.integrate(drum.modes[1] ** 2 * dm.dx(disc)) == close(1, 1e-9)


@pytest.mark.parametrize("reaction, options", [(0.0, None), (-50.0, None), (0.0, dm.amg_options())])
def test_zero_and_negative_eigenvalues_are_included(reaction, options):
    (strip,) = regions(crossed(16), lambda x: x[1] - 0.4)
    values = membrane(strip, 3, reaction=reaction, petsc_options=options).solve() - reaction
    assert values[0] == close(0, 1e-10)
    assert values[1:] == pytest.approx(np.pi**2 * np.array([1, 4]), rel=0.02)


@pytest.mark.parametrize("sliver", [1e-3, 1e-14])
# The nearer island shares dofs with the strip, so it stiffens that a little.
@pytest.mark.parametrize("gap, change", [(0.1, 1e-2), (0.3, 1e-10)])
def test_slivers_and_islands_have_no_modes(sliver, gap, change):
    def strip(x):
        return x[1] - 0.25 - sliver

    island = dm.ball([0.55, 0.45 + gap], 0.2)
    (body,) = regions(crossed(16), strip)
    problem = membrane(body, 2, bcs=left)
    alone = problem.solve()
    assert alone == pytest.approx((np.pi * np.array([0.5, 1.5])) ** 2, rel=0.01)
    set_values(body.level_sets[0], lambda x: np.minimum(strip(x), island(x)))
    assert problem.solve() == pytest.approx(alone, rel=change)


def test_every_copy_of_a_repeated_eigenvalue_is_found():
    (discs,) = regions(crossed(16), lambda x: np.hypot(*(x[:2] % 0.5 - 0.25)) - 0.17)
    values = membrane(discs, 5, nitsche=1.0).solve()
    assert values[:4] == close([values[0]] * 4, 1e-10) and values[4] > 2 * values[0]


def test_gradients_where_eigenvalues_are_simple_and_repeated():
    (disc,) = regions(crossed(8), dm.ball([0.5, 0.5], 0.41))
    three, two = (membrane(disc, count, nitsche=1.0) for count in (3, 2))
    first, *pair = (three.eigenvalue(k, disc.level_sets) for k in range(3))
    assert pair[0].value() == close(pair[1].value(), 1e-10)
    for J in (first, smooth_min(pair)):
        assert dm.taylor_test(J).order == pytest.approx(2, abs=0.05)
    # One of a pair has the gradient of their mean, even if the count leaves out the other.
    one, both = two.eigenvalue(1, disc.level_sets).gradient(), (pair[0] + pair[1]).gradient()
    assert largest(2 * one[0].array - both[0].array) < 1e-7 * largest(both[0].array)


class Column:
    """A strip of unit length and modulus, with no lateral contraction, under an end load."""

    def __init__(self, thickness, supported=True):
        grid = mesh.create_rectangle(WORLD, [[0, 0], [1, 3 * thickness]], [16, 9])
        (self.body,) = regions(grid, lambda x: abs(x[1] - 0.8 * thickness) - thickness / 2)
        V = fem.functionspace(grid, ("Lagrange", 2, (2,)))
        u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), dm.dx(self.body)
        clamp, tip = (
            mesh.locate_entities_boundary(grid, 1, lambda x, at=at: np.isclose(x[0], at))
            for at in (0, 1)
        )
        springs = 1e-4 * dm.isolated_volumes(self.body, facets=clamp)
        a = (ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + springs * ufl.dot(u, v)) * dx
        a += dm.ghost_penalty(u, v, self.body, 1e-4, 2)
        bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, clamp), V)]
        self.push = fem.Constant(grid, 1 / thickness)
        self.state = dm.LinearProblem(a, -self.push * v[0] * dm.ds(self.body, tip), bcs=bcs)
        stress = ufl.sym(ufl.grad(self.state.u))
        self.buckling = EigenProblem(a, -ufl.inner(ufl.grad(u) * stress, ufl.grad(v)) * dx, bcs, 2)
        self.vibration = EigenProblem(a, ufl.dot(u, v) * dx, bcs * supported, 4)


def test_a_slender_column_has_eulers_load_and_frequency():
    t = 0.02
    column = Column(t)
    (phi,) = column.body.level_sets
    load = column.buckling.eigenvalue(0, [phi])
    assert load.value() == pytest.approx(np.pi**2 / 4 * t**3 / 12, rel=0.005)
    taper = dm.level_set(phi.function_space, lambda x: t * (1 + x[0]))
    assert dm.taylor_test(load, directions=[taper]).order == pytest.approx(2, abs=0.05)
    assert load.gradient(column.push)[0] == pytest.approx(-load.value() * t, rel=1e-5)
    with_island = np.minimum(phi.x.array, dm.level_set(phi.function_space, island(t)).x.array)
    frequencies = column.vibration.solve()
    assert frequencies[0] == pytest.approx(1.875104**4 * t**2 / 12, rel=0.005)
    phi.x.array[:] = with_island
    assert column.vibration.solve() == pytest.approx(frequencies, rel=1e-5)
    column.push.value = 0
    with pytest.raises(dm.SolveError, match="b is zero"):
        load.value()


def island(t):
    return dm.box([0.3, 2.5 * t], [0.8, 2.9 * t])


def test_a_free_beam_has_three_rigid_modes():
    values = Column(0.02, supported=False).vibration.solve()
    assert values[:3].tolist() == [0, 0, 0]
    assert values[3] == pytest.approx(4.730041**4 * 0.02**2 / 12, rel=0.01)


def test_minimise_rounds_a_drum():
    def model(design):
        value = membrane(design["skin"], 1, nitsche=1.0).eigenvalue(0, design.level_sets)
        return value, [design.fraction("skin") <= 0.2]

    start = {"skin": dm.box([0.15, 0.35], [0.85, 0.65])}
    result = dm.minimise(
        model, crossed(12), ["skin"], start=start, max_cells=1, max_iterations=12, progress=False
    )
    first, last = result.history[0].objective, result.objective
    assert np.pi * jn_zeros(0, 1)[0] ** 2 / 0.2 < last < 0.85 * first


def test_mistakes_are_named():
    (disc,) = regions(unit_mesh(2, 4), dm.ball([0.5, 0.5], 0.41))
    problem = membrane(disc, 2)
    with pytest.raises(ValueError, match="from 0 to 1"):
        problem.eigenvalue(2, disc.level_sets)
    with pytest.raises(ValueError, match="count must be at least 1"):
        membrane(disc, 0)
    with pytest.raises(dm.SolveError, match="active dofs, for 30"):
        membrane(disc, 30).solve()
    J = dm.ReducedFunctional(problem.modes[1] ** 2 * dm.dx(disc), disc.level_sets, [problem])
    with pytest.raises(ValueError, match="modes are not differentiated"):
        J.gradient()
    v, u = problem.forms[0].arguments()
    with pytest.raises(ValueError, match="form b is not symmetric"):
        EigenProblem(problem.forms[0], u.dx(0) * v * ufl.dx).solve()

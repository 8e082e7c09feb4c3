# SPDX-License-Identifier: MIT
"""Combinations of level sets, and phases that hold where their own function is least."""

import functools
import itertools
import operator

import numpy as np
import pytest
from helpers import (
    METHODS,
    along,
    both_dimensions,
    close,
    difference,
    noise,
    set_values,
    size,
    total,
    unit_mesh,
)

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem
from dolfinx_multiphase.geometry.affine import combination
from dolfinx_multiphase.problems.functional import depends_on


def functions(mesh, *shapes):
    V = fem.functionspace(mesh, ("Lagrange", 1))
    return [set_values(fem.Function(V), shape) for shape in shapes]


def least(fs):
    def below(f, g):
        return dm.Region(combination([(1, f), (-1, g)]))

    return [functools.reduce(operator.and_, [below(f, g) for g in fs if g is not f]) for f in fs]


def grains(dim):
    """Three curved grains with a triple junction inside a cell."""
    seeds = np.array([[0.21, 0.27, 0.4], [0.83, 0.34, 0.55], [0.47, 0.86, 0.62]])
    shapes = [
        lambda x, k=k, c=c: (1 + k / 7) * np.linalg.norm(x.T - c, axis=1)
        for k, c in enumerate(seeds)
    ]
    return functions(unit_mesh(dim, 7 if dim == 2 else 3), *shapes)


def area(a, b):
    return size(dm.dGamma(dm.interface(a, b)))


def test_a_combination_follows_its_parents():
    f, g = functions(unit_mesh(2, 4), lambda x: x[0], lambda x: 0.3 + 0 * x[0])
    d = combination([(2, combination([(-1, g), (1, f)])), (1, g)])
    region = dm.Region(d)
    assert [id(phi) for phi in region.level_sets] == [id(f), id(g)]
    assert size(dm.dx(region)) == close(0.15)
    g.x.array[:] = 0.8
    assert d.x.array == close(2 * f.x.array - 0.8)
    assert size(dm.dx(region)) == close(0.4)


def test_bad_combinations_are_refused():
    (f,), (g,) = (functions(unit_mesh(2, 2), lambda x: x[0] - 0.3) for _ in range(2))
    for terms, error, words in [
        ([], ValueError, "no terms"),
        ([(f, 1)], TypeError, "pair"),
        ([(np.nan, f)], ValueError, "weight nan"),
        ([(1, 2 * f)], TypeError, "P1"),
        ([(1, f), (1, g)], ValueError, "different meshes"),
    ]:
        with pytest.raises(error, match=words):
            combination(terms)
    d = combination([(2, f)])
    with pytest.raises(ValueError, match="parents"):
        dm.shape_gradient(1 * dm.dx(dm.Region(d)), [d])


@both_dimensions
@pytest.mark.parametrize("levels", [1, 1000])
def test_phases_tile_the_mesh(dim, levels):
    """With few levels, functions are equal on vertices, facets and whole cells."""
    shapes = [lambda x, seed=seed: np.rint(levels * noise(seed)(x)) for seed in range(4)]
    phases = least(functions(unit_mesh(dim, 4), *shapes))
    assert sum(size(dm.dx(a)) for a in phases) == close(1)
    assert sum(size(dm.ds(a)) for a in phases) == close(2 * dim)


@both_dimensions
@pytest.mark.parametrize("centre", [(0.5, 0.5), (0.5, 0.4), (0.4, 0.4), (0.43, 0.58)])
def test_junctions_on_vertices_and_facets(dim, centre):
    """A T: the first two phases lie left and right of x = a, below y = b."""
    a, b = centre
    shapes = [lambda x: x[0] - a, lambda x: a - x[0], lambda x: b - x[1] - abs(x[0] - a)]
    if a != 0.5:
        # The T's kink would not be on facets. A Y has none.
        shapes[2] = lambda x: b - x[1]
    fs = functions(unit_mesh(dim, 4), *shapes)
    made = least(fs)
    areas = {
        pair: dm.form(1 * dm.dGamma(dm.interface(*(made[i] for i in pair))))
        for pair in itertools.combinations(range(3), 2)
    }
    volumes = [dm.form(1 * dm.dx(phase)) for phase in made]
    for left, right, top in itertools.permutations(range(3)):
        for i, shape in zip((left, right, top), shapes):
            set_values(fs[i], shape)
        run = min(1 - a, 1 - b)
        volume, arms = (a * b, (a, 1 - a))
        if a != 0.5:
            reach = min(a, 1 - b)
            volume += reach**2 / 2 + (a - reach) * reach
            arms = np.sqrt(2) * reach, np.sqrt(2) * run
        assert dm.integrate(volumes[left]) == close(volume)
        pairs = (left, right), (left, top), (top, right)
        assert [dm.integrate(areas[min(p), max(p)]) for p in pairs] == close([b, *arms])


@both_dimensions
def test_a_phase_of_no_width_does_not_part_its_neighbours(dim):
    for at, slopes in itertools.product((0.5, 0.4), itertools.permutations((1, 0, -1))):
        shapes = [lambda x, k=k, at=at: k * (x[0] - at) for k in slopes]
        made = least(functions(unit_mesh(dim, 2), *shapes))
        left, none, right = (made[slopes.index(k)] for k in (1, 0, -1))
        assert [area(left, right), area(left, none), area(none, right)] == close([1, 0, 0])


@both_dimensions
def test_gradients_by_the_parents(dim):
    fs = grains(dim)
    a, b, c = least(fs)
    (direction,) = functions(a.mesh, noise(5))
    d = combination([(2, fs[0]), (-3, fs[2])])
    # A rule's error would show if rounding decided how the junction's pieces are split.
    rough = ufl.exp(9 * ufl.SpatialCoordinate(a.mesh)[dim - 1] - 9) * dm.dGamma(
        dm.interface(a, b), degree=1
    )
    for J in [
        1 * dm.dx(b),
        1 * dm.dGamma(dm.interface(a, b)),
        1 * dm.dGamma(dm.interface(c, b)),
        1 * dm.dGamma(dm.boundary(a | c)),
        rough if dim == 3 else d * dm.dx(c),
    ]:
        slopes = [difference(functools.partial(dm.integrate, J), f, direction) for f in fs]
        for method in METHODS:
            gradients = dm.shape_gradient(J, fs, method)
            assert [along(g, direction) for g in gradients] == close(slopes, 1e-8)
            assert dm.taylor_test(dm.ReducedFunctional(J, fs, method=method)).order > 1.9
    assert depends_on(dm.ReducedFunctional(d * dm.dx(dm.Region(fs[1])), fs), fs[2])


@both_dimensions
def test_a_rule_is_differentiated_by_the_parents(dim):
    fs = grains(dim)
    a, b, _ = least(fs)
    (direction,) = functions(a.mesh, noise(5))
    for domain, f in itertools.product((b, dm.interface(a, b)), fs):
        slopes = dm.quadrature(domain, 1).derivative(f)
        expected = difference(lambda d=domain: total(dm.quadrature(d, 1).weights), f, direction)
        assert total(slopes.weights * direction.x.array[slopes.dofs]) == close(expected, 1e-8)


@both_dimensions
def test_three_fields_joined_at_a_triple_junction(dim):
    fs = grains(dim)
    phases, k = least(fs), (1.0, 3.0, 0.4)
    # As components of one function, the three fields take a third of the time to compile.
    V = fem.functionspace(phases[0].mesh, ("Lagrange", 1, (3,)))
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a = L = 0
    for i, phase in enumerate(phases):
        a += (k[i] * ufl.inner(ufl.grad(u[i]), ufl.grad(v[i])) + u[i] * v[i]) * dm.dx(phase)
        L += (1 + i) * v[i] * dm.dx(phase)
    J = uh[0] * dm.dx(phases[0])
    for i, j in itertools.combinations(range(3), 2):
        flux = [lambda w, c=c: c * ufl.grad(w) for c in (k[i], k[j])]
        surface = dm.interface(phases[i], phases[j])
        a += dm.nitsche_coupling((u[i], u[j]), (v[i], v[j]), flux, surface, 60, (k[i], k[j]))
    problem = dm.LinearProblem(a, L, u=uh)
    for method in METHODS:
        functional = dm.ReducedFunctional(J, fs, [problem], method)
        assert all(depends_on(functional, f) for f in fs)
        assert dm.taylor_test(functional, steps=(1e-3, 5e-4, 2.5e-4)).order > 1.9
    solves = problem.solves
    functional.value()
    assert problem.solves == solves
    fs[2].x.array[:] += 0.01
    functional.value()
    assert problem.solves == solves + 1

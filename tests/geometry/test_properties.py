# SPDX-License-Identifier: MIT
"""Identities that hold on any geometry, tried on seeded level sets that are made to be awkward."""

from functools import cache
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import (
    METHODS,
    close,
    largest,
    noise,
    regions,
    set_values,
    shuffled_mesh,
    size,
    unit_mesh,
)
from scipy.spatial import ConvexHull, HalfspaceIntersection

import dolfinx_multiphase as dm
import ufl

ROUNDS = 6


def awkward(family, seed):
    """Three shapes of one family. Later ones may repeat the first, exactly or nearly."""
    rng = np.random.default_rng(seed)

    def draw():
        value, choice = noise(rng.integers(1 << 30)), noise(rng.integers(1 << 30))
        normal, offset = rng.integers(-1, 2, 3), rng.integers(-2, 4) / 3
        return {
            "zeros": lambda x: value(x) * (choice(x) > 0),
            "tiny": lambda x: value(x) * np.where(choice(x) > 0, 1, 1e-300),
            "ties": lambda x: np.rint(1.6 * value(x)),
            "planes": lambda x: normal @ x - offset,
        }.get(family if "coincident" not in family else rng.choice(["zeros", "planes", ""]), value)

    def copy(first):
        factor, error = rng.choice([1, -1, 3, -0.7]), draw()
        gap = 10.0 ** -rng.integers(6, 17) if family == "nearly coincident" else 0
        return lambda x: factor * first(x) + gap * error(x)

    first = draw()
    if "coincident" in family:
        return [first, copy(first), copy(first) if rng.random() < 0.5 else draw()]
    return [first, draw(), draw()]


EXPRESSIONS = [
    lambda a, b, c: a & b & c,
    lambda a, b, c: a | b | c,
    lambda a, b, c: (a - b) | c,
    lambda a, b, c: (a - b) | (b - a) & c,
]
FAMILIES = ["generic", "zeros", "tiny", "ties", "planes", "coincident", "nearly coincident"]
everywhere = pytest.mark.parametrize("dim, family", list(product([2, 3], FAMILIES)))


@cache
def setup(dim):
    """Forms are compiled once, and follow the level sets that each round puts in."""
    mesh = shuffled_mesh(dim, 3)
    sets, x = regions(mesh, *[noise(0)] * 3), ufl.SpatialCoordinate(mesh)
    f = 1 + x[0] * x[1] - 2 * x[dim - 1] ** 2
    field = ufl.as_vector([x[i] * x[(i + 1) % dim] + 1 + i for i in range(dim)])

    def forms(D):
        gamma = dm.boundary(D)
        return SimpleNamespace(
            dx=f * dm.dx(D),
            ds=f * dm.ds(D),
            dS=f * dm.dS(D),
            dGamma=f * dm.dGamma(gamma),
            divergence=ufl.div(field) * dm.dx(D),
            cut_flux=ufl.dot(field, dm.normal(gamma)) * dm.dGamma(gamma),
            outer_flux=ufl.dot(field, ufl.FacetNormal(mesh)) * dm.ds(D),
        )

    octants = [a & b & c for a, b, c in product(*[(D, ~D) for D in sets])]
    return SimpleNamespace(
        level_sets=[D.level_sets[0] for D in sets],
        regions=[forms(expression(*sets)) for expression in EXPRESSIONS],
        reversed=[forms(expression(*sets[::-1])) for expression in EXPRESSIONS],
        octants=[forms(D) for D in octants],
        whole={"dx": f * ufl.dx, "ds": f * ufl.ds, "dS": f * ufl.dS},
    )


def rounds(dim, family):
    for seed in range(ROUNDS):
        for phi, shape in zip(setup(dim).level_sets, awkward(family, seed)):
            set_values(phi, shape)
        yield setup(dim)


def tolerance(family):
    """Planes within 2^-40 of each other are merged."""
    return 2e-12 if family == "nearly coincident" else 1e-13


@everywhere
def test_pieces_add_up_to_the_mesh(dim, family):
    for case in rounds(dim, family):
        for name, whole in case.whole.items():
            parts = sum(dm.integrate(getattr(octant, name)) for octant in case.octants)
            assert parts == close(dm.integrate(whole))


@everywhere
def test_divergence_theorem(dim, family):
    for case in rounds(dim, family):
        for D in case.regions + case.octants:
            flux = dm.integrate(D.cut_flux) + dm.integrate(D.outer_flux)
            assert flux == close(dm.integrate(D.divergence), tolerance(family))


@everywhere
def test_order_and_scale_change_no_integral(dim, family):
    names, powers = ["dx", "ds", "cut_flux", "dGamma", "dS"], (2.0**-20, 1, 2.0**600)
    # An interior facet on which opposed level sets vanish lies outside the older one. Planes at an
    # angle t cross at a point that rounding moves by 1e-16 / t, and the area of a wedge with it.
    # Any factor but a power of two is rounded, which can also undo a tie.
    reordered = {"generic": names, "nearly coincident": names[:3]}.get(family, names[:4])
    changes = [
        (1, powers, names),
        (-1, powers, reordered),
        (-1, (1e-3, 0.7, 1e250), names if family == "generic" else names[:1]),
    ]
    for case in rounds(dim, family):
        values = [phi.x.array.copy() for phi in case.level_sets]
        before = [{name: dm.integrate(getattr(D, name)) for name in names} for D in case.regions]
        for order, factors, compared in changes:
            for phi, array, factor in zip(case.level_sets, values[::order], factors):
                phi.x.array[:] = factor * array
            for expected, D in zip(before, case.regions if order == 1 else case.reversed):
                for name in compared:
                    found = dm.integrate(getattr(D, name))
                    assert found == close(expected[name], tolerance(family)), name


@everywhere
def test_gradients_are_finite_and_agree_on_volumes(dim, family):
    for case in rounds(dim, family):
        for D in case.regions[::2]:
            for method in METHODS:
                for gradient in dm.shape_gradient(D.dGamma, case.level_sets, method):
                    assert np.isfinite(largest(gradient.array))
            dual, exact = (dm.shape_gradient(D.dx, case.level_sets, method) for method in METHODS)
            for a, b, phi in zip(dual, exact, case.level_sets):
                # Where phi is 1e-300 throughout a cell, its derivatives are of size 1e300.
                unit = phi.x.array if family == "tiny" else 1
                assert largest(unit * (a.array - b.array)) < 1e-11 * max(largest(unit * b.array), 1)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("count", [1, 3, 9, 40])
def test_convex_polytopes_match_qhull(dim, count):
    rng, mesh = np.random.default_rng(count), unit_mesh(dim, 2)
    normals = rng.normal(size=(count, dim))
    normals[::3] = np.where(normals[::3] > 0, 1, -1)
    offsets = -normals.sum(axis=1) / 2 - rng.choice([0.25, 0.5, 0.61], count)
    walls = np.c_[np.r_[-np.eye(dim), np.eye(dim)], np.repeat([0, -1], dim)]
    planes = np.r_[np.c_[normals, offsets], walls]
    hull = ConvexHull(HalfspaceIntersection(planes, np.full(dim, 0.5)).intersections)
    D, *rest = regions(mesh, *(lambda x, p=p: p[:-1] @ x[:dim] + p[-1] for p in planes[:count]))
    for other in rest:
        D &= other
    assert size(dm.dx(D)) == close(hull.volume)
    assert size(dm.dGamma(dm.boundary(D))) + size(dm.ds(D)) == close(hull.area)

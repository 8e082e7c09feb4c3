# SPDX-License-Identifier: MIT
"""Cuts, forms and gradients do not depend on how the mesh is shared among ranks."""

from mpi4py import MPI

import numpy as np
import pytest
from helpers import (
    METHODS,
    WORLD,
    along,
    both_dimensions,
    close,
    noise,
    rate,
    regions,
    size,
    total,
    unit_mesh,
)

import dolfinx_multiphase as dm
import ufl
from dolfinx.mesh import GhostMode, locate_entities

SHAPES = {
    "random": (noise(0), noise(1)),
    "ties": (lambda x: np.rint(1.6 * noise(2)(x)), lambda x: np.rint(1.6 * noise(3)(x))),
    "opposed": (lambda x: abs(x[0] - x[1]) - 0.25, lambda x: 0.5 - 2 * abs(x[0] - x[1])),
    "rounded": (lambda x: x[0] - x[1] + 1e-16 * noise(4)(x), lambda x: x[0] + x[1] - 0.7),
}


def results(mesh, shapes, interior=True):
    """Values, and gradients along random directions, for every measure."""
    a, b = regions(mesh, *shapes)
    level_sets, x = (a | b).level_sets, ufl.SpatialCoordinate(mesh)
    gamma, f = dm.interface(a, b - a), x[0] + level_sets[0]
    bottom = locate_entities(mesh, mesh.topology.dim - 1, lambda x: x[1] < 1e-9)
    forms = [f * dm.dx(a - b), f * dm.normal(gamma)[1] * dm.dGamma(gamma)]
    forms += [f * dm.ds(a | b), f * dm.ds(a, bottom)]
    if interior:
        forms += [ufl.avg(f) * measure(a | b) for measure in (dm.dS, dm.dGhost, dm.dActive)]
        forms += [dm.isolated_volumes(a | b, facets=bottom) * dm.dx(a | b)]
    direction = dm.level_set(mesh, noise(5))
    numbers = [total(dm.quadrature(domain, 1).weights, mesh.comm) for domain in (a - b, gamma)]
    for J in forms:
        numbers.append(dm.integrate(J))
        for method in METHODS:
            numbers += [along(g, direction) for g in dm.shape_gradient(J, level_sets, method)]
    return numbers


def serial_results(dim, n, shapes, interior=True):
    """One rank computes them, so that the others need not wait on its compiler's lock."""
    mine = WORLD.rank == 0
    return WORLD.bcast(results(unit_mesh(dim, n, MPI.COMM_SELF), shapes, interior) if mine else 0)


@both_dimensions
@pytest.mark.parametrize("name", SHAPES)
def test_results_equal_those_of_one_rank(dim, name):
    n = 8 if dim == 2 else 4
    expected = serial_results(dim, n, SHAPES[name])
    assert results(unit_mesh(dim, n), SHAPES[name]) == close(expected, 1e-10)


@both_dimensions
@pytest.mark.parametrize("name", SHAPES)
def test_cells_surfaces_and_the_boundary_need_no_ghost_cells(dim, name):
    expected = serial_results(dim, 4, SHAPES[name], interior=False)
    mesh = unit_mesh(dim, 4, ghost_mode=GhostMode.none)
    assert results(mesh, SHAPES[name], interior=False) == close(expected, 1e-10)


@both_dimensions
def test_interior_facets_without_ghost_cells_are_right_or_refused(dim):
    def outcomes(mesh):
        (D,) = regions(mesh, lambda x: x[0] + x[1] - 0.9)
        phi, anchor = D.level_sets[0], locate_entities(mesh, 0, lambda x: x[0] > 0.99)
        yield from (lambda m=m: size(m(D)) for m in (dm.dS, dm.dGhost, dm.dActive))
        yield lambda: dm.integrate(1 * dm.dx(D) + phi("+") * ufl.dS)
        yield lambda: dm.integrate(dm.isolated_volumes(D, vertices=anchor) * dm.dx(D))

    bare = unit_mesh(dim, 4, ghost_mode=GhostMode.none)
    for found, expected in zip(outcomes(bare), outcomes(unit_mesh(dim, 4))):
        if WORLD.size == 1:
            assert found() == close(expected())
        else:
            with pytest.raises(ValueError, match="shared_facet"):
                found()


@pytest.mark.parametrize("n", [1, 8])
@pytest.mark.parametrize("dim, volume, slope", [(2, 0.005, -0.1), (3, 0.1**3 / 6, -0.005)])
def test_ranks_without_pieces_or_without_cells(n, dim, volume, slope):
    (D,) = regions(unit_mesh(dim, n), lambda x: x[0] + x[1] + x[2] - 0.1)
    assert size(dm.dx(D)) == close(volume)
    for method in METHODS:
        assert rate(1 * dm.dx(D), D.level_sets[0], method) == close(slope)


@both_dimensions
@pytest.mark.parametrize("name", ["random", "opposed"])
def test_every_measure_on_fewer_cells_than_ranks(dim, name):
    shapes = SHAPES[name] if name == "random" else (lambda x: x[0] - x[1], lambda x: x[1] - x[0])
    assert results(unit_mesh(dim, 1), shapes) == close(serial_results(dim, 1, shapes), 1e-10)


def test_nan_on_one_rank_raises_on_all():
    (D,) = regions(unit_mesh(2, 8), lambda x: x[0] - 0.3)
    phi, J = D.level_sets[0], 1 * dm.dx(D)
    assert dm.integrate(J) == close(0.3)
    if WORLD.rank == WORLD.size - 1:
        phi.x.array[0] = np.nan
    for action in (lambda: dm.integrate(J), lambda: rate(J, phi), lambda: dm.quadrature(D, 1)):
        with pytest.raises(ValueError, match="NaN"):
            action()


def test_bad_facets_on_one_rank_raise_on_all():
    (D,) = regions(unit_mesh(2, 4), lambda x: x[0] - 0.3)
    with pytest.raises(ValueError, match="local indices"):
        dm.ds(D, [-1] if WORLD.rank == 0 else [])


def test_stale_ghost_values_are_ignored():
    (D,) = regions(unit_mesh(2, 8), lambda x: x[0] + x[1] - 0.9)
    phi = D.level_sets[0]
    phi.x.array[phi.function_space.dofmap.index_map.size_local :] = 7
    assert size(dm.dx(D)) == close(0.405)


def test_change_on_one_rank_is_seen_by_all():
    def shape(x):
        return x[0] - 0.3 - 5 * (x[0] + x[1] > 1.99)

    D, expected = regions(unit_mesh(2, 8), lambda x: x[0] - 0.3, shape)
    J = dm.form(1 * dm.dx(D))
    assert dm.integrate(J) == close(0.3)
    D.level_sets[0].interpolate(shape)
    assert dm.integrate(J) == close(size(dm.dx(expected)))
    assert dm.integrate(J) > 0.301

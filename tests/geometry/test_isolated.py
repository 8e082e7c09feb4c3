# SPDX-License-Identifier: MIT
"""Marking material that has no path to an anchor."""

from mpi4py import MPI

import numpy as np
import pytest
from helpers import both_dimensions, close, largest, noise, regions, shuffled_mesh, unit_mesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import dolfinx_multiphase as dm
import ufl
from dolfinx.mesh import locate_entities


def wall(mesh, marker):
    return locate_entities(mesh, mesh.topology.dim - 1, marker)


def loose(region, **anchors):
    return dm.integrate(dm.isolated_volumes(region, **anchors) * dm.dx(region))


@both_dimensions
def test_u_shape_is_anchored_by_one_tip_and_the_island_is_not(dim):
    mesh = unit_mesh(dim, (40, 10, 1)[:dim])
    outer, slot, island = regions(
        mesh,
        dm.box((-1, 0.03), (0.96, 0.97)),
        dm.box((-1, 0.17), (0.88, 0.83)),
        dm.ball((0.5, 0.5), 0.17),
    )
    tip = wall(mesh, lambda x: (x[0] < 1e-9) & (x[1] < 0.21))
    expected = dm.integrate(1 * dm.dx(island))
    assert expected > 0.08
    assert loose((outer - slot) | island, facets=tip) == close(expected)


@both_dimensions
def test_bodies_within_one_cell_stay_apart(dim):
    mesh = unit_mesh(dim, 2)
    a, b = regions(mesh, lambda x: x[0] - 0.3, lambda x: 0.4 - x[0])
    right, left = wall(mesh, lambda x: x[0] > 0.99), wall(mesh, lambda x: x[0] < 0.01)
    assert loose(a | b, facets=right) == close(0.3)
    assert loose(a | b, facets=left) == close(0.6)
    assert loose(a | b, facets=np.r_[left, right]) == 0
    assert loose(~(a | b), facets=right) == close(0.1)
    corner = locate_entities(mesh, 0, lambda x: x.sum(axis=0) < 1e-9)
    assert loose(a | b, vertices=corner) == close(0.6)


@both_dimensions
@pytest.mark.parametrize("edge", [0.3, 0.5])
@pytest.mark.parametrize("side", [0, 1])
def test_phases_that_share_a_surface_are_joined(dim, edge, side):
    mesh = unit_mesh(dim, 4)
    a, b = regions(mesh, lambda x: x[0] - edge, lambda x: 3 * (edge - x[0]))
    assert loose(a | b, facets=wall(mesh, lambda x: x[0] == side)) == 0


@both_dimensions
def test_bodies_that_only_touch_stay_apart(dim):
    mesh = unit_mesh(dim, 4)
    left = wall(mesh, lambda x: x[0] < 1e-9)
    for edge in (0.3, 0.5):
        a, b = regions(mesh, lambda x, e=edge: x[0] - e, lambda x, e=edge: x[1] - e)
        assert loose((a & b) | (~a & ~b), facets=left) == close((1 - edge) ** 2)
    (slit,) = regions(mesh, lambda x: -abs(x[0] - 0.5))
    assert loose(slit, facets=left) == close(0.5)


@both_dimensions
@pytest.mark.parametrize("seed", range(3))
def test_random_bodies_match_a_search_along_edges(dim, seed):
    """With one level set, vertices lie in one body exactly when negative edges join them."""
    n = 12 if dim == 2 else 6

    def shape(x):
        return noise(seed)(x) + (0.1 if dim == 2 else 0.55)

    serial = unit_mesh(dim, n, MPI.COMM_SELF)
    x, cells = serial.geometry.x, serial.geometry.dofmaps[0]
    inside = shape(x.T) < 0
    i, j = np.repeat(cells, dim + 1, axis=1).ravel(), np.tile(cells, dim + 1).ravel()
    keep = inside[i] & inside[j]
    graph = coo_array((np.ones(keep.sum()), (i[keep], j[keep])), shape=(len(x), len(x)))
    bodies = connected_components(graph)[1]
    free = inside & ~np.isin(bodies, bodies[inside & (x[:, 0] == 0)])
    assert 0 < free.sum() < inside.sum()

    def islands(y):
        nearest = np.linalg.norm(y.T[:, None] - x, axis=2).argmin(axis=1)
        return np.where(free[nearest], shape(y), abs(shape(y)))

    mesh = shuffled_mesh(dim, n)
    D, expected = regions(mesh, shape, islands)
    found = loose(D, facets=wall(mesh, lambda x: x[0] < 1e-9))
    assert found == close(dm.integrate(1 * dm.dx(expected)))


def test_marker_follows_the_level_sets():
    mesh = unit_mesh(2, 8)
    (D,) = regions(mesh, lambda x: x[0] - 0.3)
    marker = dm.isolated_volumes(D, facets=wall(mesh, lambda x: x[0] < 1e-9))
    cut, plain = dm.form(marker * dm.dx(D)), dm.form(marker * ufl.dx)
    for shape, volume, cells in [
        (lambda x: 0.7 - x[0], 0.3, 0.375),
        (lambda x: x[0] - 0.3, 0, 0),
        (lambda x: 1 + x[0], 0, 0),
    ]:
        D.level_sets[0].interpolate(shape)
        assert [dm.integrate(plain), dm.integrate(cut)] == close([cells, volume])
        assert largest(marker.x.array) == (volume > 0)


def test_bad_anchors_are_refused():
    (D,) = regions(unit_mesh(2, 2), lambda x: x[0] - 0.3)
    for anchors, message in [
        ({}, "no anchor"),
        ({"facets": []}, "no anchor"),
        ({"facets": [1000]}, "facets must be"),
        ({"vertices": [[0.5, 0.5]]}, "vertices must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            dm.isolated_volumes(D, **anchors)

# SPDX-License-Identifier: MIT
"""The rules that users are handed, and their derivatives."""

import math

import numpy as np
import pytest
from helpers import (
    along,
    both_dimensions,
    close,
    difference,
    largest,
    noise,
    regions,
    shuffled_mesh,
    total,
    unit_mesh,
)

import dolfinx_multiphase as dm
import ufl


@pytest.mark.parametrize("dim, limit", [(2, 20), (3, 12)])
def test_every_degree_is_exact_with_positive_weights_and_points_inside(dim, limit):
    (D,) = regions(shuffled_mesh(dim, 2), lambda x: x[0] + x[1] + x[2] - 0.9)
    for degree in range(limit + 1):
        volume = 0.9 ** (degree + dim) * math.factorial(degree) / math.factorial(degree + dim)
        area = volume * (degree + dim) / 0.9 * dim**0.5
        inside, on = dm.quadrature(D, degree), dm.quadrature(dm.boundary(D), degree)
        for rule, expected in ((inside, volume), (on, area)):
            assert total(rule.weights * rule.points[:, 1] ** degree) / expected == close(1)
            assert total(rule.weights <= 0) == total(rule.points <= 0) == 0
        assert total(inside.points.sum(axis=1) >= 0.9) == 0
        assert inside.normals is None
        assert largest(on.points.sum(axis=1) - 0.9) < 1e-15
        assert largest(on.normals - dim**-0.5) < 1e-15


@both_dimensions
def test_thin_cells_keep_their_digits(dim):
    scale = np.array([1e-9, 1, 1e9])[:dim]
    mesh = shuffled_mesh(dim, 2, move=lambda x: x * scale)
    (D,) = regions(mesh, lambda x: (x[:dim].T / scale).sum(axis=1) - 0.9)
    volume = scale.prod() * 0.9**dim / math.factorial(dim)
    steepness, on = np.linalg.norm(1 / scale), dm.quadrature(dm.boundary(D), 1)
    assert total(dm.quadrature(D, 1).weights) / volume == close(1)
    assert total(on.weights) / (volume * dim / 0.9 * steepness) == close(1)
    assert largest(on.normals * scale * steepness - 1) < 1e-13


def test_triangles_in_space():
    frame = np.array([[2, 1, 2], [1, 2, -2]]) / 3
    mesh = shuffled_mesh(2, 3, move=lambda x: x @ frame)
    (D,) = regions(mesh, lambda x: frame[0] @ x - 0.4)
    on = dm.quadrature(dm.boundary(D), 1)
    assert [total(dm.quadrature(D, 1).weights), total(on.weights)] == close([0.4, 1])
    assert largest(on.normals - frame[0]) < 1e-13


@both_dimensions
def test_cells_and_reference_points_locate_the_points(dim):
    mesh = shuffled_mesh(dim, 3)
    a, b = regions(mesh, noise(0), noise(1))
    for domain in (a | b, dm.boundary(a | b)):
        rule = dm.quadrature(domain, 2)
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][rule.cells], :dim]
        mapped = np.einsum("nj,nji->ni", rule.reference_points, corners[:, 1:] - corners[:, :1])
        assert largest(corners[:, 0] + mapped - rule.points) < 1e-15
        assert total(rule.cells >= mesh.topology.index_map(dim).size_local) == 0


def integral(rule):
    """The integral of x y, times the normal's first component on a surface."""
    n = 1 if rule.normals is None else rule.normals[:, 0]
    return total(rule.weights * rule.points[:, 0] * rule.points[:, 1] * n)


def slope(rule, phi, direction):
    """Its derivative, by the product rule."""
    d, (x, y), w = rule.derivative(phi), rule.points.T[:2, :, None], rule.weights[:, None]
    change = d.weights * x * y + w * (d.points[..., 0] * y + x * d.points[..., 1])
    if rule.normals is not None:
        change = change * rule.normals[:, :1] + w * x * y * d.normals[..., 0]
    return total(change * direction.x.array[d.dofs])


@both_dimensions
@pytest.mark.parametrize("surface", [False, True])
def test_derivatives_match_finite_differences(dim, surface):
    a, b, c = regions(shuffled_mesh(dim, 2), noise(0), noise(1), noise(2))
    domain = dm.boundary((a - b) | c) if surface else (a - b) | c
    for phi in domain.level_sets:
        direction = dm.level_set(phi.function_space, noise(3))
        expected = difference(lambda: integral(dm.quadrature(domain, 2)), phi, direction)
        assert slope(dm.quadrature(domain, 2), phi, direction) == close(expected, 1e-9)


@both_dimensions
@pytest.mark.parametrize("surface", [False, True])
def test_derivatives_at_exact_zeros_need_the_empty_points(dim, surface):
    mesh = unit_mesh(dim, 4)
    (D,) = regions(mesh, lambda x: 0.5 - x[0])
    phi, x, gamma = D.level_sets[0], ufl.SpatialCoordinate(mesh), dm.boundary(D)
    domain = gamma if surface else ~D
    J = x[0] * x[1] * (dm.normal(gamma)[0] if surface else 1)
    J *= dm.dGamma(gamma) if surface else dm.dx(~D)
    direction, rule = dm.level_set(mesh, noise(0)), dm.quadrature(domain, 2, keep_empty=True)
    assert integral(rule) == close(dm.integrate(J))
    assert slope(rule, phi, direction) == close(along(dm.shape_gradient(J, [phi])[0], direction))
    if (dim, surface) != (2, True):
        with pytest.raises(ValueError, match="keep_empty"):
            dm.quadrature(domain, 2).derivative(phi)


def test_stale_rules_and_bad_requests_are_refused():
    a, b = regions(unit_mesh(2, 2), lambda x: x[0] - 0.3, lambda x: x[1] - 0.3)
    rule = dm.quadrature(a, 1)
    with pytest.raises(ValueError, match="does not depend"):
        rule.derivative(b.level_sets[0])
    a.level_sets[0].x.array[:] -= 0.1
    with pytest.raises(ValueError, match="have moved"):
        rule.derivative(a.level_sets[0])
    assert [total(rule.weights), total(dm.quadrature(a, 1).weights)] == close([0.3, 0.4])
    with pytest.raises(TypeError, match="Region or a surface"):
        dm.quadrature(dm.dx(a), 1)

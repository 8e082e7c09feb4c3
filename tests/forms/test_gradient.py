# SPDX-License-Identifier: MIT
"""Shape gradients: dual numbers against shape calculus, and both against finite differences."""

import numpy as np
import pytest
from helpers import (
    METHODS,
    along,
    both_dimensions,
    close,
    difference,
    largest,
    moved,
    noise,
    random_function,
    rate,
    regions,
    shuffled_mesh,
    unit_mesh,
)

import basix.ufl
import dolfinx_multiphase as dm
import ufl
from dolfinx import cpp, fem, la
from dolfinx.common import IndexMap
from dolfinx_multiphase.parallel import owned


def assert_methods_agree(J, level_sets, tolerance=1e-12):
    dual, exact = (dm.shape_gradient(J, level_sets, method) for method in METHODS)
    scale = max(largest(gradient.array) for gradient in exact)
    for a, b in zip(dual, exact):
        assert largest(a.array - b.array) <= tolerance * scale
    return dual


def assert_gradient(J, level_sets):
    slopes = []
    for seed, (phi, gradient) in enumerate(zip(level_sets, assert_methods_agree(J, level_sets))):
        direction = dm.level_set(phi.function_space, noise(100 + seed))
        expected = difference(lambda: dm.integrate(J), phi, direction)
        assert along(gradient, direction) == close(expected, 1e-8)
        slopes.append(expected)
    assert any(slopes)


def anisotropic(n):
    """The harmonic weight of a Nitsche coupling, which is not polynomial in the normal."""
    c1, c2 = 1 + 4 * n[0] ** 2, 1 + 4 * n[1] ** 2
    return c2 / (c1 + c2)


def functional(kind, D, surface):
    """A functional in a discontinuous field, the first level set, and the measure's normal."""
    mesh, phi = D.mesh, D.level_sets[0]
    u, x = random_function(mesh, ("DG", 1), 0), ufl.SpatialCoordinate(mesh)
    if kind == "dx":
        return (u * x[0] + phi**2 + ufl.grad(phi)[1]) * dm.dx(D)
    if kind == "dGamma":
        n = dm.normal(surface)
        return (anisotropic(n) * ufl.dot(ufl.grad(u), n) * u + phi * x[1]) * dm.dGamma(surface)
    n = ufl.FacetNormal(mesh)
    if kind == "ds":
        return (u * ufl.dot(x, n) + phi) * dm.ds(D)
    if kind == "dS":
        return (u("+") * (u("-") + 2 * x[1]) + ufl.jump(ufl.grad(phi), n)) * dm.dS(D)
    return ufl.jump(ufl.grad(phi), n) ** 2 * (dm.dGhost(D) + dm.dActive(D))


@both_dimensions
@pytest.mark.parametrize("kind", ["dx", "dGamma", "ds", "dS", "dGhost"])
def test_every_measure_on_random_level_sets(dim, kind):
    a, b, c = regions(shuffled_mesh(dim, 5 - dim), noise(0), noise(1), noise(2))
    for D, surface in [
        (a & b & c, dm.boundary(a & b & c)),
        ((a | b) - c, dm.interface(a - b - c, a & b - c)),
        ((a - b) | (b & c), dm.interface(a - c, ~a & b)),
    ]:
        assert_gradient(functional(kind, D, surface), D.level_sets)


@both_dimensions
def test_measures_of_different_degrees_in_one_functional(dim):
    mesh = shuffled_mesh(dim, 2)
    a, b = regions(mesh, noise(3), noise(4))
    x, gamma = ufl.SpatialCoordinate(mesh), dm.boundary(a | b)
    J = x[0] ** 3 * dm.dx(a) + dm.normal(gamma)[0] * x[1] * dm.dGamma(gamma)
    J += 1 * dm.ds(b) + x[0] ** 2 * dm.dS(a - b) + b.level_sets[0] * ufl.dx
    assert_gradient(J, (a | b).level_sets)


@both_dimensions
def test_integrand_that_is_not_polynomial(dim):
    """The gradient is that of the computed value, whatever the quadrature error."""
    mesh = unit_mesh(dim, 2)
    a, b = regions(mesh, noise(5), noise(6))
    f = ufl.exp(3 * ufl.SpatialCoordinate(mesh)[0] + a.level_sets[0])
    measures = dm.dx(a & b), dm.dGamma(dm.boundary(a & b))
    J = sum(f * measure(scheme="moment_fitting", degree=2) for measure in measures)
    assert_gradient(J, (a & b).level_sets)


def renumbered(V):
    """The same space, with each rank's owned dofs in reverse order."""
    old, numbers = V.dofmap.index_map, la.vector(V.dofmap.index_map, dtype=np.int64)
    owned(numbers)[::-1] = np.arange(*old.local_range)
    numbers.scatter_forward()
    new = IndexMap(V.mesh.comm, old.size_local, numbers.array[old.size_local :], old.owners, 0)
    order = np.arange(len(numbers.array), dtype=np.int32)
    order[: old.size_local] = order[: old.size_local][::-1]
    dofs = cpp.graph.AdjacencyList_int32(order[V.dofmap.list])
    dofmap = cpp.fem.DofMap(V.dofmap.dof_layout, new, 1, dofs, 1)
    space = cpp.fem.FunctionSpace_float64(V.mesh._cpp_object, V.element._cpp_object, dofmap)
    return fem.FunctionSpace(V.mesh, V.ufl_element(), space)


@both_dimensions
def test_level_sets_in_different_spaces(dim):
    mesh = shuffled_mesh(dim, 3)
    P1, P2 = (basix.ufl.element("Lagrange", mesh.basix_cell(), k) for k in (1, 2))
    collapsed = fem.functionspace(mesh, basix.ufl.mixed_element([P2, P1])).sub(1).collapse()[0]
    spaces = [renumbered(collapsed), collapsed, fem.functionspace(mesh, P1)]
    assert largest(spaces[0].dofmap.list - spaces[1].dofmap.list) > 0
    level_sets = [dm.level_set(V, noise(seed)) for seed, V in enumerate(spaces)]

    def build(a, b, c):
        return functional("dx", a & b | c, None) + 1 * dm.dGamma(dm.boundary(a & b | c))

    J = build(*map(dm.Region, level_sets))
    assert dm.integrate(J) == close(dm.integrate(build(*regions(mesh, *map(noise, range(3))))))
    assert_gradient(J, level_sets)


def test_subsets_and_orders_of_level_sets():
    a, b, unused = regions(unit_mesh(2, 3), noise(0), noise(1), noise(2))
    J, (p, q) = 1 * dm.dx(a - b), (a - b).level_sets
    first, second = dm.shape_gradient(J, [p, q])
    reordered = dm.shape_gradient(dm.form(J), [q, unused.level_sets[0], p])
    for found, expected in zip(reordered, [second.array, 0, first.array]):
        assert largest(found.array - expected) < 1e-15
    assert largest(dm.shape_gradient(J, [q])[0].array - second.array) < 1e-15
    assert largest(dm.shape_gradient(0 * dm.dx(a), [p])[0].array) == 0


def one_sided(J, phi, direction, step=1e-4):
    """A forward difference of third order, which never evaluates at the starting point."""
    a, b, c, d = (moved(lambda: dm.integrate(J), phi, direction, k * step) for k in (1, 2, 3, 4))
    return (-26 * a + 57 * b - 42 * c + 11 * d) / (6 * step)


ZEROS = {
    "facets": lambda x: x[0] - 0.5,
    "diagonals": lambda x: x[1] - x[0],
    "vertices": lambda x: x[0] + x[1] + x[2] - 1,
    "corner": lambda x: np.maximum(x[0] - 0.5, x[1] - 0.75),
    "touching": lambda x: -abs(x[0] - 0.5),
    "random": lambda x: np.where(noise(7)(x) > 0.3, 0, np.sign(noise(8)(x)) + noise(9)(x) / 2),
}


@both_dimensions
@pytest.mark.parametrize("name", ZEROS)
@pytest.mark.parametrize("kind", ["dx", "dGamma", "ds", "dS"])
def test_derivatives_at_exact_zeros_are_the_limits_from_above(dim, name, kind):
    a, b = regions(shuffled_mesh(dim, 4), ZEROS[name], lambda x: x[1] + 0.3 * x[0] - 0.93)
    phi = a.level_sets[0]
    direction = dm.level_set(phi.function_space, lambda x: 0.2 + 0.1 * noise(10)(x))
    for D in (a & b, b - a):
        J = functional(kind, D, dm.boundary(D))
        gradient = assert_methods_agree(J, D.level_sets)[0]
        assert along(gradient, direction) == close(one_sided(J, phi, direction), 1e-7)


@both_dimensions
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("error", [1e-17, 1e-15, 1e-13, 1e-300])
def test_level_set_that_is_zero_only_to_rounding(dim, method, error):
    """The plane x - y = 1/4 runs along facets, whose vertices get errors of both signs."""
    mesh = unit_mesh(dim, 8)
    (D,) = regions(mesh, lambda x: x[0] - x[1] - 0.25 + error * noise(0)(x))
    phi, gamma, x = D.level_sets[0], dm.boundary(D), ufl.SpatialCoordinate(mesh)
    for J, value, slope in [
        (1 * dm.dx(D), 1 - 0.75**2 / 2, -0.75),
        (1 * dm.dGamma(gamma), 0.75 * 2**0.5, 2**0.5),
        (x[0] * dm.normal(gamma)[0] * dm.dGamma(gamma), (1 - 0.25**2) / 2, 0.25),
        (1 * dm.ds(D), 2.5 + (dim - 2) * (2 - 0.75**2), -2 - (dim - 2) * 1.5),
    ]:
        assert dm.integrate(J) == close(value, 1e-12)
        assert rate(J, phi, method) == close(slope, 1e-10)
        assert largest(dm.shape_gradient(J, [phi], method)[0].array) < 10


@both_dimensions
@pytest.mark.parametrize("error", 10.0 ** -np.arange(5, 17))
def test_gradient_on_a_kinked_surface_that_nearly_follows_facets(dim, error):
    """The flux of a field out of a region has the same gradient as its divergence within."""
    mesh = shuffled_mesh(dim, 4)
    (D,) = regions(mesh, lambda x: (x[0] - 0.5) * (2 + noise(1)(x)) + error * noise(0)(x))
    x, gamma = ufl.SpatialCoordinate(mesh), dm.boundary(D)
    field = x[1] * x
    flux = ufl.dot(field, dm.normal(gamma)) * dm.dGamma(gamma)
    flux += ufl.dot(field, ufl.FacetNormal(mesh)) * dm.ds(D)
    (expected,) = dm.shape_gradient(ufl.div(field) * dm.dx(D), D.level_sets)
    for method in METHODS:
        (found,) = dm.shape_gradient(flux, D.level_sets, method)
        assert largest(found.array - expected.array) < (1e-10 if error < 1e-11 else 1e-7)


@both_dimensions
@pytest.mark.parametrize("method", METHODS)
def test_facets_that_a_surface_follows_to_rounding_give_no_spike(dim, method):
    (D,) = regions(unit_mesh(dim, 4), lambda x: x[0] * (x[0] - 0.5) + 1e-16 * noise(0)(x))
    for measure in (dm.ds(D), dm.dS(D)):
        assert 0.1 < largest(dm.shape_gradient(1 * measure, D.level_sets, method)[0].array) < 100


@both_dimensions
def test_second_plane_across_a_sliver(dim):
    a, b = regions(
        shuffled_mesh(dim, 4),
        lambda x: x[0] - 0.5 + 1e-16 * noise(0)(x),
        lambda x: x[1] + 0.3 * x[0] + 0.4 * x[2] - 0.83,
    )
    for D in (a & b, a - b, b - a):
        assert_methods_agree(functional("dx", D, None), D.level_sets)


@both_dimensions
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [7, 10])
def test_rounded_diagonal_plane(dim, method, n):
    mesh = shuffled_mesh(dim, n, move=lambda x: abs(x - np.eye(dim)[0]))
    (D,) = regions(mesh, lambda x: x[0] + x[1] - (n - 2) / n)
    c, phi = (n - 2) / n, D.level_sets[0]
    assert rate(1 * dm.dx(D), phi, method) == close(-c, 1e-12)
    assert rate(1 * dm.dGamma(dm.boundary(D)), phi, method) == close(-(2**0.5), 1e-12)


@both_dimensions
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("edge", [0.3, 0.5])
def test_coincident_level_sets_share_their_derivative(dim, method, edge):
    """Moved together, they give the single surface's derivative, each its equal share."""
    mesh = unit_mesh(dim, 4)
    a, b, c = regions(mesh, *(lambda x, k=k: k * (x[0] - edge) for k in (1, 3, -2)))
    x = ufl.SpatialCoordinate(mesh)[0]
    for J, other, factor in [
        (1 * dm.dx(a & b), b, 3),
        (1 * dm.dx(a | b), b, 3),
        (1 * dm.dx(a - c), c, -2),
        (x * dm.dGamma(dm.boundary(a | b)), b, 3),
        (x * dm.dGamma(dm.interface(a, c)), c, -2),
    ]:
        slopes = [rate(J, a.level_sets[0], method), factor * rate(J, other.level_sets[0], method)]
        assert slopes == close([-0.5, -0.5])


@both_dimensions
@pytest.mark.parametrize("name", ["facets", "diagonals", "vertices", "corner"])
def test_opposed_level_sets_at_exact_zeros_move_as_the_older_one(dim, name):
    a, b = regions(shuffled_mesh(dim, 4), ZEROS[name], lambda x: -2 * ZEROS[name](x))
    u = random_function(a.mesh, ("DG", 1), 0)
    (expected,) = dm.shape_gradient(u * dm.dGamma(dm.boundary(a)), a.level_sets)
    first, second = assert_methods_agree(u * dm.dGamma(dm.interface(a, b)), (a | b).level_sets)
    for share in (2 * first.array, -4 * second.array):
        assert largest(share - expected.array) < 1e-13 * largest(expected.array)


@both_dimensions
@pytest.mark.parametrize("factor", [1e-290, 1e-9, 1e290])
def test_gradient_scales_inversely_with_the_level_set(dim, factor):
    a, b = regions(unit_mesh(dim, 3), noise(0), noise(1))
    J, level_sets = 1 * dm.dGamma(dm.boundary(a & b)), (a & b).level_sets
    before = dm.shape_gradient(J, level_sets)
    level_sets[0].x.array[:] *= factor
    for method in METHODS:
        for old, new, k in zip(before, dm.shape_gradient(J, level_sets, method), (factor, 1)):
            assert largest(k * owned(new) - owned(old)) < 1e-12 * largest(owned(old))


def test_bad_requests_are_refused():
    (D,), (other,) = (regions(unit_mesh(2, 2), lambda x: x[0] - 0.3) for _ in range(2))
    J, phi = 1 * dm.dx(D), D.level_sets[0]
    for arguments, error, message in [
        ((J, [phi], "finite"), ValueError, '"dual" or "exact"'),
        ((J, []), ValueError, "empty"),
        ((J, [phi, phi]), ValueError, "twice"),
        ((J, [D]), TypeError, "P1"),
        ((J, other.level_sets), ValueError, "different meshes"),
        ((ufl.TestFunction(phi.function_space) * dm.dx(D), [phi]), ValueError, "test or trial"),
        ((fem.form(phi * ufl.dx), [phi]), TypeError, r"dm\.form"),
    ]:
        with pytest.raises(error, match=message):
            dm.shape_gradient(*arguments)

# SPDX-License-Identifier: MIT
"""Extension, transport and reinitialisation, each on its own."""

from mpi4py import MPI

import numpy as np
import pytest
from helpers import WORLD, both_dimensions, largest, regions, set_values, size, unit_mesh

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem, la
from dolfinx.mesh import locate_entities, meshtags
from dolfinx_multiphase.parallel import accumulate

REINITIALISATIONS = [dm.GeometricReinitialisation, dm.PicardReinitialisation]


def design(dim, n, shape, comm=WORLD):
    (region,) = regions(unit_mesh(dim, n, comm), shape)
    phi = region.level_sets[0]
    return phi, phi.function_space, lambda: size(dm.dx(region))


def constant(V, value):
    return set_values(fem.Function(V), lambda x: value + 0 * x[0])


def distance_from(phi, shape):
    return largest(phi.x.array - set_values(fem.Function(phi.function_space), shape).x.array)


@pytest.mark.parametrize("options", [None, dm.amg_options()])
def test_the_extension_solves_its_equation(options):
    """A cosine is an eigenfunction of the Laplacian with natural conditions."""
    _, V, _ = design(2, 64, lambda x: x[0])
    x, length = ufl.SpatialCoordinate(V.mesh), 3 * np.sqrt(2) / 64
    load = fem.assemble_vector(fem.form(ufl.cos(np.pi * x[0]) * ufl.TestFunction(V) * ufl.dx))
    load.scatter_reverse(la.InsertMode.add)
    g = dm.HilbertianExtension(V, alpha=3, petsc_options=options)(load)
    assert distance_from(g, lambda x: np.cos(np.pi * x[0]) / (1 + (np.pi * length) ** 2)) < 1e-3
    fixed = fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.2)
    g = dm.HilbertianExtension(V, fixed=fixed, petsc_options=options)(load)
    assert largest(g.x.array[fixed]) == 0 and largest(g.x.array) > 0.5


@pytest.mark.parametrize("make", [dm.Transport, lambda V: dm.shift])
@both_dimensions
def test_a_plane_moves_out_and_back_and_stands_still(make, dim):
    phi, V, volume = design(dim, 20 if dim == 2 else 6, lambda x: x[0] - 0.3)
    evolve, start = make(V), phi.x.array.copy()
    for _ in range(100):
        evolve(phi, constant(V, 0), 0.1)
    assert largest(phi.x.array - start) == 0
    for speed, expected in [(1, 0.4), (-1, 0.3)]:
        evolve(phi, constant(V, speed), 0.1)
        assert volume() == pytest.approx(expected, abs=1e-9)


def test_transport_of_a_disc_converges_whatever_its_slope():
    errors = []
    for n in (16, 32):
        phi, V, area = design(2, n, lambda x: 1e-9 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 - 0.09))
        dm.Transport(V)(phi, constant(V, -1), 0.1)
        errors.append(abs(area() - np.pi * 0.2**2))
    assert errors[1] < 0.3 * errors[0] and errors[1] < 1e-3


@pytest.mark.parametrize("options, penalty", [({}, 0.1), ({"penalty": 0.7}, 0.7)])
def test_the_interior_penalty_damps_a_kink_at_its_rate(options, penalty):
    """The slope jumps by 2 on a unit line, so (phi, phi_t) gains -penalty h^2 |speed| 2^2."""
    phi, V, _ = design(2, 8, lambda x: np.maximum(x[0] - 0.5, 3 * (x[0] - 0.5)))
    start, undamped, time = phi.copy(), phi.copy(), 1e-7
    dm.Transport(V, **options)(phi, constant(V, -3), time)
    dm.Transport(V, penalty=0)(undamped, constant(V, -3), time)
    rate = WORLD.allreduce(fem.assemble_scalar(fem.form((phi - undamped) * start * ufl.dx))) / time
    assert rate == pytest.approx(-penalty * 2 / 8**2 * 3 * 2**2, rel=1e-4)


def test_a_picard_iteration_solves_its_equation():
    """With the zero set on mesh facets, DOLFINx alone can assemble it."""
    phi, V, _ = design(2, 8, lambda x: 5 * (x[0] - 0.375))
    facets = locate_entities(V.mesh, 1, lambda x: np.isclose(x[0], 0.375))
    dS = ufl.Measure("dS", V.mesh, subdomain_data=meshtags(V.mesh, 1, facets, 1))
    u, v, h = ufl.TrialFunction(V), ufl.TestFunction(V), np.sqrt(2) / 8
    distance, dx = ufl.SpatialCoordinate(V.mesh)[0] - 0.375, ufl.dx(degree=2)
    sign = distance / ufl.sqrt(distance**2 + h**2)
    a = (sign * u.dx(0) * v + 0.75 * h * ufl.dot(ufl.grad(u), ufl.grad(v))) * dx
    F = ufl.action(a + 20 / h * ufl.avg(u * v) * dS(1), phi) - sign * v * dx
    dm.PicardReinitialisation(V, tolerance=10)(phi)
    assert largest(accumulate(fem.assemble_vector(fem.form(F)))) < 1e-13


def test_picard_reports_that_it_has_not_converged():
    phi, V, _ = design(2, 20, lambda x: np.clip(5 * (x[0] - 0.33), -0.5, 0.5))
    start = phi.x.array.copy()
    with pytest.raises(dm.SolveError, match=r"not converged.*viscosity"):
        dm.PicardReinitialisation(V, viscosity=0.02)(phi)
    assert largest(phi.x.array - start) == 0
    set_values(phi, lambda x: 5 * (x[0] - 0.33))
    with pytest.warns(UserWarning, match=r"not converged.*max_iterations"):
        dm.PicardReinitialisation(V, max_iterations=1)(phi)
    assert distance_from(phi, lambda x: x[0] - 0.33) < np.sqrt(2) / 20


@pytest.mark.parametrize("length", [1e-9, 1e3])
@pytest.mark.parametrize("tool", ["extension", "multigrid", "transport", "picard"])
def test_the_tools_have_no_unit_of_length(tool, length):
    def result(L):
        mesh = unit_mesh(2, 16)
        mesh.geometry.x[:] *= L
        (disc,) = regions(mesh, dm.ball([0.5 * L, 0.45 * L], 0.31 * L))
        (phi,) = disc.level_sets
        V = phi.function_space
        if tool == "transport":
            dm.Transport(V)(phi, constant(V, L), 0.1)
        elif tool == "picard":
            dm.PicardReinitialisation(V)(phi)
        else:
            options = dm.amg_options() if tool == "multigrid" else None
            (derivative,) = dm.shape_gradient(1 * dm.dx(disc), [phi])
            return dm.HilbertianExtension(V, petsc_options=options)(derivative).x.array * L
        return phi.x.array / L

    expected = result(1.0)
    assert largest(result(length) - expected) < 1e-8 * largest(expected)


def test_fixed_dofs_can_be_a_mask_or_be_listed_by_any_rank_that_has_them():
    phi, V, _ = design(2, 8, lambda x: x[0] - 0.3)
    (derivative,) = dm.shape_gradient(1 * dm.dx(dm.Region(phi)), [phi])
    mask = V.tabulate_dof_coordinates()[:, 0] < 0.2
    ghosts = np.arange(V.dofmap.index_map.size_local, len(mask))
    for fixed in (mask, ghosts):
        g = dm.HilbertianExtension(V, fixed=fixed)(derivative).x.array
        assert largest(g[fixed]) == 0 < largest(g)
    with pytest.raises(ValueError, match="dof 1000000"):
        dm.HilbertianExtension(V, fixed=[10**6] if WORLD.rank == 0 else [])


@pytest.mark.parametrize("method", REINITIALISATIONS)
def test_a_clipped_ramp_becomes_a_distance(method):
    phi, V, area = design(2, 20, lambda x: np.clip(5 * (x[0] - 0.33), -0.5, 0.5))
    method(V)(phi)
    exact = method is dm.GeometricReinitialisation
    # Picard's viscosity flattens the last cell by the mesh's boundary.
    assert distance_from(phi, lambda x: x[0] - 0.33) < (1e-12 if exact else np.sqrt(2) / 20)
    assert area() == pytest.approx(0.33, abs=1e-12 if exact else 1e-3)


def test_fifty_reinitialisations_keep_a_disc():
    phi, V, area = design(2, 40, dm.ball([0.5, 0.5], 0.3))
    reinitialise, start = dm.GeometricReinitialisation(V), area()
    for _ in range(50):
        reinitialise(phi)
    assert area() == pytest.approx(start, rel=0.005)


@both_dimensions
def test_distances_reach_across_ranks(dim):
    centre, results = [0.2, 0.25, 0.3][:dim], []
    for comm in (MPI.COMM_SELF, WORLD):
        phi, V, _ = design(dim, 12, lambda x: np.expm1(2 * dm.ball(centre, 0.19)(x)), comm)
        dm.GeometricReinitialisation(V)(phi)
        assert distance_from(phi, dm.ball(centre, 0.19)) < 0.02
        results.append(dm.integrate(phi**2 * ufl.dx))
    assert results[1] == pytest.approx(results[0], rel=1e-12)


def test_a_width_caps_the_distance():
    phi, V, _ = design(2, 20, lambda x: 3 * (x[0] - 0.33))
    dm.GeometricReinitialisation(V, width=3)(phi)
    cap = 3 * np.sqrt(2) / 20
    assert distance_from(phi, lambda x: np.clip(x[0] - 0.33, -cap, cap)) < 1e-12


@pytest.mark.parametrize("value", [-1, 0, 1])
def test_a_level_set_with_no_zero_set_passes_through(value):
    phi, V, _ = design(2, 4, lambda x: value + 0 * x[0])
    (derivative,) = dm.shape_gradient(1 * dm.dx(dm.Region(phi)), [phi])
    assert largest(dm.HilbertianExtension(V)(derivative).x.array) == 0
    dm.Transport(V)(phi, constant(V, 1), 0.1)
    for method in REINITIALISATIONS:
        method(V)(phi)
    assert largest(phi.x.array - value) < 1e-14


def test_bad_speeds_are_refused_on_every_rank():
    phi, V, _ = design(2, 4, lambda x: x[0] - 0.3)
    speed = constant(V, np.nan if WORLD.rank == 0 else 1)
    for evolve in (dm.shift, dm.Transport(V)):
        with pytest.raises(ValueError, match="NaN"):
            evolve(phi, speed, 0.1)
        with pytest.raises(ValueError, match="same P1 space"):
            evolve(phi, design(2, 4, lambda x: x[0])[0], 0.1)
    assert distance_from(phi, lambda x: x[0] - 0.3) == 0


@pytest.mark.parametrize("periodic", [False, True])
def test_picard_with_a_kept_factorisation_equals_a_new_one(periodic):
    square = unit_mesh(2, 16)
    square = dm.periodic_mesh(square) if periodic else square
    first, second = (dm.level_set(square, dm.ball([0.4, 0.45], r)) for r in (0.2, 0.33))
    kept, copy = dm.PicardReinitialisation(first.function_space), second.copy()
    kept(first)
    kept(second)
    dm.PicardReinitialisation(first.function_space)(copy)
    assert largest(second.x.array - copy.x.array) < 1e-12
    owned = second.function_space.dofmap.index_map.size_local
    x = second.function_space.tabulate_dof_coordinates()[:owned, 0]
    left, right = (WORLD.allreduce(second.x.array[:owned] @ np.isclose(x, side)) for side in (0, 1))
    assert (left == pytest.approx(right)) == periodic

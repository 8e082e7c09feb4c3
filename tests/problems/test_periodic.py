# SPDX-License-Identifier: MIT
"""Periodic fields, level sets and islands, and homogenised tensors against closed forms."""

import numpy as np
import pytest
from helpers import WORLD, both_dimensions, close, largest, regions, set_values, size, unit_mesh

import basix.ufl
import dolfinx_multiphase as dm
import ufl
from dolfinx import fem, mesh
from dolfinx_multiphase.geometry import periodic_mesh
from dolfinx_multiphase.levelset.dofs import images_of
from dolfinx_multiphase.levelset.refinement import count_cells, split
from dolfinx_multiphase.physics.homogenisation import Homogenised


def repeated_ball(centre, radius):
    def distance(x):
        offsets = (x[: len(centre)].T - centre + 0.5) % 1 - 0.5
        return np.linalg.norm(offsets, axis=1) - radius

    return distance


def mismatch(phi):
    return largest(phi.x.array - images_of(phi.function_space).of_originals(phi.x.array))


def test_a_nonlinear_mixed_problem_converges_to_its_periodic_solution():
    errors = []
    for n in (8, 16):
        cell = periodic_mesh(unit_mesh(2, n), "x")
        elements = [basix.ufl.element("Lagrange", "triangle", k) for k in (2, 1)]
        W = fem.functionspace(cell, basix.ufl.mixed_element(elements))
        w, x, dx = fem.Function(W), ufl.SpatialCoordinate(cell), ufl.dx(degree=4)
        (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
        exact = 1 + ufl.sin(2 * np.pi * x[0] + 1) * x[1] * (2 - x[1])
        source = exact**3 - ufl.div(ufl.grad(exact))
        F = (ufl.dot(ufl.grad(u), ufl.grad(v)) + (u**3 - source) * v + (p - u) * q) * dx
        bottom = mesh.locate_entities_boundary(cell, 1, lambda x: x[1] < 1e-9)
        bc = fem.dirichletbc(1.0, fem.locate_dofs_topological(W.sub(0), 1, bottom), W.sub(0))
        dm.NonlinearProblem(F, w, bcs=[bc]).solve()
        errors.append(cell.comm.allreduce(fem.assemble_scalar(fem.form((u - exact) ** 2 * dx))))
    assert np.log2(errors[0] / errors[1]) / 2 > 2.8


@both_dimensions
def test_refinement_keeps_opposite_faces_matched(dim):
    cell = periodic_mesh(unit_mesh(dim, 3))
    for longest_only in (True, True, False, True, True):
        owned = np.arange(cell.topology.index_map(dim).size_local, dtype=np.int32)
        middles = mesh.compute_midpoints(cell, dim, owned)[:, :dim]
        near = np.linalg.norm(middles - [0.1, 0.4, 0.1][:dim], axis=1) < 0.22
        cell = split(cell, owned[near], longest_only)
    x = np.vstack(WORLD.allgather(cell.geometry.x)).round(12)
    for axis in range(dim):
        low, high = (np.unique(np.delete(x[x[:, axis] == c], axis, 1), axis=0) for c in (0, 1))
        assert np.array_equal(low, high)
    assert len(low) > 4 ** (dim - 1) and count_cells(cell) < count_cells(unit_mesh(dim, 24)) / 4


def test_distances_and_extensions_do_not_notice_where_the_cell_ends():
    cell, results = periodic_mesh(unit_mesh(2, 16)), []
    for centre in ([0.52, 0.47], [0.77, 0.97]):
        shape = repeated_ball(centre, 0.2)
        (disc,) = regions(cell, lambda x, shape=shape: 5 * shape(x))
        (phi,) = disc.level_sets
        V = phi.function_space
        dm.GeometricReinitialisation(V)(phi)
        assert largest(phi.x.array - dm.level_set(V, shape).x.array) < 0.01
        speed = dm.HilbertianExtension(V)(*dm.shape_gradient(1 * dm.dx(disc), [phi]))
        assert mismatch(phi) == mismatch(speed) == 0
        results.append([size(dm.dx(disc)), largest(phi.x.array), largest(speed.x.array)])
    # The correction of the distances has a floor of 1e-6, which weighs double on a face.
    assert results[0] == close(results[1], 1e-7)


def test_islands_are_the_bodies_that_do_not_run_through_the_lattice():
    cell, corner = periodic_mesh(unit_mesh(2, 20)), repeated_ball([0.02, 0.0], 0.13)

    def band(x):
        """A band that leaves through one face and comes back through another, and a corner."""
        return abs((x[0] + x[1]) % 1 - 0.5) - 0.12

    both, island = regions(cell, lambda x: np.minimum(band(x), 9 * corner(x)), corner)
    marker = dm.isolated_volumes(both)
    assert dm.integrate((1 - marker) * dm.dx(both)) == close(0.24)
    anchor = mesh.locate_entities(cell, 0, lambda x: np.hypot(x[0], x[1]) < 1e-9)
    assert dm.integrate(dm.isolated_volumes(both, vertices=anchor) * dm.dx(both)) == close(0.24)
    set_values(both.level_sets[0], corner)
    assert dm.integrate(marker * dm.dx(both)) == close(size(dm.dx(island)))


@pytest.mark.parametrize(
    "layer, normal",
    [
        (dm.box([0.21, 0], [0.71, 1]), [1, 0]),
        (lambda x: x[1] - 0.5, [0, 1]),
        (lambda x: (abs((x[0] + x[1]) % 1 - 0.5) - 0.25) / np.sqrt(2), [0.5**0.5] * 2),
    ],
)
def test_a_laminate_has_the_arithmetic_and_harmonic_means(layer, normal):
    design = dm.Design(unit_mesh(2, 14), ["a", "b"], void=False, periodic=True)
    if normal[0] * normal[1]:
        set_values(design.level_sets[0], layer)
    else:
        design = dm.Design(design.mesh, ["a", "b"], void=False, start={"a": layer})
    across = np.outer(normal, normal)
    K = Homogenised(dm.Conduction(design, a=1, b=10)).value()
    assert K == close(5.5 * (np.eye(2) - across) + 20 / 11 * across, 1e-12)


def stiffness(design):
    return Homogenised(dm.Elasticity(design, solid=dm.Isotropic(1, 0.3)))


def test_solid_cells_strips_and_islands_have_their_stiffness():
    design = dm.Design(unit_mesh(2, 16), ["solid"], periodic=True)
    C, (phi,) = stiffness(design), design.level_sets
    assert C.value() == close(np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]]) / 0.91, 1e-11)
    island = repeated_ball([0.1, 0.0], 0.15)
    set_values(phi, lambda x: np.minimum(abs(x[1] - 0.5) - 0.15, island(x)))
    assert C.value() == close(np.diag([0.3, 0, 0]), 1e-11)
    set_values(phi, lambda x: -repeated_ball([0.13, 0.31], 0.33)(x))
    assert dm.taylor_test(C[0, 1] / C[0, 0]).order == pytest.approx(2, abs=0.05)


def test_minimise_keeps_a_cell_periodic_and_resumes_it(folder):
    def model(design):
        C = stiffness(design)
        return -C[0, 0] - C[1, 1], [design.fraction("solid") <= 0.7]

    def run(steps):
        start = {"void": repeated_ball([0.1, 0.2], 0.25)}
        options = {"output": folder, "resume": True, "max_iterations": steps, "progress": False}
        return dm.minimise(model, unit_mesh(2, 8), ["solid"], start=start, periodic=True, **options)

    run(2)
    result = run(8)
    assert mismatch(result.design.level_sets[0]) < 1e-14
    assert result.history[-1].constraints[0] < 0.5 * result.history[0].constraints[0]


def test_mistakes_are_named():
    square = unit_mesh(2, 4)
    with pytest.raises(ValueError, match='letters of "xy"'):
        periodic_mesh(square, "z")
    with pytest.raises(ValueError, match="periodic=True"):
        stiffness(dm.Design(square, ["solid"], periodic="x"))
    with pytest.raises(ValueError, match="reaches one face"):
        dm.Design(square, ["solid"], keep={"solid": dm.ball([0, 0.5], 0.3)}, periodic=True)
    with pytest.raises(IndexError, match="from 0 to 2"):
        stiffness(dm.Design(square, ["solid"], periodic=True))[0, 3]
    heat = dm.Conduction(dm.Design(square, ["a"], periodic=True), a=1)
    heat.fix(lambda x: x[0] < 1e-9, 0)
    heat.fix(lambda x: x[0] > 1 - 1e-9, 1)
    with pytest.raises(ValueError, match="supports or loads"):
        Homogenised(heat)
    with pytest.raises(ValueError, match="differ between opposite faces"):
        heat.problem()
    square.geometry.x[:, 1] **= 1 + square.geometry.x[:, 0]
    with pytest.raises(ValueError, match="opposite faces across x and y do not match"):
        periodic_mesh(square)

# SPDX-License-Identifier: MIT
"""Where Newton's method starts, and what it falls back on."""

import numpy as np
import pytest
from formulations import QUICK, boundary_condition, left
from helpers import WORLD, both_dimensions, close, largest, regions, set_values, unit_mesh

import basix.ufl
import dolfinx_multiphase as dm
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle, locate_entities_boundary
from dolfinx_multiphase.problems.extrapolation import Extrapolation
from dolfinx_multiphase.problems.fields import Fields


def cantilever(shape, load, **options):
    """A neo-Hookean beam of P2 elements, 2 long, with a dead load on its end."""
    beam = create_rectangle(WORLD, [[0, 0], [2, 1]], [20, 10])
    (body,) = regions(beam, shape)
    V = fem.functionspace(beam, ("Lagrange", 2, (2,)))
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = ufl.Identity(2) + ufl.grad(u)
    log = ufl.ln(ufl.det(F))
    energy = (0.19 * ufl.inner(F, F) - 0.38 * log + 0.29 * log**2) * dm.dx(body)(degree=3)
    end = locate_entities_boundary(beam, 1, lambda x: np.isclose(x[0], 2))
    R = ufl.derivative(energy, u, v) + dm.ghost_penalty(u, v, body, 0.01, order=2)
    R += fem.Constant(beam, load) * v[1] * dm.ds(body, end)
    bcs = [boundary_condition(V, lambda x: 0 * x[:2], left)]
    return dm.NonlinearProblem(R, u, bcs=bcs, jit_options=QUICK, **options), body.level_sets[0]


def bar(half_width):
    return lambda x: abs(x[1] - 0.5) - half_width


def test_a_bent_beam_takes_few_steps_from_rest_and_after_a_move():
    state, phi = cantilever(bar(0.29), 0.006)
    assert 0.45 < largest(state.solve().x.array) < 0.6 and state.iterations <= 7
    set_values(phi, bar(0.31))
    state.solve()
    assert state.iterations <= 4
    damped, _ = cantilever(bar(0.31), 0.006, petsc_options={"snes_linesearch_type": "bt"})
    assert largest(damped.solve().x.array - state.u.x.array) < 1e-8


def test_a_guess_known_in_part_is_filled_in():
    old, _ = cantilever(bar(0.29), 0.006)
    old.solve()
    new, _ = cantilever(bar(0.31), 0.006)
    guess = fem.Function(new.u.function_space)
    guess.x.array[:] = old._known_solution()[0].x.array
    y = np.repeat(guess.function_space.tabulate_dof_coordinates()[:, 1], 2)
    assert largest(np.isnan(guess.x.array) != (abs(y - 0.5) > 0.301)) == 0
    new._start_from(guess)
    assert np.isfinite(largest(new.solve().x.array)) and new.iterations <= 4


def test_a_cold_start_finds_the_elastica():
    """At P L^2 / E I = 5, the tip of a thin beam falls by 0.714 L and draws back by 0.388 L."""
    depth, modulus = 0.1, 4 * 0.38 * (0.58 + 0.38) / (0.58 + 2 * 0.38)
    state, _ = cantilever(bar(depth / 2), 5 * modulus * depth**2 / 12 / 4)
    x = state.u.function_space.tabulate_dof_coordinates()
    tip = state.solve().x.array.reshape(-1, 2)[np.hypot(x[:, 0] - 2, x[:, 1] - 0.5) < 1e-9]
    assert [largest(tip[:, i]) / 2 for i in range(2)] == pytest.approx([0.388, 0.714], abs=0.015)


def test_dirichlet_values_are_stepped_with_the_load():
    state, _ = cantilever(bar(0.29), 0.0)
    V, turn = state.u.function_space, np.array([[-0.6, -0.8], [0.8, -0.6]]) - np.eye(2)
    state.bcs[:] = [boundary_condition(V, lambda x: turn @ x[:2], left)]
    x = V.tabulate_dof_coordinates()[:, :2]
    error = state.solve().x.array.reshape(-1, 2) - x @ turn.T
    assert largest(error[abs(x[:, 1] - 0.5) < 0.29]) < 1e-8


def test_whole_steps_are_given_up_as_soon_as_they_grow():
    """From beyond 1.39, Newton's method for atan(u) = 0 diverges."""
    (body,) = regions(unit_mesh(2, 4), lambda x: x[0] - 0.6)
    u = set_values(fem.Function(body.level_sets[0].function_space), lambda x: 1.4 + 0 * x[0])
    state = dm.NonlinearProblem(ufl.atan(u) * ufl.TestFunction(u.function_space) * ufl.dx, u)
    assert largest(state.solve().x.array) < 1e-9 and state.iterations <= 10


def reaction(source, options=None):
    """ln(1 + u) = a + b x, with diffusion and a wind that grows with u."""
    (body,) = regions(unit_mesh(2, 6), lambda x: x[0] - 0.6)
    V = body.level_sets[0].function_space
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(body.mesh)
    source = fem.Constant(body.mesh, np.array(source, float))
    F = (ufl.ln(1 + u) - source[0] - source[1] * x[0] + u * u.dx(0)) * v
    F = (F + 0.1 * ufl.dot(ufl.grad(u), ufl.grad(v))) * dm.dx(body)
    return dm.NonlinearProblem(F, u, petsc_options=options, jit_options=QUICK), body


def test_the_load_is_stepped_where_a_whole_step_leaves_the_domain():
    """The first step for ln(1 + u) = -3 goes to u = -3."""
    state, _ = reaction([-3, 0], {"snes_linesearch_type": "basic"})
    assert largest(state.solve().x.array) == close(1 - np.exp(-3), 1e-9)
    state.u.x.array[:] = -5
    u = state.solve().x.array
    assert largest(u[u != -5]) == close(1 - np.exp(-3), 1e-9)


def test_a_jacobian_that_is_symmetric_at_rest_only():
    (state, _), (reference, _) = reaction([0, 1]), reaction([0, 1], {"pc_type": "lu"})
    assert largest(state.solve().x.array - reference.solve().x.array) < 1e-12
    assert state.iterations == reference.iterations


@both_dimensions
@pytest.mark.parametrize("name", ["P1", "P2", "DG1", "N2curl", "mixed", "symmetric"])
def test_affine_fields_are_continued_exactly(dim, name):
    mesh = unit_mesh(dim, 5)
    mesh.geometry.x[:] = 1e-9 * (mesh.geometry.x + 3)

    def element(family, degree, **options):
        return basix.ufl.element(family, mesh.basix_cell(), degree, **options)

    vector = element("P", 2, shape=(dim,))
    elements = {
        "P1": element("P", 1),
        "P2": vector,
        "DG1": element("DG", 1),
        "N2curl": element("N2curl", 1),
        "mixed": basix.ufl.mixed_element([vector, element("P", 1)]),
        "symmetric": element("P", 1, shape=(2, 2), symmetry=True),
    }
    u = fem.Function(fem.functionspace(mesh, elements[name]))
    fields, near = Fields([u.function_space]), fem.Function(u.function_space)
    cells = np.flatnonzero(mesh.geometry.x[mesh.geometry.dofmaps[0], 0].max(axis=1) < 3.5e-9)
    for part in u.split() if name == "mixed" else [u]:
        count = part.function_space.value_size
        slopes = np.cos(np.arange(3 * count)).reshape(count, 3)
        slopes = slopes[[0, 1, 1, 3]] if name == "symmetric" else slopes
        part.interpolate(lambda x, slopes=slopes: 1 + 1e9 * slopes @ x)
    dofmap = u.function_space.dofmap
    near.x.array.reshape(-1, dofmap.bs)[dofmap.list[cells]] = 1
    exact, known = fields.read([u]), fields.accumulated([near.x.array]) > 0
    filled = Extrapolation(fields)(known * exact, known, np.ones_like(known))
    assert largest(filled - exact) < 1e-10 * largest(exact)

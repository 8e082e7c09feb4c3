# SPDX-License-Identifier: MIT
"""What moves cannot do alone: leaving the mesh's boundary, holding a hinge, removing a speck."""

import numpy as np
import pytest
from helpers import size, unit_mesh

import dolfinx
import dolfinx_multiphase as dm
from dolfinx import fem
from dolfinx_multiphase.levelset.corners import reentrant_points
from dolfinx_multiphase.levelset.refinement import GRADING, SLACK, diameters, mesh_for
from dolfinx_multiphase.optimise import topology
from dolfinx_multiphase.optimise.descent import Descent
from dolfinx_multiphase.optimise.state import Memory, Scale


def descent(design, cost, h, exploring=0):
    """Return the optimiser for the integral of a function over the phase "a"."""
    f = fem.Function(design._V)
    f.interpolate(cost)
    J = dm.ReducedFunctional(f * dm.dx(design["a"]), design.level_sets)
    scale = Scale(h, np.full(2, 2 * h), 2 * h, 0.4, 1e-3, final=True)
    return Descent(design, [J], np.zeros(0, bool), scale, Memory([], [], exploring))


def l_shape(box):
    dim = box.topology.dim
    kept = dolfinx.mesh.locate_entities(box, dim, lambda x: np.minimum(x[0], x[1]) < 0.5 + 1e-9)
    return dolfinx.mesh.create_submesh(box, dim, kept)[0]


def move(optimiser, count):
    """Take some steps, none of which changes the topology."""
    for _ in range(count):
        optimiser.memory.age = 1
        optimiser.memory.restart()
        next(iter(optimiser))


def test_a_mesh_is_graded_towards_its_reentrant_corner_only():
    box = unit_mesh(2, 4)
    assert not box.comm.allreduce(len(reentrant_points(box)))
    L = l_shape(box)
    points = np.vstack(L.comm.allgather(reentrant_points(L)))
    assert len(points) == 1 and np.allclose(points[:, :2], 0.5)
    assert np.all(points[:, 3:] @ [0.5**0.5, 0.5**0.5, 0] > 0.95)
    graded = mesh_for(dm.Design(L, ["a"]), h := 2**0.5 / 4)
    middles = graded.geometry.x[graded.geometry.dofmaps[0]].mean(axis=1)[: len(diameters(graded))]
    near = np.linalg.norm(middles - [0.5, 0.5, 0], axis=1) < h / 3
    assert graded.comm.allreduce(near.sum())
    assert np.all(diameters(graded)[near] <= SLACK * h / GRADING)


def test_a_growing_member_stops_short_of_a_corner_that_it_rounds():
    h, mesh = 2**0.5 / 16, l_shape(unit_mesh(2, 16))
    mesh = mesh_for(dm.Design(mesh, ["a"]), h)
    design = dm.Design(mesh, ["a"], start={"void": dm.ball([0.6, 0.6], 0.25)})
    move(descent(design, lambda x: -1 + 0 * x[0], h), 12)
    corner = np.linalg.norm(design._vertices.x - [0.5, 0.5, 0], axis=1) < 1e-9
    assert 0.05 * h < design._vertices.largest(design._values[corner]) < 0.2 * h
    # What is left of the void is the two segments that the walls cut from the ball.
    angle = 2 * np.arccos(0.9 / 2**0.5)
    assert size(dm.dx(design["void"])) == pytest.approx((angle - np.sin(angle)) * h**2, rel=0.1)


def test_the_balls_at_waists_raise_no_pimples_on_a_rough_member():
    h = 2**0.5 / 40

    def rough(x):
        return abs(x[1] - 0.5) - h * (1 + 0.6 * np.sin(47 * x[0] + np.sign(x[1] - 0.5)))

    design = dm.Design(unit_mesh(2, 40), ["a"], start={"a": rough})
    design._values = design._redistanced(design._values)
    optimiser, start = descent(design, lambda x: 1 + 0 * x[0], h), design._values[:, 0]
    move(optimiser, 1)
    balls = optimiser._judge.here.model.thin[0].waists
    assert design._vertices.largest(-balls) > 0
    assert design._vertices.largest((start - balls)[balls < h / 4]) < 0.15 * h


def test_material_draws_back_from_a_wall_where_no_hole_would_gain():
    design = dm.Design(unit_mesh(2, 16), ["a"])
    optimiser = descent(design, lambda x: 0.04 - x[1], 2**0.5 / 16, exploring=1)
    notes = [note for _, step in zip(range(30), optimiser) for note in step.notes]
    assert "accepted adding 1 × surface at the mesh's boundary" in notes
    assert size(dm.dx(design["void"])) == pytest.approx(0.04, rel=0.1)


def test_a_hinge_between_two_sharp_notches_stays_open():
    h = 2**0.5 / 32

    def notches(x):
        return 0.7 * abs(x[0] - 0.49 - 0.03 * np.sign(x[1] - 0.5)) + 0.6 * (0.07 - abs(x[1] - 0.5))

    design = dm.Design(unit_mesh(2, 32), ["a"], start={"void": notches})
    # Material costs much near the middle, and is wanted elsewhere.
    optimiser = descent(design, lambda x: 30 * np.exp(-100 * ((x[:2] - 0.5) ** 2).sum(0)) - 1, h)
    move(optimiser, 12)
    # Eroded by 0.3 cells from each side, the two halves are still one piece.
    core = design._vertices.groups(design._distances(design._values)[:, 0] < -0.3 * h)
    assert design._vertices.largest(core) == 0


def test_a_speck_is_proposed_for_removal_and_the_body_is_not():
    start = {"a": [dm.ball([0.4, 0.4], 0.38), dm.ball([1, 1], 0.04)]}
    design = dm.Design(unit_mesh(2, 32), ["a"], start=start)
    symmetry = descent(design, lambda x: x[0], 2**0.5 / 32)._judge.symmetry
    (speck,) = topology.specks(design, symmetry)
    design._values = topology.painted(design, design._values, [speck], symmetry)
    assert size(dm.dx(design["a"])) == pytest.approx(np.pi * 0.38**2, rel=0.005)
    assert not topology.specks(design, symmetry)

# SPDX-License-Identifier: MIT
"""Removing thin members and gaps, and what that must leave alone."""

import numpy as np
import pytest
from helpers import size, unit_mesh

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem, mesh
from dolfinx_multiphase.optimise import pruning, topology
from dolfinx_multiphase.optimise.sensitivities import Sensitivities
from dolfinx_multiphase.optimise.symmetry import Symmetry

H = 1 / 64


def removals(design, name, tilt):
    """The batches of the first phase that has any, where the cost is the weight of one phase."""
    x = ufl.SpatialCoordinate(design.mesh)
    weight = 1 + fem.Constant(design.mesh, tilt) * (x[0] + 2 * x[1])
    J = dm.ReducedFunctional(weight * dm.dx(design[name]), design.level_sets)
    linearise = Sensitivities(design, [J], np.full(len(design._layout.names), 3 * H), H)
    point = linearise(np.array([J.value()]), np.ones(1), 0 * design._values, 0, False)
    batches = pruning.removals(design, point.model.thin, np.ones(1), H, linearise.symmetry)
    return next(batches), linearise.symmetry


def count_pieces(design, phase):
    vertices = design._vertices
    return vertices.largest(vertices.groups(design._layout.holds(design._values, phase))) + 1


@pytest.mark.parametrize("tilt", [0.0, 0.5])
def test_a_net_is_pruned_and_stays_connected(tilt):
    def net(x):
        """Nine square holes, with their corners rounded as the surface tension leaves them."""
        offsets = abs(x[:2, None] - np.array([0.26, 0.5, 0.74])[:, None]).min(axis=1)
        holes = np.linalg.norm(np.maximum(offsets - (0.12 - 3.45 * H), 0), axis=0) - 2 * H
        return np.maximum(-holes, abs(x[:2] - 0.5).max(axis=0) - 0.36 - 1.45 * H)

    design = dm.Design(unit_mesh(2, 90), ["a"], start={"a": net})
    assert count_pieces(design, 1) == 10
    (spare, idle, thin), symmetry = removals(design, "a", tilt)
    assert not idle and not thin
    design._values = topology.painted(design, design._values, spare, symmetry)
    assert count_pieces(design, 0) == 1
    if tilt:
        # Euler's formula: a tree leaves out one member for each of the nine loops.
        assert len(spare) == 9 and count_pieces(design, 1) == 1
    else:
        assert symmetry.mirrors and count_pieces(design, 1) < 10


@pytest.mark.parametrize("layout", [None, lambda D, E: {"a": D - E, "b": D & E}])
def test_a_layer_is_removed_without_painting_over_a_third_phase(layout):
    # The layer of b lies within a, and its ends are in the void.
    start = {"a": dm.box([0.2, 0.2], [0.8, 0.8]), "b": dm.box([0.48, 0.2], [0.52, 0.8])}
    design = dm.Design(unit_mesh(2, 90), ["a", "b"], start=start, layout=layout)
    linearise = Sensitivities(design, [design.fraction("b")], np.full(3, 3 * H), H)
    point = linearise(np.ones(1), np.ones(1), 0 * design._values, 0, False)
    found = pruning.removals(design, point.model.thin, np.ones(1), H, linearise.symmetry)
    layer = [p for batches in found for p in batches[2] if p.replaces == 1]
    design._values = topology.painted(design, design._values, layer, linearise.symmetry)
    assert design.fraction("b").value() < 0.1 * 0.04 * 0.6
    outside = ~dm.Region(dm.level_set(design.mesh, dm.box([0.19, 0.19], [0.81, 0.81])))
    assert size(dm.dx(design["a"] & outside)) < 1e-5


@pytest.mark.parametrize("width", [1.1, 1.5, 1.9])
@pytest.mark.parametrize("centre", [0.5, 0.5 + H / 3, 0.5 + H / 2])
def test_no_load_crosses_a_crack_that_a_change_makes(width, centre):
    # Two bars run from a cold edge to a heated pad. With one cut, the other takes all the heat.
    pad = dm.box([0.9, 0.1], [1, 0.9])
    near, far = dm.box([0, 0.2], [1, 0.3]), dm.box([0, 0.7], [1, 0.8])

    def compliance(design):
        solid = dm.Conduction(design, a=1.0)
        solid.fix(lambda x: np.isclose(x[0], 0))
        solid.flux(1.0, on=dm.box([1, 0.4], [2, 0.6]))
        return solid.compliance().value()

    square = unit_mesh(2, 64)
    design = dm.Design(square, ["a"], start={"a": pad | near | far})
    y = np.linspace(0.15, 0.35, 100)
    balls = np.c_[centre + 0 * y, y, 0 * y, width * H / 2 + 0 * y, 1 + 0 * y]
    crack = topology.Proposal(1.0, balls[0, :3], balls)
    symmetry = Symmetry(design._vertices, design._copies)
    symmetry.mirrors = []
    design._values = topology.painted(design, design._values, [crack], symmetry)
    single = dm.Design(square, ["a"], start={"a": pad | far})
    assert compliance(design) == pytest.approx(compliance(single), rel=0.02)


def test_a_floating_piece_is_dropped():
    def model(design):
        solid = dm.Conduction(design, a=1.0)
        solid.fix(lambda x: np.isclose(x[0], 0))
        solid.source(1.0)
        return solid.compliance()

    start = {"a": [dm.box([-1, 0.2], [0.4, 0.8]), dm.ball([0.75, 0.5], 0.12)]}
    settings = {"start": start, "min_thickness": 0.2, "max_iterations": 7, "progress": False}
    result = dm.minimise(model, unit_mesh(2, 16), ["a"], **settings)
    body = result.design["a"]
    wall = mesh.locate_entities_boundary(body.mesh, 1, lambda x: np.isclose(x[0], 0))
    floating = dm.isolated_volumes(body, facets=wall)
    assert result.history[0].reported["volume_1"] > 0.27
    assert dm.integrate(floating * dm.dx(body)) == 0

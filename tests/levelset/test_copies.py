# SPDX-License-Identifier: MIT
"""Designs that are required to be symmetric, or constant along an axis."""

import numpy as np
import pytest
from helpers import WORLD, close, shuffled_mesh, size, unit_mesh

import dolfinx_multiphase as dm
import ufl
from dolfinx_multiphase.levelset.copies import Copies


def warped(x):
    """Move the inner vertices, so that the mesh has no symmetry of its own."""
    return x + 0.1 * x * (1 - x) * np.sin(5 * x[:, ::-1] + 1)


def share(design, shape):
    return size(dm.dx(design["a"] & dm.Region(dm.level_set(design.mesh, shape))))


def test_copies_are_exact_for_planes_and_obey_the_chain_rule():
    vertices = dm.Design(shuffled_mesh(3, 4, move=warped), ["a"])._vertices
    copies, (x, y, z) = Copies(vertices, "x", "z"), vertices.x.T
    assert copies.copied(x + 2 * y + 3 * z) == close(0.5 + abs(x - 0.5) + 2 * y + 3)
    values, amounts = np.sin(7 * x + y * z), np.cos(3 * y + x - z)
    assert vertices.total(amounts * copies.copied(values)) == close(
        vertices.total(values * copies.collected(amounts))
    )


def test_kept_parts_are_copied_too():
    grid, start = shuffled_mesh(2, 30, move=warped), {"a": dm.box([0, 0.8], [1, 1])}
    keep = {"a": dm.box([0.1, 0.2], [0.4, 0.5])}
    mirrored = dm.Design(grid, ["a"], start=start, keep=keep, symmetric="x")
    # The copy is of the level sets, which lie up to half a cell within each side of a kept part.
    assert (0.3 - np.sqrt(2) / 30) ** 2 < share(mirrored, dm.box([0.5, 0], [1, 0.7])) < 0.3**2
    extruded = dm.Design(grid, ["a"], start=start, keep=keep, extruded="x")
    assert share(extruded, dm.box([0.5, 0], [1, 0.7])) == pytest.approx(0.15, rel=0.1)


def nearest_to_a_corner(design):
    x = ufl.SpatialCoordinate(design.mesh)
    cost = (x[0] - 0.2) ** 2 + (x[1] - 0.45) ** 2 - 0.22
    J = dm.ReducedFunctional(cost * dm.dx(design["a"]), design.level_sets)
    return J, [design.fraction("a") <= 0.2]


# The best designs are a disc round (0.5, 0.45), and a band along y = 0.45.
@pytest.mark.parametrize("move", [warped, np.copy])
@pytest.mark.parametrize(
    "required, best",
    [
        ({"symmetric": "x"}, 0.2 * (0.3**2 + 0.1 / np.pi - 0.22)),
        ({"extruded": "x"}, 0.2 * (0.52 / 3 + 0.01 / 3 - 0.22)),
    ],
)
def test_minimise_finds_the_best_design_with_a_symmetry_that_the_problem_lacks(
    required, best, move
):
    grid = shuffled_mesh(2, 24, move=move)
    start = {"a": dm.box([0.2, 0.4], [1 if "extruded" in required else 0.8, 0.7])}
    options = {"start": start, "max_cells": 1, "max_iterations": 100, "progress": False}
    result = dm.minimise(nearest_to_a_corner, grid, ["a"], **options, **required)
    assert result.converged and result.objective == pytest.approx(best, rel=0.01)


def test_mistakes_are_named():
    square = unit_mesh(2, 6, WORLD)
    with pytest.raises(ValueError, match='symmetric must name axes by letters of "xy"'):
        dm.Design(square, ["a"], symmetric=True)
    with pytest.raises(ValueError, match="no axis to design along"):
        dm.Design(square, ["a"], extruded="xy")
    square.geometry.x[:, 1] *= 2 - square.geometry.x[:, 0]
    with pytest.raises(ValueError, match="symmetric about its middle in x"):
        dm.Design(square, ["a"], symmetric="x")

# SPDX-License-Identifier: MIT
from mpi4py import MPI

import numpy as np
import pytest

from dolfinx import fem
from dolfinx.mesh import create_unit_cube, create_unit_square
from dolfinx_multiphase.levelset.shapes import (
    ball,
    box,
    cylinder,
    from_array,
    half_space,
    hole_lattice,
    level_set,
)

comm = MPI.COMM_WORLD
X = np.random.default_rng(0).uniform(0, 1, (3, 500))


@pytest.mark.parametrize(
    ("shape", "points", "distances"),
    [
        (ball((1, 1), 2), [(1, 1, 9), (4, 5, 0)], [-2, 3]),
        (ball((0, 0, 1), 1), [(2, 1, 3)], [2]),
        (box((0, 0), (4, 2)), [(1, 0.5, 0), (7, 6, 0), (2, -1, 0)], [-0.5, 5, 1]),
        (box((0, 0, 0), (1, 1, 1)), [(0.5, 0.5, 0.75), (2, 3, -2)], [-0.25, 3]),
        (half_space((1, 0), (3, 4)), [(4, 4, 0), (1, -5, 0)], [5, -4]),
        (cylinder((1, 0, 0), (0, 0, 7), 2), [(4, 4, 9), (1, 0, -3)], [3, -2]),
        (cylinder((0, 1), (2, 0), 0.5), [(9, 3, 0), (-4, 1, 0)], [1.5, -0.5]),
    ],
)
def test_known_distances(shape, points, distances):
    assert shape(np.array(points, dtype=float).T) == pytest.approx(distances, abs=1e-14)


def test_hole_lattice_is_the_complement_of_its_balls():
    x = 4 * X - 1
    balls = [ball((i, j), 0.1)(x) for i in (0.25, 0.75, 1.25, 1.75) for j in (0.25, 0.75)]
    assert hole_lattice((0, 0), (2, 1), (4, 2), 0.1)(x) == pytest.approx(-np.min(balls, axis=0))
    assert hole_lattice((0, 0, 0), (1, 1, 1), 1, 0.3)(x) == pytest.approx(-ball([0.5] * 3, 0.3)(x))


@pytest.mark.parametrize("counts", [(80, 50), (30, 40, 35)])
def test_array_of_a_ball_gives_its_distance_to_a_pixel(counts):
    dim = len(counts)
    exact = ball((0.4, 0.55, 0.5)[:dim], 0.3)
    centres = np.stack(np.meshgrid(*[(np.arange(n) + 0.5) / n for n in counts], indexing="ij"))
    density = 7 - exact(centres.reshape(dim, -1)).reshape(counts)
    shape = from_array(density, [0] * dim, [1] * dim, threshold=7)
    assert abs(shape(X) - exact(X)).max() < 1 / min(counts)


def test_array_axes_and_pixel_edges():
    array = np.zeros((10, 4), dtype=bool)
    array[:3] = True
    x = 0.05 + 0.9 * X
    assert from_array(array, (0, 0), (1, 1), threshold=9)(x) == pytest.approx(x[0] - 0.3)
    assert from_array(array, (0, 0), (1, 1), image=True)(x) == pytest.approx(0.7 - x[1])
    stack = np.stack([array] * 2)
    assert from_array(stack, (0, 0, 0), (1, 1, 1), image=True)(x) == pytest.approx(0.7 - x[1])


def test_uniform_arrays():
    assert from_array(np.ones((3, 3)), (0, 0), (3, 4))(X) == pytest.approx(-5)
    assert from_array(np.zeros((3, 3)), (0, 0), (3, 4))(X) == pytest.approx(5)


@pytest.mark.parametrize(
    ("make", "arguments", "cause"),
    [
        (ball, ((0,), 1), "centre"),
        (ball, ((0, 0), -1), "radius"),
        (box, ((0, 0), (1, 0)), "below upper"),
        (box, ((0, 0), (1, 1, 1)), "same number"),
        (half_space, ((0, 0), (0, 0)), "normal"),
        (cylinder, ((0, 0), (np.nan, 1), 1), "axis"),
        (hole_lattice, ((0, 0), (1, 1), (2, 0), 0.1), "counts"),
        (hole_lattice, ((0, 0), (1, 1), 2.5, 0.1), "counts"),
        (from_array, (np.ones((4, 4, 3)), (0, 0), (1, 1)), "colour"),
        (from_array, (np.full((4, 4), np.nan), (0, 0), (1, 1)), "finite"),
    ],
)
def test_bad_shapes(make, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        make(*arguments)


def test_level_set_interpolates():
    shape = ball((0.5, 0.4, 0.3), 0.3)
    phi = level_set(create_unit_cube(comm, 3, 3, 3), shape, name="phi")
    expected = fem.Function(phi.function_space)
    expected.interpolate(shape)
    assert phi.name == "phi"
    assert phi.x.array == pytest.approx(expected.x.array, abs=1e-14)
    assert level_set(phi.function_space, shape).function_space is phi.function_space


def test_level_set_refuses_bad_input_on_every_rank():
    mesh = create_unit_square(comm, 1, 1)
    for element in [("P", 2), ("DG", 1), ("CR", 1), ("P", 1, (2,))]:
        with pytest.raises(ValueError, match="scalar P1"):
            level_set(fem.functionspace(mesh, element), ball((0, 0), 1))
    with pytest.raises(ValueError, match="finite"):
        level_set(mesh, lambda x: np.where(x[0] + x[1] > 1.5, np.nan, 1.0))
    with pytest.raises(ValueError, match="negative inside"):
        level_set(mesh, lambda x: x[0] < 0.5)
    with pytest.raises(ValueError, match="values of shape"):
        level_set(mesh, lambda x: x)

# SPDX-License-Identifier: MIT
"""Starting designs: signed distances to simple shapes, and level sets made from them.

A shape is a callable that takes points ``x`` of shape ``(3, n)`` and returns ``n`` values,
negative inside. A shape given by two coordinates ignores ``x[2]``. Those made here combine with
``|``, ``&``, ``-`` and ``~``.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

import dolfinx
from dolfinx import fem
from dolfinx_multiphase.geometry.background import background
from dolfinx_multiphase.geometry.spaces import check_mesh, check_space
from dolfinx_multiphase.levelset.dofs import by_dof
from dolfinx_multiphase.levelset.solids import Shape, Solid, as_solid, check_overlap
from dolfinx_multiphase.parallel import collective


def ball(centre: ArrayLike, radius: float) -> Solid:
    """Return the signed distance to a disc or a ball. Not collective.

    Args:
        centre: Two coordinates, or three.
        radius: The radius.

    Example:
        >>> dm.ball((0, 0), 1)(np.array([[3], [4], [0]])).tolist()
        [4.0]
    """
    (c,) = _columns(centre=centre)
    _check_radius(radius)
    return Solid(
        lambda x: np.linalg.norm(x[: len(c)] - c, axis=0) - radius, [c - radius, c + radius]
    )


def box(lower: ArrayLike, upper: ArrayLike) -> Solid:
    """Return the signed distance to the axis-aligned box with these opposite corners.

    Not collective.

    Args:
        lower: The corner with the least coordinates: two, or three.
        upper: The opposite corner, which is greater on every axis.

    Example:
        >>> dm.box((0, 0), (4, 2))(np.array([[2], [0.5], [0]])).tolist()
        [-0.5]
    """
    a, b = _corners(lower, upper)

    def distance(x: np.ndarray) -> np.ndarray:
        beyond = np.maximum(a - x[: len(a)], x[: len(a)] - b)
        return np.linalg.norm(np.maximum(beyond, 0), axis=0) + np.minimum(beyond.max(axis=0), 0)

    # A design keeps a box with sharp corners by giving each face a level set of its own.
    sides = [(corner[:, 0], sign * n) for corner, sign in [(a, -1), (b, 1)] for n in np.eye(len(a))]
    return Solid(distance, [a, b], "&", [half_space(*side) for side in sides])


def half_space(point: ArrayLike, normal: ArrayLike) -> Solid:
    """Return the signed distance to a plane through ``point``; ``normal`` points outwards.

    Not collective.

    Example:
        >>> dm.half_space((0, 1), (0, 5))(np.array([[7], [3], [0]])).tolist()
        [2.0]
    """
    p, n = _columns(point=point, normal=normal)
    n = _unit(n, "normal")
    return Solid(lambda x: ((x[: len(p)] - p) * n).sum(axis=0))


def cylinder(point: ArrayLike, axis: ArrayLike, radius: float) -> Solid:
    """Return the signed distance to an endless cylinder (in 2D, a strip) about a line.

    Not collective.

    Args:
        point: A point on the line.
        axis: The line's direction, of any length.
        radius: Distance from the line to the surface.

    Example:
        >>> dm.cylinder((0, 0, 0), (0, 0, 1), 1)(np.array([[3], [4], [9]])).tolist()
        [4.0]
    """
    p, t = _columns(point=point, axis=axis)
    t = _unit(t, "axis")
    _check_radius(radius)

    def distance(x: np.ndarray) -> np.ndarray:
        r = x[: len(p)] - p
        return np.linalg.norm(r - t * (t * r).sum(axis=0), axis=0) - radius

    return Solid(distance)


def hole_lattice(lower: ArrayLike, upper: ArrayLike, counts: ArrayLike, radius: float) -> Solid:
    """Return the signed distance to a material with a grid of round holes, positive in them.

    Not collective.

    The box is divided into equal blocks, with a hole at the centre of each. The material goes on
    beyond the box. Where holes overlap, the value in them is a lower bound on the distance.

    Args:
        lower: The box's lower corner.
        upper: Its upper corner.
        counts: Number of holes along each axis, or one number for all axes.
        radius: Radius of the holes.

    Example:
        >>> dm.hole_lattice((0, 0), (4, 2), (2, 1), 0.5)(np.array([[3], [1], [0]])).tolist()
        [0.5]
    """
    a, b = _corners(lower, upper)
    _check_radius(radius)
    n = np.asarray(counts).reshape(-1, 1)
    if n.dtype.kind not in "iu" or len(n) not in (1, len(a)) or n.min() < 1:
        raise ValueError(f"counts must be one or {len(a)} positive integers, not {counts!r}.")
    pitch = (b - a) / n

    def distance(x: np.ndarray) -> np.ndarray:
        r = x[: len(a)] - a
        nearest = (np.clip(np.floor(r / pitch), 0, n - 1) + 0.5) * pitch
        return radius - np.linalg.norm(r - nearest, axis=0)

    return Solid(distance)


def from_array(
    array: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    threshold: float = 0.5,
    *,
    image: bool = False,
) -> Solid:
    """Return the signed distance, to within a pixel, to a set of pixels or voxels. Not collective.

    The array fills the box. Its outermost pixels go on beyond it, so the box's sides are no part
    of the shape's boundary.

    Args:
        array: Values indexed ``[x, y]`` or ``[x, y, z]``, each axis ascending.
        lower: The box's lower corner.
        upper: Its upper corner.
        threshold: Numbers above this are inside. In a boolean array, true is inside.
        image: Take the array as ``[row, column]`` or ``[z, row, column]``, top row first.

    Example:
        >>> left_half = dm.from_array([[True], [False]], (0, 0), (2, 1))
        >>> left_half(np.array([[0.5], [0.5], [0]])).tolist()
        [-0.5]
    """
    a, b = _corners(lower, upper)
    values = np.asarray(array)
    if values.ndim != len(a) or values.size == 0:
        raise ValueError(
            f"A {len(a)}D box needs a non-empty array with {len(a)} axes, not one of shape "
            f"{values.shape}. Reduce a colour image to one channel first."
        )
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise ValueError("The array must hold booleans or finite real numbers.")
    if not np.isfinite(threshold):
        raise ValueError(f"threshold must be finite, not {threshold!r}.")
    inside = values if values.dtype == bool else values > threshold
    if image:
        inside = np.flip(inside.T, axis=1)
    pitch = (b - a) / np.reshape(inside.shape, (-1, 1))
    if inside.all() or not inside.any():
        grid = np.where(inside, -1.0, 1.0) * np.linalg.norm(b - a)
    else:
        grid = _depth(~inside, pitch[:, 0]) - _depth(inside, pitch[:, 0])
    return Solid(
        lambda x: ndimage.map_coordinates(
            grid, (x[: len(a)] - a) / pitch - 0.5, order=1, mode="nearest"
        )
    )


def level_set(
    mesh_or_space: dolfinx.mesh.Mesh | fem.FunctionSpace, shape: Shape, name: str | None = None
) -> fem.Function:
    """Interpolate a shape into a P1 function. Collective.

    Args:
        mesh_or_space: A scalar P1 space, or a mesh on which to make one.
        shape: Any callable from points of shape ``(3, n)`` to ``n`` values, negative inside.
        name: The function's name.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> phi = dm.level_set(square, dm.box((0, 0), (1, 1)) - dm.ball((0, 0), 0.5))
        >>> square.comm.allreduce(float(phi.x.array.max()), op=MPI.MAX)
        0.5
    """
    V = mesh_or_space
    if isinstance(V, dolfinx.mesh.Mesh):
        check_mesh(V)
        V = fem.functionspace(V, ("Lagrange", 1))
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"Expected a mesh or a function space, not {type(V).__name__}.")
    if not callable(shape):
        raise TypeError(f"shape must be a callable of x, not {type(shape).__name__}.")
    check_space(V)
    for leaf in as_solid(shape).leaves():
        if leaf.file:
            check_overlap(leaf, V.mesh)
    phi = fem.Function(V, name=name)
    # The vertices' own coordinates have no rounding error, so a shape's exact zeros stay exact.
    x = by_dof(V, background(V).coordinates()).T
    with collective(V.mesh.comm):
        values = np.asarray(shape(x))
        if values.shape not in ((), (x.shape[1],)):
            raise ValueError(f"The shape gave values of shape {values.shape} for x of {x.shape}.")
        if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            raise ValueError("The shape must give finite real numbers, negative inside.")
        phi.x.array[:] = values
    phi.x.scatter_forward()
    return phi


def _depth(inside: np.ndarray, pitch: np.ndarray) -> np.ndarray:
    """Return the length of the line from each pixel's centre to the nearest false pixel's edge."""
    distance, nearest = ndimage.distance_transform_edt(inside, pitch, return_indices=True)
    steps = abs(nearest - np.indices(inside.shape, dtype=nearest.dtype)).max(axis=0)
    return distance * (1 - 0.5 / np.maximum(steps, 1))


def _columns(**vectors: ArrayLike) -> list[np.ndarray]:
    """Check vectors of one dimension, and return them as columns."""
    columns = []
    for name, vector in vectors.items():
        if np.asarray(vector).dtype.kind in "SUc" or callable(vector):
            raise TypeError(f"{name} must be two or three real numbers, not {vector!r}.")
        column = np.array(vector, dtype=float)
        if column.shape not in ((2,), (3,)) or not np.isfinite(column).all():
            raise ValueError(f"{name} must be two or three finite numbers, not {vector!r}.")
        columns.append(column[:, None])
    if len(columns[0]) != len(columns[-1]):
        raise ValueError(f"{' and '.join(vectors)} must have the same number of coordinates.")
    return columns


def _corners(lower: ArrayLike, upper: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    a, b = _columns(lower=lower, upper=upper)
    if not (a < b).all():
        raise ValueError(f"lower, {lower!r}, must be below upper, {upper!r}, on every axis.")
    return a, b


def _unit(vector: np.ndarray, name: str) -> np.ndarray:
    if not vector.any():
        raise ValueError(f"{name} must not be zero.")
    return vector / np.linalg.norm(vector)


def _check_radius(radius: float) -> None:
    if np.asarray(radius).dtype.kind in "SUc" or np.size(radius) != 1 or radius is None:
        raise TypeError(f"radius must be a number, not {radius!r}.")
    if not 0 < radius < np.inf:
        raise ValueError(f"radius must be positive and finite, not {radius!r}.")

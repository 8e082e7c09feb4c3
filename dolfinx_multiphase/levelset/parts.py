# SPDX-License-Identifier: MIT
"""The parts that ``keep`` and ``start`` name: shapes, tagged cells, and lists of them."""

import operator
from collections.abc import Sequence
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np

from dolfinx import fem
from dolfinx.mesh import MeshTags
from dolfinx_multiphase.geometry import Region
from dolfinx_multiphase.levelset.shapes import Shape, level_set
from dolfinx_multiphase.levelset.vertices import Vertices

#: Zero counts as outside, so the outline of tagged cells is this fraction of a cell beyond them.
#: Even a rib of one cell, with no vertex inside it, is then whole.
BEYOND = 1e-6


def flattened(part: Any) -> list[Any]:
    """Return the shapes and tags of a part as a list, or refuse it."""
    if isinstance(part, list | tuple):
        return [item for member in part for item in flattened(member)]
    if not (callable(part) or isinstance(part, Integral | MeshTags)) or isinstance(
        part, fem.Function
    ):
        raise TypeError(
            "A part must be a shape such as dm.box(...), the number of a cell tag, MeshTags of "
            f"cells, or a list of those, not {type(part).__name__}. It has to outlive the mesh."
        )
    return [part]


class Part:
    """A union of shapes and tagged cells on one mesh.

    Attributes:
        region: The part itself. A box has sharp corners, since each face has its own level set.
        values: One level set for all of it, at the vertices.
    """

    def __init__(
        self, V: fem.FunctionSpace, vertices: Vertices, members: Sequence[Shape | np.ndarray]
    ) -> None:
        """Make a part of shapes, and of arrays of local cells."""
        groups = [
            _faces(V, vertices, member) if callable(member) else [_of_cells(V, vertices, member)]
            for member in members
        ]
        # Boxes often share planes, and a repeated level set is costly to reconcile at every cut.
        distinct: list[fem.Function] = []
        for faces in groups:
            for i, face in enumerate(faces):
                twins = (
                    f for f in distinct if vertices.largest(abs(f.x.array - face.x.array)) == 0
                )
                faces[i] = next(twins, face)
                distinct += [face] * (faces[i] is face)
        self.region = reduce(
            operator.or_, (reduce(operator.and_, map(Region, faces)) for faces in groups)
        )
        self.values = np.min([np.max([f.x.array for f in faces], axis=0) for faces in groups], 0)


def _faces(V: fem.FunctionSpace, vertices: Vertices, shape: Shape) -> list[fem.Function]:
    """Return level sets whose regions intersect in a shape, less those that hold the whole mesh."""
    faces = [level_set(V, face) for face in getattr(shape, "faces", [shape])]
    # A face that lies along the mesh's boundary, to rounding, must not cut the part off from it.
    cutting = [f for f in faces if vertices.largest(f.x.array / vertices.sizes) > BEYOND]
    return cutting or [level_set(V, lambda _: -vertices.sizes)]


def _of_cells(V: fem.FunctionSpace, vertices: Vertices, cells: np.ndarray) -> fem.Function:
    """Return a level set that is negative on these cells."""
    chosen = np.zeros(len(vertices.cells), bool)
    chosen[cells] = True
    inside = vertices.marked(vertices.cells[chosen])
    outside = vertices.marked(vertices.owned_cells[~chosen[: len(vertices.owned_cells)]])
    phi = fem.Function(V)
    phi.x.array[:] = np.where(inside, np.where(outside, -BEYOND, -1), 1) * vertices.sizes
    return phi

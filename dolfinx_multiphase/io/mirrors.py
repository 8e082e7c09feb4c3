# SPDX-License-Identifier: MIT
"""Completing a design of which only the part behind its planes of symmetry was meshed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from dolfinx.mesh import Mesh

#: Planes of symmetry, as the position of each along its axis: ``{"y": 0.0}``.
Mirror = Mapping[str, float] | None

#: A point this near a plane, as a fraction of the mesh's size, lies in it. That allows for a mesh
#: that was stored in single precision.
IN_PLANE = 1e-6


@dataclass(frozen=True)
class Plane:
    """The plane on which the coordinate ``axis`` is ``position``, to within ``tolerance``."""

    axis: int
    position: float
    tolerance: float

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Tell which points lie in the plane."""
        return abs(points[..., self.axis] - self.position) <= self.tolerance


def bounding_box(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper corner of the whole mesh, in 3D. Collective."""
    x = mesh.geometry.x
    lower = np.min(mesh.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    return lower, np.max(mesh.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)


def planes_of(mirror: Mirror, mesh: Mesh) -> list[Plane]:
    """Return some planes of symmetry, or refuse one that does not bound the mesh. Collective."""
    if not isinstance(mirror, Mapping | None):
        raise TypeError(
            f"mirror must give each plane's axis and position, as {{'y': 0}}, not {mirror!r}."
        )
    planes: list[Plane] = []
    axes = list("xyz"[: mesh.geometry.dim])
    for name, position in (mirror or {}).items():
        if name not in axes or not isinstance(position, Real):
            raise ValueError(f"mirror must map axes from {axes} to numbers, unlike {mirror!r}.")
        box, axis = np.array(bounding_box(mesh)), axes.index(name)
        tolerance, ends = IN_PLANE * np.ptp(box, axis=0).max(), box[:, axis]
        nearest = ends[abs(ends - float(position)).argmin()]
        if not abs(nearest - position) <= tolerance:
            raise ValueError(
                f"The plane {name} = {position} does not bound the mesh, so the mirror image would "
                f"not join it. Give {name} = {ends[0]:.7g} or {ends[1]:.7g}."
            )
        planes.append(Plane(axis, float(nearest), float(tolerance)))
    return planes


def reflected(corners: np.ndarray, planes: Sequence[Plane], positions: int = 1) -> np.ndarray:
    """Add the mirror images of some simplices, and drop those that lie in a plane.

    Args:
        corners: A row for each vertex of each simplex, shape (n, vertices, columns).
        planes: The planes.
        positions: How many triples of columns, from the first, are positions. The rest are copied.
    """
    for plane in planes:
        corners = corners[~plane.holds(corners).all(axis=1)]
        corners[plane.holds(corners), plane.axis] = plane.position
        # Swapping two vertices keeps the orientation.
        images = corners[:, [1, 0, *range(2, corners.shape[1])]]
        columns = slice(plane.axis, 3 * positions, 3)
        images[..., columns] = 2 * plane.position - images[..., columns]
        corners = np.concatenate([corners, images])
    return corners

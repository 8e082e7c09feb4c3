# SPDX-License-Identifier: MIT
"""Mirror symmetries that a problem turns out to have, and that rounding error must not break."""

from itertools import combinations

import numpy as np
from scipy.spatial import cKDTree

from dolfinx_multiphase.levelset.copies import Copies
from dolfinx_multiphase.levelset.halo import with_halo
from dolfinx_multiphase.levelset.vertices import Vertices

#: Data are symmetric if they differ from their mirror image by this share of their size. What is
#: lost by ignoring so little is of the order of its square.
ASYMMETRY = 1e-2


class Mirror:
    """A plane through the middle of the mesh's bounding box. All is collective."""

    def __init__(self, vertices: Vertices, centre: np.ndarray, normal: np.ndarray) -> None:
        self._vertices, self._centre, self._normal = vertices, centre, normal
        self._images = vertices.x - 2 * np.outer(self.height(vertices.x), normal)
        self.rounding = -1e-6 * vertices.largest(-vertices.sizes)
        tree = cKDTree(self._near(np.empty((len(vertices), 0))), balanced_tree=False)
        distances, self._found = tree.query(vertices.x, distance_upper_bound=self.rounding)
        self.fits = vertices.largest(distances) < np.inf
        # A periodic design that is symmetric about its middle is so about its faces too.
        self.heights = [0.0]
        if vertices.lattice and np.count_nonzero(normal) == 1 and vertices.lattice.periods @ normal:
            self.heights.append(vertices.lattice.periods @ normal / 2)

    def height(self, points: np.ndarray) -> np.ndarray:
        """Return the signed distances of points from the plane."""
        return (points - self._centre) @ self._normal

    def _near(self, data: np.ndarray) -> np.ndarray:
        vertices = self._vertices
        return with_halo(vertices.comm, np.c_[self._images, data], vertices.x, self.rounding)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the mirror image of some values at the vertices."""
        flat = values.reshape(len(values), int(np.prod(values.shape[1:])))
        return self._near(flat)[self._found, 3:].reshape(values.shape)


class Symmetry:
    """The planes about which the mesh, the design and every sensitivity so far are symmetric.

    A change of topology is a close decision, so left alone the two halves soon part ways.
    Changes of topology also keep to the symmetries that the design is required to have.
    """

    def __init__(self, vertices: Vertices, copies: Copies) -> None:
        self._vertices, self._copies, (low, high) = vertices, copies, vertices.bounds()
        axes = np.delete(np.eye(3)[: vertices.dim], copies.mirrored + copies.extruded, axis=0)
        pairs = [
            (a, b)
            for a, b in combinations(axes, 2)
            if np.isclose(a @ (high - low), b @ (high - low), atol=0)
        ]
        normals = [*axes, *((a + s * b) / np.sqrt(2) for a, b in pairs for s in (1, -1))]
        mirrors = [Mirror(vertices, (high + low) / 2, normal) for normal in normals]
        self.mirrors = [mirror for mirror in mirrors if mirror.fits]

    def observe(self, data: np.ndarray) -> None:
        """Forget the planes about which some data, for any index of the last axis, are lopsided."""
        if self.mirrors:
            parts = abs(np.stack([data, *(data - m(data) for m in self.mirrors)], axis=1))
            size, *errors = (
                self._vertices.total(parts).reshape(parts.shape[1], -1, data.shape[-1]).sum(1)
            )
            self.mirrors = [
                m for m, e in zip(self.mirrors, errors) if np.all(e <= ASYMMETRY * size)
            ]

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of some values and their mirror images."""
        for mirror in self.mirrors:
            values = (values + mirror(values)) / 2
        return self._vertices.images.mean(values)

    def snapped(self, values: np.ndarray) -> np.ndarray:
        """Return level sets that agree exactly with their images where they did to rounding.

        Where a surface passes through a vertex, rounding would cut the two halves differently.
        """
        for mirror in self.mirrors:
            images = mirror(values)
            values = np.where(abs(values - images) < mirror.rounding, (values + images) / 2, values)
        return values

    def united(self, shape: np.ndarray) -> np.ndarray:
        """Return the level set of a shape together with all of its mirror images."""
        for mirror in 2 * self.mirrors:
            shape = np.minimum(shape, mirror(shape))
        return self._copies.united(shape)

    def count(self, radius: float) -> float:
        """Return the volume of a ball with all of its images, over its own. Not collective."""
        return 2 ** min(len(self.mirrors), 3) * self._copies.count(radius)

    def in_front(self, points: np.ndarray, clearance: float = 0.0) -> np.ndarray:
        """Pick one of each set of mirror images: on a plane, or ``clearance`` in front."""
        chosen = self._copies.in_front(points, clearance)
        for mirror in self.mirrors:
            heights = mirror.height(points)
            for plane in mirror.heights:
                inwards = plane - heights if plane else heights
                chosen &= (inwards > clearance) | (abs(inwards) < 1e5 * mirror.rounding)
        return chosen

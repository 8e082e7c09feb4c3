# SPDX-License-Identifier: MIT
"""Designs that are required to be symmetric about planes, or constant along an axis."""

from functools import cached_property

import numpy as np

from dolfinx_multiphase.geometry.ties import Remote
from dolfinx_multiphase.levelset.locating import locate
from dolfinx_multiphase.levelset.vertices import Vertices


def _axes(name: str, letters: str | None, dim: int) -> list[int]:
    names = "xyz"[:dim]
    valid = isinstance(letters, str) and letters and set(letters) <= set(names)
    if letters is not None and not valid:
        raise ValueError(f'{name} must name axes by letters of "{names}", not {letters!r}.')
    return sorted({names.index(letter) for letter in letters or ""})


class Copies:
    """The map P that gives every vertex the values at its original. All is collective.

    The originals are the upper half of the mesh, across a plane of symmetry, and its upper face,
    along an axis of extrusion. They are interpolated, so the mesh itself need not have the
    symmetry. Unlike a mean of two sides, P does not blur a design by being applied at every step.

    Args:
        vertices: The mesh's vertices.
        symmetric: The normals of the planes, which pass through the middle of the bounding box.
        extruded: The axis along which the design is constant.

    Attributes:
        mirrored: The numbers of the former axes.
        extruded: Those of the latter.
    """

    def __init__(self, vertices: Vertices, symmetric: str | None, extruded: str | None) -> None:
        self._vertices, self.extruded = vertices, _axes("extruded", extruded, vertices.dim)
        mirrored = _axes("symmetric", symmetric, vertices.dim)
        self.mirrored = [axis for axis in mirrored if axis not in self.extruded]
        if len(self.extruded) == vertices.dim:
            raise ValueError(f"extruded is {extruded!r}, which leaves no axis to design along.")
        self.low, self.high = vertices.bounds()

    def __bool__(self) -> bool:
        return bool(self.mirrored or self.extruded)

    @cached_property
    def _originals(self) -> tuple[np.ndarray, Remote]:
        """Each owned vertex's weights on the corners of the cell that holds its original."""
        vertices, middle = self._vertices, (self.low + self.high) / 2
        points, cells = vertices.x[vertices.owned].copy(), vertices.owned_cells
        points[:, self.mirrored] = (middle + abs(points - middle))[:, self.mirrored]
        points[:, self.extruded] = self.high[self.extruded]
        # The facets of a curved boundary differ from side to side, by much less than a cell.
        slack = vertices.largest(vertices.sizes) / 2
        try:
            weights, _, corners = locate(
                vertices.comm, vertices.x[cells], vertices.numbers[cells], points, slack
            )
        except ValueError:
            needs = [f"symmetric about its middle in {'xyz'[k]}" for k in self.mirrored]
            needs += [f"covered by its flat upper face along {'xyz'[k]}" for k in self.extruded]
            raise ValueError(
                f"For this design the mesh must be {' and '.join(needs)}, and it is not. Mesh a "
                'domain that is, and leave the rest out by keep={"void": ...}.'
            ) from None
        return weights, Remote(vertices.comm, len(points), corners.astype(np.int64).ravel())

    def copied(self, values: np.ndarray) -> np.ndarray:
        """Return P times some values at the vertices."""
        if not self:
            return values
        (weights, remote), vertices = self._originals, self._vertices
        corners = remote.fetched(values[vertices.owned]).reshape(*weights.shape, *values.shape[1:])
        return vertices.with_ghosts(np.einsum("pv,pv...->p...", weights, corners))

    def collected(self, amounts: np.ndarray) -> np.ndarray:
        """Move amounts to the originals, by P^T. For a derivative, that is the chain rule."""
        if not self:
            return amounts
        (weights, remote), vertices = self._originals, self._vertices
        shares = np.einsum("pv,p...->pv...", weights, amounts[vertices.owned])
        return vertices.with_ghosts(remote.added(shares.reshape(weights.size, *amounts.shape[1:])))

    def shared(self, derivatives: np.ndarray, areas: np.ndarray) -> np.ndarray:
        """Share derivatives out evenly, by area, among all the copies of each piece of surface.

        The totals are kept. Where the originals are not vertices, :meth:`collected` spreads a
        copy's part wider than the original's. The two cancel as they should only in a local mean.
        """
        if not self:
            return derivatives
        vertices = self._vertices
        sweeps = int(vertices.largest(np.count_nonzero(self._originals[0], axis=1)) > 1)
        amounts, sizes = (vertices.spread(self.collected(a), sweeps) for a in (derivatives, areas))
        densities = amounts / np.where(sizes > 0, sizes, np.inf)
        return areas * self.copied(vertices.mean(densities, sweeps))

    def united(self, shape: np.ndarray) -> np.ndarray:
        """Return the level set of the least region with the symmetry that holds a shape."""
        if not self:
            return shape
        (weights, remote), vertices = self._originals, self._vertices
        # Each vertex lowers its nearest original by what it lacks. So a shape that has the symmetry
        # already does not grow by the distance between the two.
        lacking = np.minimum(shape - self.copied(shape), 0)[vertices.owned, None]
        nearest = weights == weights.max(axis=1, keepdims=True)
        return self.copied(shape + vertices.with_ghosts(remote.least((nearest * lacking).ravel())))

# SPDX-License-Identifier: MIT
"""One region or surface, cut at one set of level-set values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_multiphase.geometry import core, reference
from dolfinx_multiphase.geometry.background import Background
from dolfinx_multiphase.geometry.core import ffi, lib, pointer

#: Where a level set is below this fraction of its size in a cell, gradients treat it as flat. The
#: error of doing so is about this fraction, and of not doing so the rounding unit divided by it.
FLAT = 2.0**-26


@dataclass(frozen=True)
class Program:
    """A set expression in the core's terms; see ``dm_geometry``."""

    nodes: tuple[tuple[int, int, int], ...]
    back: int
    front: int = -1
    dependent: bool = False


class Cut:
    """The pieces of a region or surface on the mesh's cells, or on some of its facets.

    Args:
        program: The set.
        mesh: The background mesh.
        values: Each level set's values at its vertices.
        lowered: As in ``dm_geometry``.
        facets: The owned facets to cut: their (cell, local facet) rows, and their vertices.

    Attributes:
        whole: The owned simplices that lie wholly in the region.
        entries: The owned cut simplices, once for each plane that carries part of a surface.
    """

    def __init__(
        self,
        program: Program,
        mesh: Background,
        values: Sequence[np.ndarray],
        lowered: np.ndarray | None,
        facets: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.program, self._mesh, self._values = program, mesh, values
        self._facets = facets[0] if facets else None
        vertices = facets[1] if facets else mesh.cells
        num_owned = len(vertices) if facets else mesh.num_owned_cells
        self.vertices, self.lowered = vertices, lowered
        self.dim = vertices.shape[1] - 1
        self.is_surface = program.front >= 0
        self._pointers = ffi.new("double*[]", [pointer(array) for array in values])
        self._nodes = ffi.new("dm_node[]", program.nodes)
        sizes = self.dim, len(vertices), mesh.num_vertices, len(values), len(self._nodes)
        arrays = pointer(vertices), self._pointers, pointer(lowered), self._nodes
        self.geometry = ffi.new("dm_geometry*", (*sizes, *arrays, program.back, program.front))
        self.geometry.index = pointer(None if facets else mesh.index)
        self.geometry.dependent = program.dependent
        self._whole, self._entries = core.collect(
            lib.dm_classify, self.geometry, returns=[np.int32, core.ENTRY]
        )
        self.whole = self._whole[: np.searchsorted(self._whole, np.int32(num_owned))]
        self.entries = self._entries[: np.count_nonzero(self._entries["cell"] < num_owned)]
        self._weights: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    @property
    def cut_with_ghosts(self) -> np.ndarray:
        """The simplex of each entry, ghosts included."""
        return self._entries["cell"]

    @cached_property
    def active(self) -> np.ndarray:
        """Whether each simplex, ghosts included, holds a piece."""
        active = np.zeros(len(self.vertices), bool)
        active[self._whole] = active[self.cut_with_ghosts] = True
        return active

    def on_facets(self, facets: np.ndarray, vertices: np.ndarray) -> "Cut":
        """Cut the facets with these (cell, local facet) rows and these vertices."""
        lowered = None
        if self.lowered is not None:
            lowered = np.zeros((len(facets), self.dim + 1), np.uint64)
            lowered[:, -1] = self.lowered[facets[:, 0], facets[:, 1]]
        return Cut(self.program, self._mesh, self._values, lowered, (facets, vertices))

    def weights(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each entry's weights at the nodes of this degree, and its reference normal."""
        if degree not in self._weights:
            self._weights[degree] = self._integrate(self.entries, degree)
        return self._weights[degree]

    def _integrate(self, entries: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
        nodes, count = reference.nodes(self.dim, degree), len(entries)
        moments = np.empty((count, nodes.size))
        normals = np.empty((count, self.dim if self.is_surface else 0))
        rule = ffi.new("dm_rule*", reference.core_rule(self.dim - self.is_surface, degree))
        core.call(lib.dm_moments, self.geometry, entries, count, degree, rule, moments, normals)
        return moments @ nodes.to_basis, normals

    def pieces(self, integrand: Any, degree: int, corners: np.ndarray | None) -> Any:
        """Return a ``dm_pieces``, which is valid while the cut and these arguments live."""
        rule = ffi.new("dm_rule*", reference.core_rule(self.dim - self.is_surface, degree))
        made = ffi.new("dm_pieces**")
        arguments = self.geometry, self.entries, len(self.entries), integrand, pointer(corners)
        core.call(lib.dm_pieces_create, *arguments, rule, made)
        return ffi.gc(made[0], lib.dm_pieces_free)

    def _batches(self, size: int) -> list[slice]:
        """Split the entries so that a batch's arrays, of this size for each, stay in the cache."""
        length = 1 + 2**16 // size
        return [slice(start, start + length) for start in range(0, len(self.entries), length)]

    def crossed(self, simplices: np.ndarray) -> np.ndarray:
        """Tell which of these simplices any level set changes sign in."""
        negative = np.array([values[self.vertices[simplices]] < 0 for values in self._values])
        return np.any(negative.any(axis=2) != negative.all(axis=2), axis=0)

    def simplices(
        self, entries: np.ndarray, conforming: bool = False, rates: np.ndarray | None = None
    ) -> tuple[np.ndarray, ...]:
        """Split entries into simplices, in reference coordinates.

        Returns:
            Each simplex's entry, measure, normal and barycentric vertices. The last three have a
            second axis: the value, then its derivatives by a function at each vertex, if ``rates``
            gives each level set's derivative by that function.
        """
        arguments = self.geometry, entries, len(entries), conforming, pointer(rates)
        (rows,) = core.collect(lib.dm_simplices, *arguments, returns=[np.float64])
        shape = self.dim + 1 - self.is_surface, self.dim + 1
        layers, width = (1 if rates is None else self.dim + 2), 1 + self.dim + shape[0] * shape[1]
        rows = rows.reshape(-1, 1 + layers * width)
        fields = rows[:, 1:].reshape(-1, layers, width)
        return (
            rows[:, 0].astype(np.int32),
            fields[..., 0],
            fields[..., 1 : 1 + self.dim],
            fields[..., 1 + self.dim :].reshape(-1, layers, *shape),
        )

    def add_gradient(
        self,
        degree: int,
        sample: Callable[[slice, np.ndarray | None], np.ndarray],
        exact: bool,
        gradients: Sequence[np.ndarray | None],
    ) -> None:
        """Differentiate a functional of the entries. Collective.

        Args:
            degree: The degree of the nodes.
            sample: Given some entries and any normals, it returns at their nodes the integrand and
                then, for a surface, its derivatives by the reference normal.
            exact: Whether to use shape calculus instead of dual numbers.
            gradients: For each level set, None or the array to add this rank's share to.
        """
        nodes = reference.nodes(self.dim, degree)
        negligible = self._negligible()
        for batch in self._batches(nodes.size):
            cotangents = turning = None
            if self.is_surface:
                weights, normals = self._integrate(self.entries[batch], degree)
                samples = sample(batch, normals)
                cotangents = np.einsum("eq,eqi->ei", weights, samples[..., 1:], order="C")
                if negligible is not None:
                    turning = np.einsum("kq,eqi->eik", nodes.to_basis, samples[..., 1:], order="C")
            else:
                samples = sample(batch, None)
            polynomials = samples[..., 0] @ nodes.to_basis_with_gradient.T
            arrays = dict(polynomials=polynomials, cotangents=cotangents, turning=turning)
            fields = {name: pointer(array) for name, array in arrays.items()}
            self._differentiate(batch, degree, negligible, fields, exact, gradients)

    def add_rule_gradient(
        self, degree: int, samples: Callable[[slice], dict], gradients: Sequence[np.ndarray | None]
    ) -> None:
        """Differentiate the sum of an integrand by a Gauss rule on each simplex. Collective.

        Args:
            degree: The degree of the rule.
            samples: Given some entries, it returns the fields of their ``dm_samples``.
            gradients: As for :meth:`add_gradient`.
        """
        negligible = self._negligible()
        for batch in self._batches(3 * (self.dim + 1)):
            data = samples(batch)
            fields = {"samples": ffi.new("dm_samples*", data)}
            self._differentiate(batch, degree, negligible, fields, False, gradients)

    def _differentiate(
        self,
        batch: slice,
        degree: int,
        negligible: np.ndarray | None,
        fields: dict,
        exact: bool,
        gradients: Sequence[np.ndarray | None],
    ) -> None:
        functional = ffi.new("dm_functional*", fields)
        functional.degree, functional.negligible = degree, pointer(negligible)
        functional.rule = reference.core_rule(self.dim - self.is_surface, degree)
        functional.higher = [reference.core_rule(dim, degree + 1) for dim in range(3)]
        outputs = ffi.new("double*[]", [pointer(gradient) for gradient in gradients])
        entries = self.entries[batch]
        core.call(lib.dm_gradient, self.geometry, entries, len(entries), functional, exact, outputs)

    def _negligible(self) -> np.ndarray | None:
        """Mark at each vertex the level sets that are zero to rounding in any cell round it."""
        if not self.is_surface and self._facets is None:
            return None
        mesh = self._mesh
        found: list[list[np.ndarray]] = [[] for _ in self._values]
        for batch in self._batches(self.dim + 1):
            cells = self.entries["cell"][batch]
            vertices = mesh.cells[
                cells if self._facets is None else self._facets[cells, ::2].ravel()
            ].T
            for values, small in zip(self._values, found):
                sizes = abs(values[vertices])
                small.append(vertices[sizes <= FLAT * sizes.max(axis=0)])
        anywhere = np.array([any(map(len, small)) for small in found])
        mesh.comm.Allreduce(MPI.IN_PLACE, anywhere, op=MPI.LOR)
        if not anywhere.any():
            return None
        masks = np.zeros(mesh.num_vertices, np.uint64)
        for i in np.flatnonzero(anywhere):
            votes = np.zeros(mesh.num_vertices)
            for vertices in found[i]:
                votes[vertices] = 1
            masks[mesh.share(votes, add=True) > 0] |= np.uint64(1 << int(i))
        return masks

# SPDX-License-Identifier: MIT
"""One region or surface, cut at one set of level-set values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_multiphase.geometry import core, reference
from dolfinx_multiphase.geometry.core import ffi, lib, pointer
from dolfinx_multiphase.geometry.snapshot import Snapshot


@dataclass(frozen=True)
class Program:
    """A set expression in the core's terms; see ``dm_geometry``."""

    nodes: tuple[tuple[int, int, int], ...]
    back: int
    front: int = -1


class Cut:
    """The pieces of a region or surface on a list of simplices, the first of which are owned.

    Attributes:
        whole: The owned simplices that lie wholly in the region.
        entries: The owned cut simplices, once for each plane that carries part of a surface.
    """

    def __init__(
        self,
        program: Program,
        snapshots: Sequence[Snapshot],
        vertices: np.ndarray,
        num_owned: int,
        lowered: np.ndarray | None,
    ) -> None:
        self.program, self.snapshots = program, snapshots
        self.vertices, self.lowered = vertices, lowered
        self.dim = vertices.shape[1] - 1
        self.is_surface = program.front >= 0
        self._values = ffi.new("double*[]", [pointer(s.values) for s in snapshots])
        self._nodes = ffi.new("dm_node[]", program.nodes)
        sizes = self.dim, len(vertices), len(snapshots[0].values), len(snapshots), len(self._nodes)
        arrays = pointer(vertices), self._values, pointer(lowered), self._nodes
        self.geometry = ffi.new("dm_geometry*", (*sizes, *arrays, program.back, program.front))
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
        return Cut(self.program, self.snapshots, vertices, len(vertices), lowered)

    def weights(self, degree: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each entry's weights at the nodes of this degree, and its reference normal."""
        if degree not in self._weights:
            nodes, count = reference.nodes(self.dim, degree), len(self.entries)
            moments = np.empty((count, nodes.size))
            normals = np.empty((count, self.dim if self.is_surface else 0))
            rule = ffi.new("dm_rule*", reference.core_rule(self.dim - self.is_surface, degree))
            core.call(
                lib.dm_moments, self.geometry, self.entries, count, degree, rule, moments, normals
            )
            self._weights[degree] = moments @ nodes.to_basis, normals
        return self._weights[degree]

    def simplices(self, conforming: bool = False, level_set: int = -1) -> tuple[np.ndarray, ...]:
        """Split the entries into simplices, in reference coordinates.

        Returns:
            Each simplex's entry, measure, normal and barycentric vertices. The last three have a
            second axis: the value, then its derivatives by the level set at each vertex, if given.
        """
        arguments = self.geometry, self.entries, len(self.entries), conforming, level_set
        (rows,) = core.collect(lib.dm_simplices, *arguments, returns=[np.float64])
        shape = self.dim + 1 - self.is_surface, self.dim + 1
        layers, width = (1 if level_set < 0 else self.dim + 2), 1 + self.dim + shape[0] * shape[1]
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
        values: np.ndarray,
        cotangents: np.ndarray | None,
        exact: bool,
        gradients: Sequence[np.ndarray | None],
    ) -> None:
        """Differentiate a functional of the entries. Collective.

        Args:
            degree: The degree of the nodes.
            values: The integrand at each entry's nodes.
            cotangents: For a surface, the derivative by each entry's reference normal.
            exact: Whether to use shape calculus instead of dual numbers.
            gradients: For each level set, None or the array to add this rank's share to.
        """
        polynomials = values @ reference.nodes(self.dim, degree).to_basis_with_gradient.T
        negligible = self._negligible() if self.is_surface else None
        functional = ffi.new(
            "dm_functional*",
            (
                degree,
                *map(pointer, (polynomials, cotangents, negligible)),
                reference.core_rule(self.dim - self.is_surface, degree),
                [reference.core_rule(dim, degree + 1) for dim in range(3)],
            ),
        )
        outputs = ffi.new("double*[]", [pointer(gradient) for gradient in gradients])
        arguments = self.geometry, self.entries, len(self.entries), functional, exact, outputs
        core.call(lib.dm_gradient, *arguments)

    def _negligible(self) -> np.ndarray:
        """Mark at each vertex the level sets that are zero to rounding in any cell round it."""
        mesh = self.snapshots[0].background
        vertices = self.vertices[self.entries["cell"]].T
        found = []
        for snapshot in self.snapshots:
            sizes = abs(snapshot.values[vertices])
            found.append(vertices[sizes <= 2.0**-36 * sizes.max(axis=0)])
        anywhere = np.array([len(small) > 0 for small in found])
        mesh.comm.Allreduce(MPI.IN_PLACE, anywhere, op=MPI.LOR)
        masks = np.zeros(mesh.num_vertices, np.uint64)
        for i in np.flatnonzero(anywhere):
            votes = np.zeros(mesh.num_vertices)
            votes[found[i]] = 1
            masks[mesh.share(votes, add=True) > 0] |= np.uint64(1 << int(i))
        return masks

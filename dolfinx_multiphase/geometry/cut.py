# SPDX-License-Identifier: MIT
"""One region or surface, cut at one set of level-set values: its active mesh and its quadrature.

The core sorts the cells into those outside, those wholly inside, and those that are cut. The last
two make up the active mesh. An entry is the part of a region in one cut cell, or the part of a
surface on one plane of one cell. Everything here is in the reference cell.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dolfinx_multiphase.geometry import core, derivatives, reference
from dolfinx_multiphase.geometry.background import Background
from dolfinx_multiphase.geometry.core import ffi, lib, pointer
from dolfinx_multiphase.geometry.derivatives import FLAT as FLAT
from dolfinx_multiphase.geometry.program import Program


class Cut:
    """The pieces of a region or surface on the mesh's cells, or on some of its facets.

    Args:
        program: The set.
        mesh: The background mesh.
        values: Each level set's values at its vertices.
        lowered: Which level sets count as inside where they vanish; see ``coincident.py``.
        facets: The owned facets to cut: their (cell, local facet) rows, and their vertices.

    Attributes:
        whole: The owned simplices that lie wholly in the region.
        entries: The owned cut simplices, once for each plane that carries part of a surface, as
            ``dm_entry`` records with the fields ``cell`` and ``plane``.
        geometry: The ``dm_geometry`` for the core. It points into arrays that the cut keeps alive.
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
        # Both lists are sorted, and ghost cells are numbered last. Only owned ones are integrated.
        self.whole = self._whole[: np.searchsorted(self._whole, np.int32(num_owned))]
        self.entries = self._entries[: np.count_nonzero(self._entries["cell"] < num_owned)]
        self._weights: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    @property
    def cut_with_ghosts(self) -> np.ndarray:
        """The simplex of each entry, ghosts included."""
        return self._entries["cell"]

    @cached_property
    def active(self) -> np.ndarray:
        """The active mesh: whether each simplex, ghosts included, holds a piece."""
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
        """Return each entry's moment-fitting weights, and its unit normal in the reference cell.

        With L_i the Lagrange basis on the fixed nodes x_i of this degree, the weight W_i is the
        integral of L_i over the entry. The integral of any polynomial f of that degree is then the
        sum of f(x_i) W_i. The core integrates an orthogonal basis, which keeps its digits at high
        degree, and ``Nodes.to_basis`` changes that to the L_i.

        Returns:
            Arrays of shape (entries, nodes) and (entries, dim); for a region, (entries, 0).
        """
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
        """Return a ``dm_pieces``, which integrates by a Gauss rule on each simplex of the entries.

        It is valid while the cut and these arguments live.
        """
        rule = ffi.new("dm_rule*", reference.core_rule(self.dim - self.is_surface, degree))
        made = ffi.new("dm_pieces**")
        arguments = self.geometry, self.entries, len(self.entries), integrand, pointer(corners)
        core.call(lib.dm_pieces_create, *arguments, rule, made)
        return ffi.gc(made[0], lib.dm_pieces_free)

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

    add_gradient = derivatives.add_gradient
    add_rule_gradient = derivatives.add_rule_gradient

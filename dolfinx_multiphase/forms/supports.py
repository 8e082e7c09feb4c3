# SPDX-License-Identifier: MIT
"""Which cells or facets an integral runs over, and which of those are cut."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

import dolfinx
import ufl
from dolfinx import fem
from dolfinx_multiphase.geometry.background import Background, background
from dolfinx_multiphase.geometry.cut import Cut
from dolfinx_multiphase.geometry.sets import Domain, Surface, same_set

INTEGRAL_TYPES = {
    "dx": "cell",
    "dGamma": "cell",
    "ds": "exterior_facet",
    "dS": "interior_facet",
    "dGhost": "interior_facet",
    "dActive": "interior_facet",
}


@dataclass(frozen=True)
class Entities:
    """Rows of cells, or of (cell, local facet) pairs, as DOLFINx's assemblers take them.

    The row of an interior facet has a pair for each of its two cells.

    Attributes:
        whole: The rows that take the ordinary kernel.
        rows: For each of the cut's entries, the row of the cell or facet that holds it. A cell
            with pieces of a surface on several planes comes that many times.
        cut: The cut of the cells or facets. Both are None for a measure that cuts nothing.
    """

    whole: np.ndarray
    rows: np.ndarray | None = None
    cut: Cut | None = None


class Support:
    """Where one cut measure runs.

    Args:
        kind: The name of the measure, which is a key of ``INTEGRAL_TYPES``.
        domain: Its region or surface.
        facets: For ``ds``, a mask of the local facets to use; by default all.

    Attributes:
        has_whole: Whether it takes in whole cells or facets, with FFCx's ordinary kernel.
        has_cut: Whether it takes in parts of them, which move with the level sets.
        key: Equal for measures over the same set.
    """

    def __init__(self, kind: str, domain: Domain, facets: np.ndarray | None = None) -> None:
        self.kind, self.domain, self._facets = kind, domain, facets
        self.integral_type = INTEGRAL_TYPES[kind]
        self.has_whole = kind != "dGamma"
        self.has_cut = kind not in ("dGhost", "dActive")
        self.key: Hashable = kind, domain._key, id(facets)
        self._cached: dict[bool, tuple[list[Cut], Entities]] = {}

    def within(self, domain: Domain) -> "Support":
        """Return the same kind of support in another set."""
        return Support(self.kind, domain, self._facets)

    @property
    def _mesh(self) -> Background:
        return background(self.domain.mesh)

    @cached_property
    def _facets_and_vertices(self) -> tuple[np.ndarray, np.ndarray]:
        mesh = self._mesh
        rows = mesh.exterior_facets if self.kind == "ds" else mesh.interior_facets
        if self._facets is not None:
            rows = rows[self._facets[mesh.cell_facets[rows[:, 0], rows[:, 1]]]]
        return rows, mesh.cells[rows[:, :1], mesh.facet_corners(rows)]

    @cached_property
    def _facets_and_sorted_vertices(self) -> tuple[np.ndarray, np.ndarray]:
        rows, vertices = self._facets_and_vertices
        order = np.lexsort(np.moveaxis(self._mesh.coordinates()[vertices], 2, 0))
        return rows, np.take_along_axis(vertices, order, axis=1)

    def domains(self, surfaces: Sequence[Surface]) -> list[Domain]:
        """List the sets whose cuts :meth:`entities` needs, given all the surfaces of a form.

        Where two opposed level sets meet on a mesh facet, the surface lies in a cell that only one
        of its sides reaches. The other side's field must be active, and stabilised, there too.
        """
        beside = [s for s in surfaces if any(same_set(self.domain, side) for side in s.sides)]
        return [self.domain] if self.has_cut else [self.domain, *beside]

    def entities(self, cuts: list[Cut], gauss: bool = False) -> Entities:
        """Return the entities for the current cuts of :meth:`domains`.

        How a piece is split into simplices follows the order of the vertices, and so does a Gauss
        rule's error. DOLFINx's order on an interior facet changes with the number of ranks, so for
        such a rule they are sorted by position.
        """
        by_position = gauss and self.kind == "dS"
        if by_position not in self._cached or self._cached[by_position][0] != cuts:
            self._cached[by_position] = cuts, self._find(by_position, *cuts)
        return self._cached[by_position][1]

    def _find(self, by_position: bool, cut: Cut, *surfaces: Cut) -> Entities:
        if self.integral_type == "cell":
            return Entities(cut.whole, cut.entries["cell"][:, None], cut)
        if self.has_cut:
            rows, vertices = (
                self._facets_and_sorted_vertices if by_position else self._facets_and_vertices
            )
            cut = cut.on_facets(rows, vertices)
            return Entities(rows[cut.whole], rows[cut.entries["cell"]], cut)
        # The other measures are on the active mesh's interior facets. dGhost takes only those
        # of cut cells: the ghost skeleton. Rows of -1 mark the spare last item of `beside`.
        hosts = [s.cut_with_ghosts for s in surfaces if s.lowered is not None]
        cut_cells, active = np.concatenate([cut.cut_with_ghosts, *hosts]), cut.active.copy()
        active[cut_cells] = True
        rows = self._mesh.interior_facets
        if self.kind == "dGhost":
            beside = np.zeros(len(rows) + 1, bool)
            beside[self._mesh.interior_rows[cut_cells]] = True
            rows = rows[beside[:-1]]
        return Entities(rows[active[rows[:, 0]] & active[rows[:, 2]]])


def ordinary_entities(integral: ufl.Integral, mesh: dolfinx.mesh.Mesh) -> np.ndarray:
    """Return the rows of an integral over an ordinary UFL measure."""
    name, tag, tags = integral.integral_type(), integral.subdomain_id(), integral.subdomain_data()
    kind, tdim = fem.IntegralType[name], mesh.topology.dim
    if name == "interior_facet":
        background(mesh).require_ghosts()
    if tag != "everywhere":
        if tags is None:
            raise ValueError(
                f"The measure with subdomain id {tag} has no subdomain_data. Give it the mesh's "
                "tags, as in ufl.Measure('ds', subdomain_data=tags)."
            )
        found = dict(fem.forms.get_integration_domains(kind, tags, [tag]))
        return found.get(tag, np.empty(0, np.int32))
    if name.endswith("facet"):
        return getattr(background(mesh), f"{name}s")
    dim = {"cell": tdim, "vertex": 0, "ridge": tdim - 2}[name]
    mesh.topology.create_connectivity(dim, tdim)
    mesh.topology.create_connectivity(tdim, dim)
    owned = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    return fem.compute_integration_domains(kind, mesh.topology, owned)

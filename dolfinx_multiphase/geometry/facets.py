# SPDX-License-Identifier: MIT
"""Tables of a mesh's facets, in the form that DOLFINx's assemblers take."""

from functools import cached_property
from weakref import proxy

from mpi4py import MPI

import numpy as np

import basix
import dolfinx
from dolfinx import fem
from dolfinx_multiphase.parallel import require


class FacetTables:
    """A mesh's facets, each named by a (cell, local facet) pair.

    A table is made when it is first read, which is collective.

    Attributes:
        mesh: A weak proxy of the mesh, so that caching the tables does not keep it alive.
        dim: Its topological dimension.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        self.mesh = proxy(mesh)
        self.dim: int = mesh.topology.dim

    @cached_property
    def comm(self) -> MPI.Comm:
        """The mesh's communicator."""
        return self.mesh.comm

    @cached_property
    def cell_facets(self) -> np.ndarray:
        """Each cell's facets; facet j is opposite vertex j."""
        self.mesh.topology.create_entities(self.dim - 1)
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        self.mesh.topology.create_connectivity(self.dim, self.dim - 1)
        facets = self.mesh.topology.connectivity(self.dim, self.dim - 1).array
        return facets.reshape(-1, self.dim + 1)

    @cached_property
    def facet_map(self) -> dolfinx.common.IndexMap:
        """The facets' distribution over ranks."""
        self.cell_facets  # noqa: B018
        return self.mesh.topology.index_map(self.dim - 1)

    def _sides(self, kind: fem.IntegralType, facets: np.ndarray, width: int) -> np.ndarray:
        rows = fem.compute_integration_domains(kind, self.mesh.topology, facets).reshape(-1, width)
        return rows[np.lexsort((rows[:, 1], rows[:, 0]))]

    @cached_property
    def exterior_facets(self) -> np.ndarray:
        """The (cell, local facet) of each owned facet on the mesh's boundary, sorted."""
        self.cell_facets  # noqa: B018
        facets = dolfinx.mesh.exterior_facet_indices(self.mesh.topology)
        return self._sides(fem.IntegralType.exterior_facet, facets, 2)

    @cached_property
    def interior_facets(self) -> np.ndarray:
        """The (cell, local facet) on both sides of each owned interior facet, sorted."""
        self.require_ghosts()
        facets = np.flatnonzero(self._cells_per_facet[: self.facet_map.size_local] == 2)
        return self._sides(fem.IntegralType.interior_facet, facets.astype(np.int32), 4)

    @cached_property
    def interior_rows(self) -> np.ndarray:
        """For each cell's facets, the row in ``interior_facets``, or -1."""
        rows = np.full(self.cell_facets.shape, -1, np.int32)
        for side in np.hsplit(self.interior_facets, 2):
            rows[side[:, 0], side[:, 1]] = np.arange(len(side))
        return rows

    @property
    def _cells_per_facet(self) -> np.ndarray:
        return np.bincount(self.cell_facets.ravel(), minlength=self.facet_map.size_local)

    def require_ghosts(self) -> None:
        """Refuse a mesh that lacks the cells across its ranks' borders."""
        counts = self._cells_per_facet[self.mesh.topology.interprocess_facets()]
        error = ValueError(
            "Interior facets and isolated volumes need ghost cells on several ranks. Create or "
            "read the mesh with ghost_mode=GhostMode.shared_facet or, for Gmsh and refine, with "
            "partitioner=dolfinx.mesh.create_cell_partitioner(GhostMode.shared_facet, 2)."
        )
        require(self.comm, np.all(counts >= 2), error)
        error = ValueError(
            "More than two cells meet on a facet, which then has no jump and no two sides. "
            "Interior facets and isolated volumes need a mesh without such branches."
        )
        require(self.comm, self._cells_per_facet.max(initial=0) <= 2, error)

    def facet_corners(self, facets: np.ndarray) -> np.ndarray:
        """Return the cell's local vertices on each facet, in the order that kernels use."""
        table = np.array(basix.topology(self.mesh.basix_cell())[self.dim - 1])
        corners = table[facets[:, 1]]
        if facets.shape[1] == 2:
            return corners
        # On an interior facet, FFCx rotates and then reflects the points to match both cells.
        self.mesh.topology.create_entity_permutations()
        codes = self.mesh.topology.get_facet_permutations().reshape(-1, self.dim + 1)
        orders = {
            2: [[0, 1], [1, 0]],
            3: [[0, 1, 2], [0, 2, 1], [2, 0, 1], [1, 0, 2], [1, 2, 0], [2, 1, 0]],
        }
        order = np.array(orders[self.dim])[codes[facets[:, 0], facets[:, 1]]]
        return np.take_along_axis(corners, order, axis=1)

# SPDX-License-Identifier: MIT
"""What the cutter needs to know about a mesh, worked out once and shared by its level sets."""

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary, proxy

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

import basix
import dolfinx
import ufl
from dolfinx import fem, la
from dolfinx_multiphase import backend
from dolfinx_multiphase.geometry import core
from dolfinx_multiphase.geometry.spaces import check_mesh, check_space
from dolfinx_multiphase.parallel import accumulate, collective, require


class Background:
    """A mesh's cells and facets. Vertices are numbered as the dofs of its first level set."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self.mesh = proxy(V.mesh)
        self.dim: int = V.mesh.topology.dim
        self._dofmap = V.dofmap
        self.cells: np.ndarray = V.dofmap.list
        self.num_owned_cells: int = V.mesh.topology.index_map(self.dim).size_local
        self.num_owned_vertices: int = V.dofmap.index_map.size_local
        self.num_vertices: int = self.num_owned_vertices + V.dofmap.index_map.num_ghosts

    @property
    def comm(self) -> MPI.Comm:
        """The mesh's communicator."""
        return self.mesh.comm

    def numbering(self, V: fem.FunctionSpace) -> np.ndarray | slice:
        """Return the dof of a P1 space at each vertex."""
        if np.may_share_memory(V.dofmap.list, self.cells) or np.array_equal(
            V.dofmap.list, self.cells
        ):
            return slice(None)
        dofs = np.zeros(self.num_vertices, np.int32)
        dofs[self.cells] = V.dofmap.list
        return dofs

    @cached_property
    def _work(self) -> la.Vector:
        return la.vector(self._dofmap.index_map)

    def share(self, values: np.ndarray, add: bool = False) -> np.ndarray:
        """Give ghost vertices their owner's value, or with ``add`` the sum over ranks, in place."""
        if self.comm.size > 1:
            self._work.array[:] = values
            accumulate(self._work) if add else self._work.scatter_forward()
            values[:] = self._work.array
        return values

    @cached_property
    def _geometry_nodes(self) -> np.ndarray:
        nodes = np.zeros(self.num_vertices, np.int32)
        nodes[self.cells] = self.mesh.geometry.dofmaps[0]
        return nodes

    def coordinates(self) -> np.ndarray:
        """Return the three coordinates of each vertex."""
        return self.mesh.geometry.x[self._geometry_nodes]

    def extent(self) -> float:
        """Return the longest side of the whole mesh's bounding box."""
        x = self.mesh.geometry.x
        corners = np.concatenate([x.max(axis=0, initial=-np.inf), -x.min(axis=0, initial=np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MAX)
        return float(max(corners[:3] + corners[3:]))

    def vertex_sizes(self) -> np.ndarray:
        """Return the mean diameter of the cells round each vertex."""
        cells = np.arange(self.num_owned_cells, dtype=np.int32)
        vertices = self.cells[cells].ravel()
        diameters = np.repeat(self.mesh.h(self.dim, cells), self.dim + 1)
        total, count = (
            self.share(np.bincount(vertices, weights, self.num_vertices).astype(float), add=True)
            for weights in (diameters, None)
        )
        return total / count

    @cached_property
    def index(self) -> np.ndarray:
        """The core's summary of which vertices each block of cells uses."""
        return core.collect(core.lib.dm_index, self.cells, *self.cells.shape, returns=[np.int32])[0]

    @cached_property
    def cell_numbers(self) -> Any:
        """A coefficient through which a kernel learns which cell it is on."""
        return backend.cell_numbers(self.mesh)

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
        rows = np.full(self.cells.shape, -1, np.int32)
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


_backgrounds: WeakKeyDictionary = WeakKeyDictionary()


def background(where: fem.FunctionSpace | dolfinx.mesh.Mesh) -> Background:
    """Return the background of a mesh, or of a level-set space, which is checked."""
    if isinstance(where, dolfinx.mesh.Mesh):
        if where in _backgrounds:
            return _backgrounds[where]
        check_mesh(where)
        where = fem.functionspace(where, ("Lagrange", 1))
    check_space(where)
    if where.mesh not in _backgrounds:
        _backgrounds[where.mesh] = Background(where)
    return _backgrounds[where.mesh]


def check_level_set(phi: fem.Function) -> Background:
    """Refuse anything but a real P1 function, and return its background."""
    if not isinstance(phi, fem.Function):
        raise TypeError(
            f"A level set must be a P1 dolfinx.fem.Function, not {type(phi).__name__}. "
            "Interpolate it first, for instance with dm.level_set(mesh, shape)."
        )
    if phi.dtype != np.float64:
        raise ValueError(f"The level set has {phi.dtype} values. Use real float64 data.")
    return background(phi.function_space)


class NotIndicesError(TypeError, ValueError):
    """Tags or a function in place of indices. Programs may catch it as either kind of error."""


def entity_mask(mesh: Background, dim: int, entities: npt.ArrayLike) -> np.ndarray:
    """Mark the local vertices or facets that any rank lists, after checking the indices."""
    index_map = mesh.facet_map if dim else mesh.mesh.topology.index_map(0)
    marks = la.vector(index_map, dtype=np.int32)
    wanted = (
        f"The {'facets' if dim else 'vertices'} must be an array of local indices, such as "
        "dolfinx.mesh.locate_entities or MeshTags.find(value) returns"
    )
    with collective(mesh.comm):
        indices = np.asarray(entities)
        if indices.ndim == 0 and indices.dtype.kind in "OU":
            raise NotIndicesError(f"{wanted}, not {type(entities).__name__}.")
    # A lone integer is far more likely to be a tag's value than an index.
    valid = indices.size == 0 or (
        indices.ndim == 1
        and indices.dtype.kind in "iu"
        and 0 <= indices.min() <= indices.max() < len(marks.array)
    )
    given = np.array2string(indices, threshold=6)
    require(
        mesh.comm,
        valid,
        ValueError(f"{wanted}. This rank has {len(marks.array)}, and was given {given}."),
    )
    marks.array[indices.astype(np.int32)] = 1
    return accumulate(marks) > 0


def mesh_of(domain: ufl.Mesh) -> dolfinx.mesh.Mesh:
    """Return the mesh behind a UFL domain, given that it has a level set."""
    for mesh in _backgrounds:
        if mesh.ufl_domain() is domain:
            return mesh
    raise ValueError("The form and the level sets are on different meshes.")

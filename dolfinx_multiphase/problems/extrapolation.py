# SPDX-License-Identifier: MIT
"""Continuing a solution to dofs that have just become active."""

from mpi4py import MPI

import numpy as np

import basix.ufl
from dolfinx import fem, la
from dolfinx_multiphase.parallel import accumulate
from dolfinx_multiphase.problems.fields import Fields, cell_dofs


class Extrapolation:
    """Fills dofs from their neighbours, exactly if the field is affine. All is collective.

    Each cell whose dofs are known offers its linear interpolant to its vertices. A cell that is not
    known takes the mean of what its vertices were offered, and passes that on in turn. So a rigid
    motion continues without strain, where zeros or a constant would strain or invert the new cells.
    """

    def __init__(self, fields: Fields) -> None:
        self._fields, self._mesh = fields, fields.mesh
        topology = self._mesh.topology
        topology.create_entity_permutations()
        corners = self._mesh.ufl_cell().num_vertices
        self._vertices = topology.connectivity(topology.dim, 0).array.reshape(-1, corners)
        self._num_owned = topology.index_map(topology.dim).size_local
        self._work = [fem.Function(V) for V in fields.spaces]
        self._linear: dict[int, fem.Function] = {}

    def __call__(self, values: np.ndarray, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Return the values, with the wanted dofs filled if the material joins them to known ones.

        Args:
            values: A joined vector.
            known: The dofs that hold the solution.
            wanted: The active dofs.
        """
        fields = self._fields
        fields.write(values, self._work)
        x, comm = self._mesh.geometry.x, self._mesh.comm
        self._corner = np.min(comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
        self._extent = comm.allreduce((x - self._corner).max(initial=0), op=MPI.MAX)
        knowns, either = fields.with_ghosts(known), fields.with_ghosts(known | wanted)
        filled = [np.zeros(len(array), bool) for array in knowns]
        for number, (i, W) in enumerate(fields.parts):
            element = W.ufl_element()
            if element.is_quadrature or element.is_real or W.mesh is not self._mesh:
                continue
            part, dofs = self._work[i], cell_dofs(W)
            for index in W.component():
                part = part.sub(index)
            if number not in self._linear:
                shape, symmetry = W.value_shape or None, element.is_symmetric or None
                dg = basix.ufl.element(
                    "DG", self._mesh.basix_cell(), 1, shape=shape, symmetry=symmetry
                )
                self._linear[number] = fem.Function(fem.functionspace(self._mesh, dg))
            sources = knowns[i][dofs].all(axis=1)
            targets = either[i][dofs].all(axis=1) & ~sources
            filled[i][dofs[self._extend(part, self._linear[number], sources, targets)]] = True
        counts = fields.accumulated(filled)
        sums = fields.accumulated([np.where(m, f.x.array, 0) for m, f in zip(filled, self._work)])
        return np.divide(sums, counts, out=values.copy(), where=wanted & ~known & (counts > 0))

    def _extend(
        self, u: fem.Function, linear: fem.Function, sources: np.ndarray, targets: np.ndarray
    ) -> np.ndarray:
        """Continue u from the source cells, and return the target cells that it reaches."""
        nodal = linear.x.array.reshape(-1, linear.function_space.dofmap.bs)
        nodes, index_map = linear.function_space.dofmap.list, self._mesh.topology.index_map(0)
        near = la.vector(index_map)
        near.array[self._vertices[targets]] = 1
        cells = np.flatnonzero(sources & accumulate(near)[self._vertices].any(axis=1))
        linear.interpolate(u, cells.astype(np.int32))
        affine = np.linalg.pinv(self._monomials(cells)) @ nodal[nodes[cells]]

        # At each vertex, the number of offers and the sum of their coefficients.
        shape = affine.shape[1:]
        width = 1 + shape[0] * shape[1]
        offers, pending = la.vector(index_map, width), np.flatnonzero(targets)
        table = offers.array.reshape(-1, width)
        while self._mesh.comm.allreduce(len(cells) > 0, op=MPI.LOR):
            rows = np.column_stack([np.ones(len(cells)), affine.reshape(len(cells), width - 1)])
            own = cells < self._num_owned
            table[:] = 0
            np.add.at(table, self._vertices[cells[own]], rows[own, None])
            accumulate(offers)
            reached = table[:, 0][self._vertices[pending]].any(axis=1)
            cells, pending = pending[reached], pending[~reached]
            sums = table[self._vertices[cells]].sum(axis=1)
            affine = (sums[:, 1:] / sums[:, :1]).reshape(len(cells), *shape)
            nodal[nodes[cells]] = self._monomials(cells) @ affine
        cells = np.setdiff1d(np.flatnonzero(targets), pending).astype(np.int32)
        u.interpolate(linear, cells)
        return cells

    def _monomials(self, cells: np.ndarray) -> np.ndarray:
        """Return 1, x, y and z at the cells' vertices, with lengths relative to the mesh's size."""
        geometry = self._mesh.geometry
        x = geometry.x[geometry.dofmaps[0][cells, : self._vertices.shape[1]]]
        x = (x - self._corner) / self._extent
        return np.concatenate([np.ones((*x.shape[:2], 1)), x], axis=2)

# SPDX-License-Identifier: MIT
"""Which cells hold material that is attached to a support, as read off a stiffness matrix."""

from collections import defaultdict

from mpi4py import MPI

import numpy as np

from dolfinx import fem
from dolfinx_multiphase.forms.compiled import region_of
from dolfinx_multiphase.geometry.background import background
from dolfinx_multiphase.geometry.isolated import Marker, isolated_fractions
from dolfinx_multiphase.geometry.sets import same_set
from dolfinx_multiphase.problems.system import System
from dolfinx_multiphase.problems.watch import functions_in

#: A row resists a translation if the force is above this share of the terms that sum to it. That is
#: a thousand times their rounding error.
_RESISTANCE = 1e-12


def _components(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    return [V.sub(i) for i in range(V.num_sub_spaces)] or [V]


class Attachment:
    """Tell the islands of a system's region from the rest. All is collective.

    A vertex is a support of one component of the field if that has a Dirichlet condition there, or
    if the matrix resists a uniform value, as springs and Nitsche terms do. Springs that
    :func:`isolated_volumes` puts on islands do not count. Material is attached if it has a path
    to a support of each component that has any. So in a free body everything is.

    Attributes:
        weight: A DG0 function that is 0 where all of a cell's material is loose, and 1 elsewhere.
    """

    def __init__(self, system: System) -> None:
        fields = system.fields
        self._system, self._region = system, region_of(system.blocks)
        self._markers = [f for f in functions_in(system.blocks) if isinstance(f, Marker)]
        self.weight = fem.Function(fem.functionspace(fields.mesh, ("DG", 0)), name="attached")
        self.weight.x.array[:] = 1
        # Like components of the phases' fields move together: each has its field and its dofs.
        self._alike: dict[tuple, list[tuple[int, fem.FunctionSpace]]] = defaultdict(list)
        for i, W in fields.parts:
            for component, X in enumerate(_components(W)):
                if len(X.dofmap.dof_layout.entity_dofs(0, 0)) == 1:
                    self._alike[W.value_shape, component].append((i, X))

    def _supports(self, spaces: list, fixed: np.ndarray, on_springs: np.ndarray) -> np.ndarray:
        """Tell which vertices of each cell support one component, shape (cells, dim + 1)."""
        system, fields = self._system, self._system.fields
        uniform = fields.with_ghosts(np.zeros(fields.size))
        sprung = [array.copy() for array in uniform]
        for i, X in spaces:
            uniform[i][X.dofmap.list] = 1
            sprung[i][X.dofmap.list[on_springs]] = 1
        translation = 1.0 * (fields.accumulated(uniform) > 0)
        resisting = abs(system.multiply(translation)) > _RESISTANCE * system.term_sizes(translation)
        held = fields.with_ghosts(fixed | (resisting & (fields.accumulated(sprung) == 0)))
        # A cell's first dofs are those of its vertices.
        corners = fields.mesh.topology.dim + 1
        return np.any([held[i][X.dofmap.list[:, :corners]] for i, X in spaces], axis=0)

    def update(self, fixed: np.ndarray) -> None:
        """Set the weight, given the Dirichlet dofs. The system must be up to date."""
        if self._region is None:
            return
        mesh, dofs = background(self._region.mesh), self.weight.function_space.dofmap.list[:, 0]
        on_springs, loose = np.zeros((2, len(dofs)), bool)
        for marker in self._markers:
            fractions = marker.x.array[marker.function_space.dofmap.list[:, 0]]
            on_springs |= fractions > 0
            loose |= (fractions == 1) & same_set(marker.region, self._region)
        for spaces in self._alike.values():
            vertices = self._supports(spaces, fixed, on_springs)
            if mesh.comm.allreduce(vertices.any(), op=MPI.LOR):
                mesh.require_ghosts()
                # Facet j is opposite vertex j, and supports if all the other vertices do.
                facets = vertices.sum(axis=1, keepdims=True) - vertices == mesh.dim
                anchors = {"facets": facets, "vertices": vertices}
                loose |= isolated_fractions(self._region, anchors) == 1
        self.weight.x.array[dofs] = ~loose

# SPDX-License-Identifier: MIT
"""The level sets as a point in a Hilbert space: gradients there, and moves along them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx import fem, la
from dolfinx_multiphase.geometry import Region
from dolfinx_multiphase.geometry.background import background
from dolfinx_multiphase.levelset.dofs import by_dof, check_layout, dofs_in
from dolfinx_multiphase.parallel import owned
from dolfinx_multiphase.problems.functional import Functional, depends_on

Extension = Callable[[la.Vector], fem.Function]
Evolution = Callable[[fem.Function, fem.Function, float], None]
Reinitialisation = Callable[[fem.Function], None]


@dataclass(frozen=True)
class Gradients:
    """The gradients of the objective and then of each constraint.

    A move is a vector c: every boundary goes outwards by the sum of c[i] times gradient i, which
    changes the functionals by ``-gram @ c`` to first order.

    Attributes:
        fields: Shape (functionals, level sets, dofs).
        gram: Their inner products.
        reach: For each, the most that moving every boundary by one cell could change it.
    """

    fields: np.ndarray
    gram: np.ndarray
    reach: np.ndarray
    sizes: np.ndarray
    comm: MPI.Comm

    def length(self, move: np.ndarray) -> float:
        """Return the furthest that a move takes any boundary, in local cell diameters."""
        local = np.max(abs(np.tensordot(move, self.fields, 1)) / self.sizes, initial=0)
        return self.comm.allreduce(float(local), op=MPI.MAX)


class Design:
    """The level sets that an optimiser moves, and the tools that move them."""

    def __init__(
        self,
        level_sets: Sequence[fem.Function],
        fixed: Region | None,
        extension: Extension,
        evolve: Evolution,
        reinitialise: Reinitialisation,
    ) -> None:
        V = level_sets[0].function_space
        check_layout(V, *level_sets)
        self.level_sets, self.comm = level_sets, V.mesh.comm
        self._extension, self._evolve, self._reinitialise = extension, evolve, reinitialise
        self._sizes = by_dof(V, background(V).vertex_sizes())
        self._fixed = np.zeros(len(self._sizes), bool) if fixed is None else dofs_in(V, fixed)
        self._speed = fem.Function(V)

    def check(self, functional: Functional) -> None:
        """Refuse a functional whose gradient would leave out one of the level sets."""
        for phi in self.level_sets:
            if not any(phi is f for f in functional.level_sets) and depends_on(functional, phi):
                raise ValueError(
                    f"A constraint depends on the level set {phi.name!r} but does not list it. "
                    "Give the objective and the constraints the same level sets."
                )

    def save(self) -> np.ndarray:
        """Return a copy of the level sets' values."""
        return np.array([phi.x.array for phi in self.level_sets])

    def restore(self, values: np.ndarray) -> None:
        """Set the level sets' values."""
        for phi, saved in zip(self.level_sets, values):
            phi.x.array[:] = saved

    def start(self) -> None:
        """Reinitialise the starting design. The fixed part is only scaled, to match the rest."""
        for phi, before in zip(self.level_sets, self.save()):
            self._reinitialise(phi)
            near = (self._fixed & (abs(phi.x.array) < self._sizes))[: len(owned(phi.x))]
            new, old = (
                self.comm.allreduce(abs(v[: len(near)][near]).sum()) for v in (phi.x.array, before)
            )
            if new > 0 and old > 0:
                phi.x.array[self._fixed] = new / old * before[self._fixed]

    def gradients(self, functionals: Sequence[Functional]) -> Gradients:
        """Differentiate the functionals, and extend their derivatives."""
        count = len(owned(self._speed.x))
        fields = np.zeros((len(functionals), len(self.level_sets), len(self._sizes)))
        derivatives = np.zeros_like(fields[..., :count])
        for i, functional in enumerate(functionals):
            vectors = dict(zip(map(id, functional.level_sets), functional.gradient()))
            for j, phi in enumerate(self.level_sets):
                if (vector := vectors.get(id(phi))) is not None:
                    vector.array[self._fixed] = 0
                    derivatives[i, j] = owned(vector)
                    fields[i, j] = self._extension(vector).x.array
        fields[..., self._fixed] = 0
        gram = self.comm.allreduce(np.einsum("ikn,jkn->ij", derivatives, fields[..., :count]))
        reach = self.comm.allreduce(abs(derivatives).sum(axis=1) @ self._sizes[:count])
        return Gradients(fields, gram, reach, self._sizes, self.comm)

    def move(self, start: np.ndarray, gradients: Gradients, move: np.ndarray) -> None:
        """Make a move from the saved values."""
        self.restore(start)
        for phi, before, speed in zip(
            self.level_sets, start, np.tensordot(move, gradients.fields, 1)
        ):
            if not self.comm.allreduce(speed.any(), op=MPI.LOR):
                continue
            self._speed.x.array[:] = speed
            self._evolve(phi, self._speed, 1.0)
            phi.x.array[self._fixed] = before[self._fixed]
            self._reinitialise(phi)
            phi.x.array[self._fixed] = before[self._fixed]

# SPDX-License-Identifier: MIT
"""The linear model of the functionals at one design."""

from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np


def ceiling(comm: MPI.Comm, sizes: np.ndarray, factor: float) -> float:
    """Return a multiple of the mean of some sizes, once they are capped at that multiple."""
    count, limit = max(comm.allreduce(len(sizes)), 1), np.inf
    for _ in range(5):
        limit = factor * comm.allreduce(np.minimum(sizes, limit).sum()) / count
    return limit


def smoothing_share(step: float) -> float:
    """Return how much smoothing goes with a step. A whole unit would flip ripples over."""
    return min(step, 0.75)


@dataclass(frozen=True)
class Gradients:
    """The gradients of the objective and then of each constraint.

    A move is a vector c: every boundary goes outwards by the sum of c[i] times gradient i, which
    changes the functionals by ``-gram @ c`` to first order.

    Attributes:
        comm: The mesh's communicator.
        derivatives: Shape (functionals, level sets, owned dofs).
        fields: Their extensions, with ghosts.
        smoothing: The outward speeds that damp ripples, shape (level sets, dofs).
        sizes: The cell diameter at each dof.
    """

    comm: MPI.Comm
    derivatives: np.ndarray
    fields: np.ndarray
    smoothing: np.ndarray
    sizes: np.ndarray

    def _owned(self, values: np.ndarray) -> np.ndarray:
        return values[..., : self.derivatives.shape[2]]

    def _applied_to(self, speeds: np.ndarray) -> np.ndarray:
        return self.comm.allreduce(
            np.einsum("ikn,...kn->i...", self.derivatives, self._owned(speeds))
        )

    @cached_property
    def gram(self) -> np.ndarray:
        """Each derivative applied to each field."""
        return self._applied_to(self.fields)

    @cached_property
    def drift(self) -> np.ndarray:
        """The change in each functional from a unit of smoothing."""
        return -self._applied_to(self.smoothing)

    @cached_property
    def reach(self) -> np.ndarray:
        """The most that each functional could change if the boundaries moved by one cell."""
        return self.comm.allreduce(abs(self.derivatives).sum(axis=1) @ self._owned(self.sizes))

    def speeds(self, move: np.ndarray) -> np.ndarray:
        """Return how far a move takes each level set's boundary, at each dof."""
        return np.tensordot(move, self.fields, 1)

    def length(self, move: np.ndarray) -> float:
        """Return the furthest that a move takes any boundary, in local cell diameters."""
        local = np.max(abs(self.speeds(move)) / self.sizes, initial=0)
        return self.comm.allreduce(float(local), op=MPI.MAX)

    def levelled(self, move: np.ndarray) -> "Gradients":
        """Damp all the fields where a move is over four times its usual speed.

        Otherwise one stress concentration sets the step length, and the rest of the design stands
        still. The damping is only a change of inner product, so it has the same optima.
        """
        speeds = abs(self.speeds(move)) / self.sizes
        limit = ceiling(self.comm, self._owned(speeds)[self.derivatives.any(axis=0)], 4)
        return replace(self, fields=self.fields / np.hypot(1, speeds / limit)) if limit else self


@dataclass(frozen=True)
class Model:
    """What is known at the current design. Each array has the objective first.

    Attributes:
        values: The functionals' values.
        scales: The size of their terms, or their reach if that is more.
        movable: Whether the gradient is more than rounding error.
        unequal: Whether it is an inequality constraint.
        gradients: Their gradients.
    """

    values: np.ndarray
    scales: np.ndarray
    movable: np.ndarray
    unequal: np.ndarray
    gradients: Gradients

    def violations(self, values: np.ndarray) -> np.ndarray:
        """Return by how much these values break each constraint; zero for the objective."""
        return np.r_[0, np.where(self.unequal, np.maximum(values, 0), abs(values))[1:]]

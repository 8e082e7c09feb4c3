# SPDX-License-Identifier: MIT
"""The linear model of the functionals at one design."""

from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

#: The share of its size by which a step may break a constraint that held. A step along a curved
#: constraint must leave it a little, and the slowest mending undoes this much in one iteration.
MARGIN = 0.01

#: Constraints whose unit gradients' Gram matrix has singular values below this share are dependent.
#: It is the square root of the rounding error, which leaves a move half its digits.
DEPENDENT = 1e-8

#: A functional below this share of its reach is passing through zero, so its size measures nothing.
NEAR_ZERO = 0.1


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
        sizes: The size of their terms.
        unequal: Whether it is an inequality constraint.
        gradients: Their gradients.
    """

    values: np.ndarray
    sizes: np.ndarray
    unequal: np.ndarray
    gradients: Gradients

    @property
    def movable(self) -> np.ndarray:
        """Whether each gradient is more than rounding error."""
        return (self.gradients.reach > 1e-11 * self.sizes) & (np.diag(self.gradients.gram) > 0)

    @property
    def scales(self) -> np.ndarray:
        """The functionals' sizes, or their reach if that is more, as it is near a zero."""
        return np.maximum(self.sizes, self.gradients.reach)

    def violations(self, values: np.ndarray) -> np.ndarray:
        """Return by how much these values break each constraint; zero for the objective."""
        return np.r_[0, np.where(self.unequal, np.maximum(values, 0), abs(values))[1:]]

    def predicted(self, move: np.ndarray) -> np.ndarray:
        """Return the functionals' values after a move, to first order."""
        return self.values - self.gradients.gram @ move

    def shortest_move(self, active: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return the shortest move that lowers the active constraints by ``change``, or nearly."""
        gram = self.gradients.gram[np.ix_(active, active)]
        norms = np.sqrt(abs(np.diag(gram)))
        move = np.zeros(len(active))
        if active.any():
            inverse = np.linalg.pinv(gram / np.outer(norms, norms), DEPENDENT)
            move[active] = inverse @ (change[active] / norms) / norms
        return move

    def correction(self, move: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the second-order correction: what to add to a move that gave these values.

        It takes the broken constraints to where the move was meant to take them.
        """
        predicted = self.predicted(move)
        meant = np.where(self.unequal, np.maximum(predicted, 0), predicted)
        return self.shortest_move(self.movable & (self.violations(values) > 0), values - meant)

    @property
    def yardsticks(self) -> np.ndarray:
        """What a trial's losses are measured against: the sizes, unless those are near zero.

        One hot spot can make the reach several times the size, and must not excuse a large loss.
        """
        yardsticks = np.maximum(self.sizes, NEAR_ZERO * self.gradients.reach)
        return np.where(yardsticks > 0, yardsticks, 1)

    def overshoots(self, move: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return by what share of its size each constraint is broken further than a move may.

        A move may leave a constraint as broken as it was or as the move intends, or within the
        margin. A linear model underrates a convex limit, such as one on compliance, at every step.
        Without this bound those errors add up faster than they are mended.
        """
        intended = self.violations(self.predicted(move))
        allowed = np.max([self.violations(self.values), intended, MARGIN * self.scales], axis=0)
        excess = np.maximum(self.violations(values) - allowed, 0)
        return excess / self.yardsticks

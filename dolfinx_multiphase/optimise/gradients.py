# SPDX-License-Identifier: MIT
"""The linear model of the functionals at one design.

Number the functionals F_0, the objective, and F_1, F_2, ..., the constraints. Each has a shape
derivative dF_i, which is a vector on the level sets' dofs, and a gradient g_i, which is the
Hilbertian extension of dF_i. The optimisers only ever move along combinations of the g_i:

    phi <- phi - sum_j c_j g_j    gives    F_i <- F_i - sum_j G_ij c_j,    with G_ij = dF_i(g_j).

Since phi is a signed distance, sum_j c_j g_j is how far the boundary moves outwards. The vector c
is called a move. The Gram matrix G is small and the same on every rank, so choosing a move is dense
linear algebra.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_multiphase.parallel import greatest, total

#: The share of its size by which a step may break a constraint that held. A step along a curved
#: constraint must leave it a little, and the slowest range space step undoes this much.
MARGIN = 0.01

#: Constraints whose unit gradients' Gram matrix has singular values below this share are dependent.
#: It is the square root of the rounding error, which leaves a move half its digits.
DEPENDENT = 1e-8

#: A functional below this share of its reach is passing through zero, so its size measures nothing.
NEAR_ZERO = 0.1

#: A gradient whose reach is below this share of its functional's size is rounding error. That
#: leaves five digits for the error of sums over the mesh.
NEGLIGIBLE_REACH = 1e-11

#: Speeds are damped above this multiple of their mean, so that a typical part of the boundary
#: still moves by about a quarter of the step.
PEAK_SPEED = 4

#: One unit of smoothing is a Jacobi sweep of the Laplacian, which flips the shortest ripple over
#: without damping it. This share halves its height.
MOST_SMOOTHING = 0.75


def ceilings(comm: MPI.Comm, sets: Sequence[np.ndarray], factor: float) -> np.ndarray:
    """Cap the outliers of each set of sizes: find L with ``L = factor * mean(min(sizes, L))``.

    A multiple of the plain mean would be raised by the very outliers that it should cap. Five
    fixed-point iterations, which fall from that value, come near enough for a safeguard.
    Collective.
    """
    limits = np.full(len(sets), np.inf)
    for _ in range(5):
        local = [[np.minimum(sizes, L).sum(), len(sizes)] for sizes, L in zip(sets, limits)]
        sums, counts = total(comm, local).T
        limits, previous = factor * sums / np.maximum(counts, 1), limits
        if np.array_equal(limits, previous):
            break
    return limits


def smoothing_share(step: float) -> float:
    """Return how much smoothing goes with a step of this many cells. It vanishes with the step."""
    return min(step, MOST_SMOOTHING)


@dataclass(frozen=True)
class Gradients:
    """The gradients of the objective and then of each constraint.

    A move is a vector c: every boundary goes outwards by the sum of c[i] times gradient i, which
    changes the functionals by ``-gram @ c`` to first order. All but :meth:`speeds` is collective.

    Attributes:
        comm: The mesh's communicator.
        derivatives: The shape derivatives, as an array (functionals, level sets, owned dofs).
        fields: Their Hilbertian extensions, with ghosts.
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

    @cached_property
    def _boundary(self) -> np.ndarray:
        """The owned dofs at which any derivative is not zero."""
        return np.flatnonzero(self.derivatives.any(axis=(0, 1)))

    @cached_property
    def _sums(self) -> np.ndarray:
        """The columns of :attr:`gram`, then :attr:`drift` and :attr:`reach`, in one reduction."""
        derivatives, fields, smoothing, sizes = (
            values.take(self._boundary, axis=-1)
            for values in (self.derivatives, self.fields, self.smoothing, self.sizes)
        )
        changes = np.einsum("ikn,jkn->ij", derivatives, np.concatenate([fields, -smoothing[None]]))
        return total(self.comm, np.c_[changes, abs(derivatives).sum(axis=1) @ sizes])

    @property
    def gram(self) -> np.ndarray:
        """The Gram matrix, ``G[i, j] = dF_i(g_j)``. Levelling makes it unsymmetric."""
        return self._sums[:, :-2]

    @property
    def drift(self) -> np.ndarray:
        """The change in each functional from a unit of smoothing."""
        return self._sums[:, -2]

    @property
    def reach(self) -> np.ndarray:
        """The most that each functional could change if the boundaries moved by one cell."""
        return self._sums[:, -1]

    def speeds(self, move: np.ndarray) -> np.ndarray:
        """Return how far a move takes each level set's boundary, at each dof."""
        return np.tensordot(move, self.fields, 1)

    def length(self, move: np.ndarray) -> float:
        """Return the furthest that a move takes any boundary, in local cell diameters."""
        local = np.max(abs(self.speeds(move)) / self.sizes, initial=0)
        return greatest(self.comm, local)

    def levelled(self, move: np.ndarray) -> "Gradients":
        """Damp all the fields where a move is much faster than usual.

        With s the move's speed in cells and L its cap (:func:`ceilings`), each field is divided by
        ``sqrt(1 + (s / L)^2)``. Otherwise one stress concentration sets the step length, and the
        rest of the design stands still. All fields share the factor, which is positive, so a
        combination of them vanishes just where it did before, and the optima are the same.
        """
        speeds = abs(self.speeds(move)) / self.sizes
        on_boundary = self._owned(speeds)[self.derivatives.any(axis=0)]
        (limit,) = ceilings(self.comm, [on_boundary], PEAK_SPEED)
        if not limit:
            return self
        return replace(self, fields=self.fields / np.sqrt(1 + (speeds / limit) ** 2))


@dataclass(frozen=True)
class Model:
    """What is known at the current design. Each array has the objective first.

    Attributes:
        values: The functionals' values.
        sizes: The sum of the sizes of each one's terms, which does not vanish with a constraint.
        unequal: Whether each is an inequality constraint, which holds when it is not positive.
        gradients: Their gradients.
        depth: The design's volume over its surface, in cells.
    """

    values: np.ndarray
    sizes: np.ndarray
    unequal: np.ndarray
    gradients: Gradients
    depth: float

    @property
    def movable(self) -> np.ndarray:
        """Whether each gradient is more than rounding error."""
        significant = self.gradients.reach > NEGLIGIBLE_REACH * self.sizes
        return significant & (np.diag(self.gradients.gram) > 0)

    @property
    def scales(self) -> np.ndarray:
        """What changes are measured against: a constraint's size, or its reach if that is more.

        The objective's value says nothing, since a constant may be added to it. Its scale is its
        reach over the design's depth, which for a volume or a compliance is about its size.
        """
        reach = self.gradients.reach
        return np.r_[self.movable[0] * self.depth * reach[0], np.maximum(self.sizes, reach)[1:]]

    def violations(self, values: np.ndarray) -> np.ndarray:
        """Return by how much these values break each constraint; zero for the objective."""
        return np.r_[0, np.where(self.unequal, np.maximum(values, 0), abs(values))[1:]]

    def predicted(self, move: np.ndarray) -> np.ndarray:
        """Return the functionals' values after a move, to first order."""
        return self.values - self.gradients.gram @ move

    def shortest_move(self, active: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return the shortest move that lowers the active constraints by ``change``, or nearly.

        It lies in the range space, the span of their gradients, and solves ``G c = change`` on the
        active rows and columns. G is scaled to a unit diagonal, so that the constraints' units do
        not matter. Its pseudo-inverse gives the least-squares move if they are dependent.
        """
        gram = self.gradients.gram[np.ix_(active, active)]
        norms = np.sqrt(abs(np.diag(gram)))
        move = np.zeros(len(active))
        if active.any():
            inverse = np.linalg.pinv(gram / np.outer(norms, norms), DEPENDENT)
            move[active] = inverse @ (change[active] / norms) / norms
        return move

    def correction(self, move: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the second-order correction: what to add to a move that gave these values.

        As in sequential quadratic programming, it is one more range space step with the old
        gradients. It takes the violated constraints to where the move was meant to take them.
        """
        predicted = self.predicted(move)
        meant = np.where(self.unequal, np.maximum(predicted, 0), predicted)
        return self.shortest_move(self.movable & (self.violations(values) > 0), values - meant)

    @property
    def loss_scales(self) -> np.ndarray:
        """What a trial's losses are measured against: the sizes, unless those are near zero.

        One hot spot can make the reach several times the size, and must not excuse a large loss.
        The objective has its entry of :attr:`scales`.
        """
        loss_scales = np.maximum(self.sizes, NEAR_ZERO * self.gradients.reach)
        loss_scales[0] = self.scales[0]
        return np.where(loss_scales > 0, loss_scales, 1)

    def overshoots(self, move: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return by what share of its size each constraint is broken further than a move may.

        A move may leave a constraint as broken as it was or as the move intends, or within the
        margin. A linear model underrates a convex limit, such as one on compliance, at every step.
        Without this bound those errors add up faster than the range space step removes them.
        """
        intended = self.violations(self.predicted(move))
        allowed = np.max([self.violations(self.values), intended, MARGIN * self.scales], axis=0)
        excess = np.maximum(self.violations(values) - allowed, 0)
        return excess / self.loss_scales

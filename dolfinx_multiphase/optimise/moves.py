# SPDX-License-Identifier: MIT
"""The move of the surfaces that lowers the objective and meets the linearised constraints."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from dolfinx_multiphase.levelset.vertices import Vertices
from dolfinx_multiphase.optimise.thickness import ThinPieces
from dolfinx_multiphase.parallel import anywhere, total

#: Rounds of averaging over neighbours for a surface's normal speed, and for its velocity vector.
#: The first removes the mesh's noise; the second reaches across a member of the least thickness.
NORMAL_SWEEPS, VECTOR_SWEEPS = 1, 5

#: How much faster a member moves sideways than it thickens, for the same pull. Moving it is by far
#: the softer mode.
SIDEWAYS = 3.0

#: The furthest that a surface moves in a step, in cells. The shape derivative knows nothing of the
#: cells that the surface does not cut.
LONGEST = 0.5

#: The floor of the local scale of the sensitivities, as a fraction of their mean. Without it,
#: surfaces that matter to nothing would move as fast as any.
FLOOR = 0.3


def descent_fields(
    vertices: Vertices, values: np.ndarray, derivatives: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    r"""Turn derivatives into outward speeds, of size about 1, that lower their functionals.

    With B a local mean, a derivative d becomes :math:`B (B^T d / B^T s)`, which is positive
    semi-definite. Dividing by the local scale s, as the optimality criteria method does, keeps a
    stress concentration from setting the step for the whole design.

    That mean mixes the two sides of a thin member, and so cancels the part of d that would move the
    member sideways. The same formula for the vector d n restores that part.

    Args:
        vertices: The mesh's vertices.
        values: The level sets, shape (vertices, level sets).
        derivatives: Shape (vertices, level sets, functionals).
        scale: The size of the Lagrangian's terms in those derivatives, shape as ``values``.
    """

    def smoothed(amounts: np.ndarray, sweeps: int) -> np.ndarray:
        spread = vertices.spread(np.concatenate([amounts, scale[..., None]], axis=2), sweeps)
        weights = spread[..., -1:]
        return vertices.mean(spread[..., :-1] / np.where(weights > 0, weights, np.inf), sweeps)

    normals = vertices.gradient(values)
    # A distance has a slope of 1, except on the ridge within a thin member. There the normal fades.
    normals /= np.maximum(np.linalg.norm(normals, axis=2, keepdims=True), 0.7)
    vectors = derivatives[..., None] * normals[:, :, None]
    velocities = smoothed(vectors.reshape(*values.shape, np.prod(vectors.shape[2:])), VECTOR_SWEEPS)
    sideways = np.einsum("nkfi,nki->nkf", velocities.reshape(vectors.shape), normals)
    return smoothed(derivatives, NORMAL_SWEEPS) + SIDEWAYS * sideways


@dataclass(frozen=True)
class Move:
    """How far each level set's surface goes outwards at each vertex, with what it should achieve.

    Attributes:
        distances: Shape (vertices, level sets).
        multipliers: The Lagrangian's weight on each functional; the objective's is 1.
        changes: Each functional's change, to first order.
    """

    distances: np.ndarray
    multipliers: np.ndarray
    changes: np.ndarray


@dataclass(frozen=True)
class Linearisation:
    """The linear model at one design. Functionals are listed with the objective first.

    Attributes:
        vertices: The mesh's vertices.
        derivatives: Shape (vertices, level sets, functionals).
        fields: Their :func:`descent_fields` and, lastly, the previous move.
        thin: Each phase's thin pieces.
        areas: The area of each level set's interfaces round each vertex.
        allowed: Returns a move less what the kept parts would undo of it.
    """

    vertices: Vertices
    derivatives: np.ndarray
    fields: np.ndarray
    thin: list[ThinPieces]
    areas: np.ndarray
    allowed: Callable[[np.ndarray], np.ndarray]

    def changes(self, distances: np.ndarray) -> np.ndarray:
        """Return each functional's first-order change under a move."""
        owned = self.vertices.owned
        return -total(
            self.vertices.comm, np.tensordot(distances[owned], self.derivatives[owned], 2)
        )

    def move(
        self,
        length: float,
        momentum: float,
        longest: float,
        targets: np.ndarray,
        bounds: np.ndarray,
        guess: np.ndarray,
    ) -> Move:
        r"""Descend on the Lagrangian, with multipliers that give the constraints' wanted changes.

        The move is ``length`` times :math:`g_0 + \sum_i \lambda_i g_i`, plus ``momentum`` times the
        previous one. It is clipped to ``longest``, and widened wherever a phase would get too thin.
        Without those two this is the null-space step of Feppon, Allaire and Dapogny. They only
        weaken the response to the multipliers, so repeating that step's dual problem converges.

        With d_i the derivatives, that problem's matrix is the Gram matrix
        :math:`A_{ij} = \ell\, d_i \cdot g_j` of the constraints, for the length :math:`\ell`. Each
        round finds the excess e of their changes over the targets, and adds to the multipliers the
        x that minimises :math:`x^T A x / 2 - e^T x` within their bounds.

        Args:
            length: The distance for a unit speed.
            momentum: The share of the previous move to repeat.
            longest: The furthest that any surface may go.
            targets: Each constraint's wanted change, or for an inequality the most that is allowed.
            bounds: The multipliers' least and greatest values, shape (2, constraints).
            guess: The multipliers to start from.
        """
        vertices, count = self.vertices, self.derivatives.shape[2]
        on_surface = self.derivatives[vertices.owned].any(axis=2)
        slopes, fields = (a[vertices.owned][on_surface] for a in (self.derivatives, self.fields))

        # The pushes that widen thin parts are smoothed like any other speed, or members at the
        # limit grow rough. That dilutes them at a short neck, which `lower` and `upper` then hold.
        pinched = anywhere(vertices.comm, any(len(pieces.areas) for pieces in self.thin))
        weights = vertices.spread(self.areas, 1)
        weights[weights == 0] = np.inf

        lower, upper = (np.full(weights.shape, sign * longest) for sign in (-1, 1))
        # A neck bounds the level sets that have a real share, over a fifth, in its surface.
        for pieces in self.thin:
            least = np.minimum(pieces.least, longest / 2)[:, None]
            lower = np.where(pieces.directions > 0.2, np.maximum(lower, least), lower)
            upper = np.where(pieces.directions < -0.2, np.minimum(upper, -least), upper)

        def moved(multipliers: np.ndarray) -> np.ndarray:
            coefficients = np.r_[length, length * multipliers, momentum]
            distances = np.tensordot(self.fields, coefficients, 1)
            if pinched:
                pushes = np.sum([pieces.widening(coefficients) for pieces in self.thin], axis=0)
                pushes = vertices.spread(vertices.summed(pushes), 1) / weights
                distances += vertices.mean(pushes, 1)
            # What the kept shapes add is clipped too, so that halving a move shortens all of it.
            return np.clip(self.allowed(np.clip(distances, lower, upper)), -longest, longest)

        gram = length * total(vertices.comm, slopes.T @ fields[:, :count])[1:, 1:]
        multipliers = np.clip(guess, *bounds)
        # A constraint that no surface can change pulls as hard as it may, for new holes to answer.
        free = (np.diag(gram) > 0) & (bounds[0] < bounds[1])
        multipliers[~free] = np.where(targets < 0, bounds[1], bounds[0] * (targets > 0))[~free]
        norms = np.sqrt(np.diag(gram)[free])
        # The shift picks the least change in the multipliers of dependent constraints.
        root = np.linalg.cholesky(
            gram[np.ix_(free, free)] / np.outer(norms, norms) + 1e-6 * np.eye(len(norms))
        )
        for _ in range(30 if free.any() else 0):
            excess = self.changes(moved(multipliers))[1:] - targets
            room = (bounds - multipliers)[:, free] * norms
            step = _bounded_solve(root, excess[free] / norms, room)
            multipliers[free] += step / norms
            if abs(step).max() <= 1e-4 * abs(multipliers[free] * norms).max():
                break
        distances = moved(multipliers)
        return Move(distances, np.r_[1, multipliers], self.changes(distances))


def _bounded_solve(root: np.ndarray, rhs: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Minimise x.A.x / 2 - rhs.x within bounds, where A is ``root`` times its transpose."""
    half = np.linalg.solve(root, rhs)
    x = np.linalg.solve(root.T, half)
    if len(x) == 1 or np.all((bounds[0] <= x) & (x <= bounds[1])):
        return np.clip(x, *bounds)
    unit = abs(half).max()
    return unit * lsq_linear(root.T, half / unit, tuple(bounds / unit), "bvls").x

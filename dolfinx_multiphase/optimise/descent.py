# SPDX-License-Identifier: MIT
r"""The step of :func:`minimise`: a null-space gradient flow, for densities and level sets alike.

The method is that of Feppon, Allaire and Dapogny, "Null space gradient flows for constrained
optimization with applications to shape optimization" (ESAIM: COCV 26, 2020), in a diagonal metric.
With :math:`d_0` the objective's derivative by the variables and :math:`d_i` a constraint's, they
move by

.. math::

    \beta\, \delta_\text{previous} - \ell\, \frac{d_0 + \sum_i \lambda_i d_i}
    {|d_0| + \sum_i |\lambda_i d_i| + \text{a floor}}.

As in the optimality criteria method, the quotient is the relative error in the local balance of
gain and cost. It lies between -1 and 1 in any units, and it vanishes at a stationary design. Each
variable has its own move limit :math:`\ell`, adapted as Svanberg's MMA adapts its asymptotes.
"""

import os
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from dolfinx_multiphase.levelset.vertices import Vertices

P = lambda name, default: float(os.environ.get(name, default))

#: The share of the previous move that is carried on, as in Polyak's heavy ball method.
MOMENTUM = P("MOM", 0.5)

#: MMA's factors on a move limit, after two moves in one direction and after a reversal.
WIDEN, NARROW = 1.2, 0.7

#: A move limit stays above this share of the longest move, so that it recovers in twenty steps.
NARROWEST = P("NAR", 0.03)

#: The floor under the metric, as a share of the mean sensitivity. It keeps variables that hardly
#: matter from moving at full speed.
FLOOR = P("FLOOR", 0.2)

#: A step removes at most this share of the violation that a full move everywhere could remove. The
#: rest of the move is left to the objective.
RESTORATION = P("REST", 0.5)

#: The most by which a constraint may outweigh the objective. Conflicting constraints reach it.
HEAVIEST = P("CAP", 10)

#: What a running mean keeps of its past, which is then about five steps.
MEMORY = 0.8


@dataclass(frozen=True)
class Linearisation:
    """The functionals near one design. Arrays start with the axes (vertices, variables).

    Attributes:
        derivatives: Each functional's derivative, on a last axis with the objective's first.
        volumes: The volume that changes its phase when a variable changes by 1.
        tension: The derivative of a penalty, per unit of the mean sensitivity.
        push: A speed to add, as a share of the move limit.
        idle: A volume that is added in the metric, so that variables with far less stay still.
    """

    derivatives: np.ndarray
    volumes: np.ndarray
    tension: np.ndarray | float = 0.0
    push: np.ndarray | float = 0.0
    idle: np.ndarray | float = 0.0


class Descent:
    """The state of the flow on one mesh. All is collective.

    Args:
        vertices: The mesh's vertices.
        count: The number of variables at each.
        unequal: Whether each constraint is an inequality.

    Attributes:
        arrays: For each variable, the previous move, the move limit over the longest, and the
            running mean of the speed.
        multipliers: The constraints' Lagrange multipliers, or None before the first step.
        sensitivity: The Lagrangian's mean sensitivity, which may rise at once but falls slowly.
        residual: The mean size of the running mean of the speed. It is 0 at a stationary design,
            also at a kink, where the speed alternates, and it stays put if the design cannot move.
        reach: The most that each functional changes, to first order, if each variable does by 1.
    """

    def __init__(self, vertices: Vertices, count: int, unequal: np.ndarray) -> None:
        self._total, self._unequal = vertices.total, unequal
        self.arrays = np.zeros((len(vertices), count, 3)) + np.array([0, 1, 0])
        self.multipliers: list[float] | None = None
        self.sensitivity, self.residual, self.steps = 0.0, 1.0, 0
        self.reach = np.zeros(1 + len(unequal))

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return self._total(values).sum(axis=0)

    def state(self) -> tuple[dict, np.ndarray]:
        """Return the attributes: as JSON data, and the arrays. Not collective."""
        names = "multipliers", "sensitivity", "residual", "steps"
        return {name: getattr(self, name) for name in names} | {"reach": self.reach.tolist()}, self.arrays

    def restore(self, memory: dict, arrays: np.ndarray) -> None:
        """Continue from a :meth:`state`. Not collective."""
        vars(self).update({name: memory[name] for name in self.state()[0]})
        self.reach, self.arrays = np.array(self.reach), arrays

    def shorten(self, share: float) -> None:
        """Note that only a share of the last move was made. Not collective."""
        self.arrays = self.arrays * [share, 1, 1]

    def move(self, model: Linearisation, constraints: np.ndarray, margin: float, longest: float, momentum: float) -> np.ndarray:
        """Return the next move, given the constraints' values and the longest move."""
        previous, limits, mean_speed = np.moveaxis(self.arrays, 2, 0)
        self.reach, volume = self._sum(abs(model.derivatives)), self._sum(model.volumes)
        if not volume > 0:
            self.residual = 0.0
            return 0 * previous
        # Each functional is scaled to a mean sensitivity of 1, so its units drop out.
        scales = np.where(self.reach > 0, self.reach, 1) / volume
        d, lengths = model.derivatives / scales, longest * limits
        constraints = constraints + self._unequal * margin * longest * self.reach[1:]
        possible = P("REST", 0.5) * longest * self._sum(abs(d[..., 1:]))
        wanted = np.clip(constraints / scales[1:], np.where(self._unequal, -np.inf, -possible), possible)
        carried = np.clip(momentum * previous, -P("CAR", 0.5) * longest, P("CAR", 0.5) * longest)
        weights = np.ones(len(scales))
        if self.multipliers is not None:
            weights[1:] = np.clip(self.multipliers * scales[1:] / scales[0], -HEAVIEST, HEAVIEST)
        # The metric depends on the multipliers, and a few rounds bring the two into agreement.
        for _ in range(3):
            present = abs(weights) @ (self.reach > 0)
            sensitivity = max(present, MEMORY * self.sensitivity / scales[0]) or 1.0
            local = abs(d) @ abs(weights) + sensitivity * FLOOR * model.volumes
            metric = local + sensitivity * model.idle
            metric[metric == 0] = np.inf
            free = (local * model.push - d[..., 0] - sensitivity * model.tension) / metric
            gram = self._sum(np.einsum("nki,nkj->nij", d, d * (lengths / metric)[..., None])[:, None])
            drift = self._sum(d * (carried + lengths * free)[..., None])
            weights[1:] = _multipliers(gram[1:, 1:], drift[1:] + wanted, self._unequal)
        speed = free - d[..., 1:] @ weights[1:] / metric
        move = carried + lengths * speed

        # The agreement of two moves runs smoothly from -1 to 1, so that rounding decides nothing.
        small = (1e-3 * longest) ** 2
        new = [move, lengths * speed, lengths * speed / (1 - momentum)][int(P("AG", 2))]
        agreement = 2 * new * previous / (new**2 + previous**2 + small)
        limits = np.clip(limits * np.where(agreement > 0, WIDEN, NARROW) ** abs(agreement), NARROWEST, 1)
        self.steps += 1
        mean_speed = mean_speed + (speed - mean_speed) * max(1 - MEMORY, 1 / self.steps)
        self.arrays = np.stack([move, limits, mean_speed], axis=2)
        self.multipliers = (weights[1:] * scales[0] / scales[1:]).tolist()
        self.sensitivity = float(sensitivity * scales[0]) if self.reach[0] else 0.0
        self.residual = float(self._sum(model.volumes * (limits * mean_speed) ** 2) / volume) ** 0.5
        self.debug = f"res {self.residual:.4f} now {self._sum(model.volumes * abs(speed)) / volume:.4f} lim {self._sum(model.volumes * limits) / volume:.3f} w {weights[1:].round(2)}"
        return move


def _multipliers(gram: np.ndarray, excess: np.ndarray, unequal: np.ndarray) -> np.ndarray:
    """Solve the dual of the step's quadratic programme, min ½ λ·Gλ - λ·excess, within λ's bounds."""
    if not (size := np.trace(gram)) > 0:
        return np.zeros(len(excess))
    # The small diagonal term shares the multipliers out among dependent constraints.
    root = np.linalg.cholesky(gram / size + 1e-9 * np.eye(len(gram)))
    bounds = np.where(unequal, 0, -HEAVIEST), HEAVIEST
    return lsq_linear(root.T, np.linalg.solve(root, excess / size), bounds, method="bvls").x

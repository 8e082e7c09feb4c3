# SPDX-License-Identifier: MIT
"""The augmented Lagrangian method."""

import numpy as np

from dolfinx_multiphase.optimise.gradients import Model
from dolfinx_multiphase.optimise.optimiser import Optimiser
from dolfinx_multiphase.optimise.trials import Proposal


class AugmentedLagrangian(Optimiser):
    r"""Descend on :math:`J + \sum_i \lambda_i C_i + \rho_i C_i^2 / 2`, and adapt its coefficients.

    The multipliers are updated after every step. A penalty starts as strong as the objective's
    pull, and grows while its constraint is unmet and not improving. This takes more iterations
    than :class:`HilbertianProjection`, but never compares constraint gradients with each other.
    The arguments are those of :class:`Optimiser`.
    """

    def _coefficients(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """Return the multipliers and the penalties, starting a penalty once it can act."""
        zeros = [0.0] * len(model.values)
        penalties = np.array(self._memory.get("penalties", zeros))
        norms = np.sqrt(abs(np.diag(model.gradients.gram)))
        pull = norms[0] if model.movable[0] else 1.0
        new = np.flatnonzero((penalties == 0) & model.movable)
        penalties[new] = (
            pull
            / norms[new]
            / np.maximum(model.violations(model.values), model.gradients.reach)[new]
        )
        penalties[0] = 0
        self._memory["penalties"] = penalties.tolist()
        return np.array(self._memory.get("multipliers", zeros)), penalties

    def _effective(self, model: Model, values: np.ndarray) -> np.ndarray:
        """Return the constraints' values, each inequality floored where it ceases to pull."""
        multipliers, penalties = self._coefficients(model)
        floor = -multipliers / np.where(penalties > 0, penalties, 1)
        return np.where(model.unequal, np.maximum(values, floor), values)

    def _descent(self, model: Model) -> np.ndarray:
        multipliers, penalties = self._coefficients(model)
        weights = multipliers + penalties * self._effective(model, model.values)
        weights[0] = 1
        return weights * model.movable

    def _propose(self, model: Model, step: float, damping: float) -> Proposal:
        multipliers, penalties = self._coefficients(model)
        direction = self._descent(model)

        def merit(values: np.ndarray) -> float:
            C = self._effective(model, values)
            return values[0] + (multipliers + penalties * C / 2) @ C

        # Go no further than the penalties' own minimum along the direction.
        slopes, time = (
            model.gradients.gram @ direction,
            step / (model.gradients.length(direction) or np.inf),
        )
        if (curvature := penalties @ (slopes * (direction != 0)) ** 2) > 0:
            time = min(time, damping * abs(direction @ slopes) / curvature)
        return time * direction, lambda values: merit(values) - merit(model.values)

    def _accepted(self, model: Model, values: np.ndarray) -> None:
        multipliers, penalties = self._coefficients(model)
        before, after = self._effective(model, model.values), self._effective(model, values)
        # One step does not minimise the merit, so it earns only part of the usual update.
        self._memory["multipliers"] = (multipliers + 0.2 * penalties * after).tolist()
        stuck = (abs(after) > self.tolerance * model.scales) & (after * before > 0.95 * before**2)
        self._memory["penalties"] = np.where(stuck, 1.1 * penalties, penalties).tolist()

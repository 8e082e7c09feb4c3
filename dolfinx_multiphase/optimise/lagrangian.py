# SPDX-License-Identifier: MIT
"""The augmented Lagrangian method."""

import numpy as np

from dolfinx_multiphase.optimise.gradients import Model
from dolfinx_multiphase.optimise.optimiser import Optimiser
from dolfinx_multiphase.optimise.trials import Proposal

#: The classical update of a multiplier follows a full minimisation of the merit function. One step
#: is far less than that, so it earns only this share of the update.
MULTIPLIER_SHARE = 0.2

#: A violation that keeps its sign, and over this share of its size, is not improving.
STALLED_SHARE = 0.95

#: Its penalty then grows by this factor, which doubles it in about seven iterations. A large
#: penalty shortens every step along the constraint, and none is ever lowered, so growth is slow.
PENALTY_GROWTH = 1.1


class AugmentedLagrangian(Optimiser):
    r"""Descend on the augmented Lagrangian, and adapt its multipliers and penalties.

    The merit function is

    .. math::

        M = J + \sum_i \left( \lambda_i C_i + \tfrac12 \rho_i C_i^2 \right).

    For an inequality, :math:`\max(C_i, -\lambda_i / \rho_i)` takes the place of :math:`C_i`, which
    is Rockafellar's form. The boundary moves along the Hilbertian extension of the shape derivative
    of M. After every step, :math:`\lambda_i` gains :math:`0.2 \rho_i C_i`. A penalty starts as
    strong as the objective's gradient, and grows by a tenth while its constraint is unmet and not
    improving.

    This takes more iterations than :class:`HilbertianProjection`, but never compares constraint
    gradients with each other. The arguments are those of :class:`Optimiser`. Making it and running
    it are collective.

    Example:
        Of all shapes of area at least A, a disc has the least polar moment, :math:`A^2 / 2 \pi`.

        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
        >>> phi = dm.level_set(square, dm.box([0.2, 0.3], [0.8, 0.7]))
        >>> dx, (x, y) = dm.dx(dm.Region(phi)), ufl.SpatialCoordinate(square)
        >>> moment = dm.ReducedFunctional(((x - 0.5) ** 2 + (y - 0.5) ** 2) * dx, [phi])
        >>> area = dm.ReducedFunctional(1 * dx, [phi])
        >>> last = dm.AugmentedLagrangian(moment, [area >= 0.25], progress=False).run()
        >>> round(last.objective / (0.25**2 / (2 * np.pi)), 1)
        1.0
    """

    def _coefficients(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """Return the multipliers and the penalties, starting a penalty once its gradient is not 0.

        It starts at ``|g_0| / (|g_i| v_i)``, so that its term's gradient is as long as the
        objective's. Here v_i is the violation, but at least the change from a move of one cell.
        """
        zeros = [0.0] * len(model.values)
        penalties = np.array(self._memory.get("penalties", zeros))
        norms = np.sqrt(abs(np.diag(model.gradients.gram)))
        objective_norm = norms[0] if model.movable[0] else 1.0
        new = np.flatnonzero((penalties == 0) & model.movable)
        penalties[new] = (
            objective_norm
            / norms[new]
            / np.maximum(model.violations(model.values), model.gradients.reach)[new]
        )
        penalties[0] = 0
        self._memory["penalties"] = penalties.tolist()
        return np.array(self._memory.get("multipliers", zeros)), penalties

    def _effective(self, model: Model, values: np.ndarray) -> np.ndarray:
        """Return the constraints' values, with each inequality at least ``-lambda / rho``."""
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

        # In the linear model, the merit function along the direction is a parabola whose curvature
        # comes from the penalties. Go no further than its minimum.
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
        self._memory["multipliers"] = (multipliers + MULTIPLIER_SHARE * penalties * after).tolist()
        unmet = abs(after) > self.tolerance * model.scales
        stuck = unmet & (after * before > STALLED_SHARE * before**2)
        self._memory["penalties"] = np.where(stuck, PENALTY_GROWTH * penalties, penalties).tolist()

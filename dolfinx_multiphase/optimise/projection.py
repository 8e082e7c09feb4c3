# SPDX-License-Identifier: MIT
"""The Hilbertian projection method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_multiphase.optimise.gradients import Model, smoothing_share
from dolfinx_multiphase.optimise.optimiser import Optimiser
from dolfinx_multiphase.optimise.trials import Proposal
from dolfinx_multiphase.problems import Functional, Inequality

#: A projected gradient whose squared norm is below this share of the gradient's is rounding error.
VANISHING = 1e-12

#: Constraints are mended at the full rate while the step is over this share of the longest. Below
#: it they slow down with the descent, which needs time to choose the members to keep.
FULL_RATE_STEP = 0.25

#: They never slow below this share of the rate, so that a stalled descent still ends feasible.
SLOWEST_MENDING = 0.2

#: Mending takes at most this share of the longest step, so that the descent leads the move.
LONGEST_MENDING = 0.5

#: The price of a violation, over its multiplier. With any positive price, mending lowers the merit
#: to first order. A high one would reject every step along a curved constraint.
VIOLATION_PRICE = 0.5


class HilbertianProjection(Optimiser):
    """Descend along the constraints, while a damped Newton step on them restores feasibility.

    The objective's gradient is projected off those of the active constraints, in the extension's
    inner product. Dependent and vanishing constraint gradients are passed over.

    Args:
        objective: As for :class:`Optimiser`.
        constraints: Likewise.
        rate: The fraction of its size by which a constraint may be mended in one iteration. A low
            rate spares thin members; a high one keeps early holes from closing.
        **settings: The other arguments of :class:`Optimiser`.
    """

    def __init__(
        self,
        objective: Functional,
        constraints: Sequence[Functional | Inequality] = (),
        *,
        rate: float = 0.05,
        **settings: Any,
    ) -> None:
        if not rate > 0:
            raise ValueError(f"rate must be positive, not {rate}.")
        super().__init__(objective, constraints, **settings)
        self.rate = rate

    def _split(self, model: Model, active: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
        """Return the projected gradient, the move along it, and the move to the constraints."""
        gradients, gram = model.gradients, model.gradients.gram
        projected = -model.shortest_move(active, gram[:, 0])
        projected[0] = 1
        descent = np.zeros_like(projected)
        if model.movable[0] and abs(projected @ gram @ projected) > VANISHING * abs(gram[0, 0]):
            descent = step / gradients.length(projected) * projected
        # Smoothing changes the constraints too, and this makes up for it.
        descent += model.shortest_move(active, smoothing_share(step) * gradients.drift)
        return projected, descent, self._mending(model, active, step)

    def _mending(self, model: Model, active: np.ndarray, step: float) -> np.ndarray:
        """Return the Newton step to the active constraints, cut to the rate and to its length."""
        newton = model.shortest_move(active, model.values)
        slowing = np.clip(step / (FULL_RATE_STEP * self.max_step), SLOWEST_MENDING, 1)
        sizes = np.maximum(model.scales, abs(model.values))[active]
        steps_at_rate = np.max(abs(model.values[active]) / (self.rate * sizes), initial=0)
        steps_at_length = model.gradients.length(newton) / (LONGEST_MENDING * self.max_step)
        return newton / max(1, steps_at_rate / slowing, steps_at_length / slowing)

    def _parts(self, model: Model, step: float) -> tuple[np.ndarray, ...]:
        """Split a move, holding just those inequalities that it would otherwise break."""
        optional = model.unequal & model.movable
        active = model.movable & (~model.unequal | (model.values > 0))
        active[0] = False
        # Each round frees one that pulls the wrong way, or else holds one that would break. The
        # bound lets each do both, and ends any cycle.
        for _ in range(2 * np.count_nonzero(optional) + 1):
            parts = self._split(model, active, step)
            move = parts[1] + parts[2]
            slack = optional & active & (move < 0)
            broken = optional & ~active & (model.values > model.gradients.gram @ move)
            if not (wrong := np.flatnonzero(slack if slack.any() else broken)).size:
                break
            active[wrong[0]] ^= True
        return parts

    def _descent(self, model: Model) -> np.ndarray:
        return self._parts(model, self._search.step * self.max_step)[0]

    def _propose(self, model: Model, step: float, damping: float) -> Proposal:
        projected, descent, mending = self._parts(model, step)

        def change(values: np.ndarray) -> float:
            """Price each constraint by its multiplier, and its violation by half as much again."""
            mended = model.violations(model.values) - model.violations(values)
            return projected @ (values - model.values) - VIOLATION_PRICE * abs(projected) @ mended

        return descent + damping * mending, change

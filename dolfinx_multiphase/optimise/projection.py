# SPDX-License-Identifier: MIT
"""The Hilbertian projection method."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_multiphase.optimise.gradients import Model, smoothing_share
from dolfinx_multiphase.optimise.optimiser import Optimiser, Proposal
from dolfinx_multiphase.problems import Functional, Inequality


def _combination(model: Model, active: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return the shortest move that lowers the active constraints by ``change``, or most nearly."""
    gram = model.gradients.gram[np.ix_(active, active)]
    norms = np.sqrt(abs(np.diag(gram)))
    move = np.zeros(len(active))
    if active.any():
        inverse = np.linalg.pinv(gram / np.outer(norms, norms), 1e-8)
        move[active] = inverse @ (change[active] / norms) / norms
    return move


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
        projected = -_combination(model, active, gram[:, 0])
        projected[0] = 1
        descent = np.zeros_like(projected)
        if model.movable[0] and abs(projected @ gram @ projected) > 1e-12 * abs(gram[0, 0]):
            descent = step / gradients.length(projected) * projected
        # Mending slowly gives the descent time to choose which members to keep, so it slows down
        # further while the descent has to creep.
        pace = np.clip(4 * step / self.max_step, 0.2, 1)
        sizes = np.maximum(model.scales, abs(model.values))[active]
        haste = np.max(abs(model.values[active]) / (self.rate * sizes), initial=0)
        restoring = _combination(model, active, model.values)
        restoring /= max(1, haste / pace, 2 * gradients.length(restoring) / (pace * self.max_step))
        descent += _combination(model, active, smoothing_share(step) * gradients.drift)
        return projected, descent, restoring

    def _parts(self, model: Model, step: float) -> tuple[np.ndarray, ...]:
        """Split a move, holding just those inequalities that it would otherwise break."""
        optional = model.unequal & model.movable
        active = model.movable & (~model.unequal | (model.values > 0))
        active[0] = False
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

    def _propose(self, model: Model, step: float, caution: float) -> Proposal:
        projected, descent, restoring = self._parts(model, step)

        def change(values: np.ndarray) -> float:
            """Price each constraint by its multiplier, and its violation by half as much again."""
            mended = model.violations(model.values) - model.violations(values)
            return projected @ (values - model.values) - 0.5 * abs(projected) @ mended

        return descent + caution * restoring, change

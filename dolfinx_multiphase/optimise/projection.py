# SPDX-License-Identifier: MIT
"""The Hilbertian projection method."""

import os
import numpy as np

from dolfinx_multiphase.optimise.optimiser import Model, Optimiser, Proposal

KAPPA = float(os.environ.get("KAPPA", 0.5))
SLACK = float(os.environ.get("SLACK", 1e-4))
ALLOW = float(os.environ.get("ALLOW", 0.5))


def _combination(model: Model, active: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return the shortest move that lowers the active constraints by ``change``, or most nearly."""
    gram = model.gradients.gram[np.ix_(active, active)]
    norms = np.sqrt(np.diag(gram))
    move = np.zeros(len(active))
    if active.any():
        inverse = np.linalg.pinv(gram / np.outer(norms, norms), 1e-8)
        move[active] = inverse @ (change[active] / norms) / norms
    return move


class HilbertianProjection(Optimiser):
    """Descend along the constraints, while a Newton step on them restores feasibility.

    The objective's gradient is projected off those of the active constraints, in the extension's
    inner product. Dependent and vanishing constraint gradients are passed over. The arguments are
    those of :class:`Optimiser`.
    """

    def _parts(self, model: Model, active: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
        """Return the projected gradient, and the moves along it and back to the constraints."""
        gradients = model.gradients
        projected = -_combination(model, active, gradients.gram[:, 0])
        projected[0] = 1
        descent = np.zeros_like(projected)
        if (
            model.movable[0]
            and projected @ gradients.gram @ projected > 1e-12 * gradients.gram[0, 0]
        ):
            descent = step / gradients.length(projected) * projected
        restoring = _combination(model, active, model.values)
        restoring /= max(1, gradients.length(restoring) / (KAPPA * step))
        return projected, descent, restoring

    def _propose(self, model: Model, step: float) -> Proposal:
        gram, optional = model.gradients.gram, model.unequal & model.movable
        active = model.movable & (~model.unequal | (model.values > 0))
        active[0] = False
        # Release inequalities that the move would leave anyway, and hold those it would break.
        for _ in range(2 * np.count_nonzero(optional) + 1):
            projected, descent, restoring = self._parts(model, active, step)
            move = descent + restoring
            slack = optional & active & (move < 0)
            broken = optional & ~active & (model.values - gram @ move > 0)
            if not (wrong := np.flatnonzero(slack if slack.any() else broken)).size:
                break
            active[wrong[0]] ^= True

        allowance = ALLOW * abs(projected[1:]) @ abs(gram @ restoring)[1:] + SLACK * model.scales[0]

        def accepts(values: np.ndarray) -> bool:
            if os.environ.get("DBG"):
                print(
                    "   ",
                    step,
                    projected @ (values - model.values) / model.scales[0],
                    -projected @ gram @ move / model.scales[0],
                    allowance / model.scales[0],
                )
            return projected @ (values - model.values) <= allowance

        return move, accepts

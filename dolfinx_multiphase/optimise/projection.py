# SPDX-License-Identifier: MIT
"""The Hilbertian projection method: a null space step and a range space step.

The projection is that of Wegert, Roberts and Challis, "A Hilbertian projection method for
constrained level set-based topology optimisation" (arXiv:2305.03913). The two steps are named as
in Feppon, Allaire and Dapogny, "Null space gradient flows for constrained optimization with
applications to shape optimization" (ESAIM: COCV 26, 2020). Every direction here is a vector of
weights of the gradients, with the objective's first: see ``gradients.py``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dolfinx_multiphase.optimise.gradients import Model, smoothing_share
from dolfinx_multiphase.optimise.optimiser import Optimiser
from dolfinx_multiphase.optimise.trials import Proposal
from dolfinx_multiphase.problems import Functional, Inequality

#: A projected gradient whose squared norm is below this share of the gradient's is rounding error.
VANISHING = 1e-12

#: Feasibility is restored at the full rate while the step is over this share of the longest. Below
#: it the rate falls with the step, since the descent needs time to choose the members to keep.
FULL_RATE_STEP = 0.25

#: The rate never falls below this share of itself, so that a stalled descent still ends feasible.
SLOWEST_RATE = 0.2

#: The range space step is at most this share of the longest step, so that the descent leads.
LONGEST_RANGE_STEP = 0.5

#: The merit function's penalty on a violation, over its multiplier. With any positive penalty, the
#: range space step lowers the merit to first order. A high one would reject every step along a
#: curved constraint, which is the Maratos effect.
VIOLATION_PENALTY = 0.5


class HilbertianProjection(Optimiser):
    r"""Descend along the constraints, while a damped Newton step on them restores feasibility.

    Let :math:`g_0` be the Hilbertian extension of the objective's shape derivative, :math:`g_i`
    those of the active constraints :math:`C_i`, and :math:`G_{ij} = dC_i(g_j)` their Gram matrix.
    The boundary moves outwards by :math:`t\, \xi_J + \theta\, \xi_C`, where

    .. math::

        \xi_J = g_0 + \sum_i \lambda_i g_i, \quad G \lambda = -dC(g_0), \qquad
        \xi_C = \sum_i c_i g_i, \quad G c = C.

    The null space step :math:`\xi_J` lowers the objective and, to first order, changes no active
    constraint. The line search chooses its length :math:`t`. The range space step :math:`\xi_C` is
    the shortest that meets the linearised constraints, and ``rate`` limits :math:`\theta \le 1`.
    Dependent and vanishing constraint gradients are passed over. With :math:`v_i` the violation of
    constraint i, trials are judged by the merit function

    .. math::

        J + \sum_i \lambda_i C_i + \tfrac12 \sum_i |\lambda_i|\, v_i.

    Making it and running it are collective.

    Args:
        objective: The functional to minimise. Its level sets are the ones that move.
        constraints: Functionals that must be zero, and inequalities such as ``volume <= 0.3``.
        rate: The fraction of its size by which a constraint's violation may fall in one iteration.
            A low rate spares thin members; a high one keeps early holes from closing.
        **settings: The other arguments of :class:`Optimiser`.

    Example:
        Of all shapes of area A, a disc has the least polar moment, :math:`A^2 / 2 \pi`.

        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 12, 12)
        >>> phi = dm.level_set(square, dm.box([0.2, 0.3], [0.8, 0.7]))
        >>> dx, (x, y) = dm.dx(dm.Region(phi)), ufl.SpatialCoordinate(square)
        >>> moment = dm.ReducedFunctional(((x - 0.5) ** 2 + (y - 0.5) ** 2) * dx, [phi])
        >>> area = dm.ReducedFunctional(1 * dx, [phi])
        >>> last = dm.HilbertianProjection(moment, [area - 0.25], progress=False).run()
        >>> round(last.objective / (0.25**2 / (2 * np.pi)), 2)
        1.0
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

    def _steps(self, model: Model, active: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
        """Return the projected gradient, the null space step and the range space step."""
        gradients, gram = model.gradients, model.gradients.gram
        # The projected gradient's weights are 1 and then the Lagrange multipliers.
        projected = -model.shortest_move(active, gram[:, 0])
        projected[0] = 1
        null_step = np.zeros_like(projected)
        if model.movable[0] and abs(projected @ gram @ projected) > VANISHING * abs(gram[0, 0]):
            null_step = step / gradients.length(projected) * projected
        # Smoothing changes the constraints too, and this makes up for it.
        null_step += model.shortest_move(active, smoothing_share(step) * gradients.drift)
        return projected, null_step, self._range_space_step(model, active, step)

    def _range_space_step(self, model: Model, active: np.ndarray, step: float) -> np.ndarray:
        """Return the Newton step to the active constraints, or the share of it that is allowed.

        Two limits each say over how many iterations it must be spread: ``rate``, on the change in
        each constraint, and ``LONGEST_RANGE_STEP``, on the distance that the boundary moves.
        """
        newton = model.shortest_move(active, model.values)
        slowing = np.clip(step / (FULL_RATE_STEP * self.max_step), SLOWEST_RATE, 1)
        sizes = np.maximum(model.scales, abs(model.values))[active]
        steps_at_rate = np.max(abs(model.values[active]) / (self.rate * sizes), initial=0)
        steps_at_length = model.gradients.length(newton) / (LONGEST_RANGE_STEP * self.max_step)
        return newton / max(1, steps_at_rate / slowing, steps_at_length / slowing)

    def _with_active_set(self, model: Model, step: float) -> tuple[np.ndarray, ...]:
        """Choose the active set, and return :meth:`_steps` for it.

        It starts as the equalities and the violated inequalities. Each round releases an inequality
        whose weight in the move is negative, since it holds the design back from the feasible side.
        If there is none, it adds one that the linear model says the move would violate.
        """
        inequalities = model.unequal & model.movable
        active = model.movable & (~model.unequal | (model.values > 0))
        active[0] = False
        # The bound lets each inequality enter and leave once, and ends any cycle.
        for _ in range(2 * np.count_nonzero(inequalities) + 1):
            steps = self._steps(model, active, step)
            move = steps[1] + steps[2]
            slack = inequalities & active & (move < 0)
            violated = inequalities & ~active & (model.values > model.gradients.gram @ move)
            if not (wrong := np.flatnonzero(slack if slack.any() else violated)).size:
                break
            active[wrong[0]] ^= True
        return steps

    def _descent(self, model: Model) -> np.ndarray:
        return self._with_active_set(model, self._search.step * self.max_step)[0]

    def _propose(self, model: Model, step: float, damping: float) -> Proposal:
        projected, null_step, range_step = self._with_active_set(model, step)

        def change(values: np.ndarray) -> float:
            """Return the change in the merit function: the Lagrangian's, and the penalty's."""
            lagrangian = projected @ (values - model.values)
            restored = model.violations(model.values) - model.violations(values)
            return lagrangian - VIOLATION_PENALTY * abs(projected) @ restored

        return null_step + damping * range_step, change

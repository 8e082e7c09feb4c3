# SPDX-License-Identifier: MIT
"""One iteration's trial designs, and what to try after each kind of rejection."""

from collections.abc import Callable

import numpy as np

from dolfinx_multiphase.optimise.design import Design
from dolfinx_multiphase.optimise.gradients import Gradients, Model
from dolfinx_multiphase.optimise.guards import Guards
from dolfinx_multiphase.optimise.search import Trial
from dolfinx_multiphase.parallel import anywhere
from dolfinx_multiphase.problems.solver import SolveError

#: A move, and the change in the merit function given the functionals' values after it.
Proposal = tuple[np.ndarray, Callable[[np.ndarray], float]]

#: A move this short, in cells, breaks only what is about to break anyway. An unacceptable trial
#: that is longer is just halved, and a correction may be this long however short the step is.
SHORT = 0.25

#: Holding a neck changes the move, which may then break another. After this many, all are held.
HOLDS = 2

CUT_OFF = "it cuts off a load, a port or a support"


class Trials:
    """The trials from one design. All is collective.

    An island is an isolated volume: material with no path to a support. A neck is a member or gap
    so thin that one step can break it. A trial is unacceptable if it cuts off a load, cannot be
    solved, or is worse by more than ``search.LARGEST_RISE``.

    A rejected step is halved, unless that cannot avoid the fault. It is repeated instead:

    - without its islands, if it is unacceptable and has shed some;
    - with the necks that it broke held still, if it is unacceptable although short;
    - with no vertex changing sides, if holding necks has not helped;
    - with a second-order correction, if it overshoots a constraint.

    Args:
        design: The level sets, at the design to start from.
        guards: The geometric checks.
        model: The linear model there.
        first: The first step, as a fraction of the longest.
        longest: The longest step, in cells.
        propose: Returns a move, given the model, the step and the damping of its other parts.
        remodel: Returns the model at the same design, given other gradients.
        evaluate: Returns the functionals' values at the current design.

    Attributes:
        start: The level sets' values to start from.
        tried: The trials so far.
        values: The functionals' values at the last trial that could be evaluated.
        necks: The vertices last held to prevent a cut, if any.
    """

    def __init__(
        self,
        design: Design,
        guards: Guards,
        model: Model,
        first: float,
        longest: float,
        propose: Callable[[Model, float, float], Proposal],
        remodel: Callable[[Model, Gradients], Model],
        evaluate: Callable[[], np.ndarray],
    ) -> None:
        self._design, self._guards, self._model = design, guards, model
        self._propose, self._remodel, self._evaluate = propose, remodel, evaluate
        self._first, self._fraction, self._longest = first, first, longest
        self.start = design.save()
        self._loose, self._islands = guards.connections.loose(), guards.islands()
        self._without_islands, self._holds, self._keep_sides = False, 0, False
        self._correction: np.ndarray | None = None
        self.tried: list[Trial] = []
        self.necks: np.ndarray | None = None

    @property
    def step(self) -> float:
        """The current step, in cells."""
        return self._fraction * self._longest

    def make(self) -> None:
        """Move to the next trial design, and add it to :attr:`tried`."""
        try:
            self.tried.append(self._trial())
        except (SolveError, FloatingPointError) as error:
            fault = f"it could not be evaluated ({str(error).rstrip('.')})"
            self.tried.append(Trial(self._fraction, fault=fault))

    def _trial(self) -> Trial:
        """Move to the trial design, check its load paths, solve, and evaluate the merit."""
        design, model = self._design, self._model
        # The first halving shortens only the null space step, the likelier to be at fault.
        damping = min(1, 2 * self._fraction / self._first)
        self._move, change = self._propose(model, self.step, damping)
        move = self._move if self._correction is None else self._move + self._correction
        design.move(self.start, model.gradients, move, self.step, self._keep_sides)
        if self._without_islands:
            self._guards.remove_islands(self._islands, design.fixed)
        if np.any(self._guards.connections.loose() > self._loose):
            return Trial(self._fraction, fault=CUT_OFF)
        self.values = self._evaluate()
        actual, predicted = (
            float(change(values) / model.loss_scales[0])
            for values in (self.values, model.predicted(self._move))
        )
        overshoots = model.overshoots(self._move, self.values)
        worst = int(overshoots.argmax())
        return Trial(self._fraction, actual, predicted, float(overshoots[worst]), worst)

    def reject(self) -> str:
        """Choose what to try next, and say so unless it is half the step."""
        trial, corrected, self._correction = self.tried[-1], self._correction is not None, None
        if trial.unacceptable:
            may_remove = not (trial.fault or self._without_islands)
            if may_remove and self._guards.count(self._guards.islands() & ~self._islands):
                self._without_islands = True
                return " Removing its islands."
            if self.step <= SHORT and self._holds < HOLDS and self._hold_necks():
                return " Holding its necks still."
            if self.step <= SHORT and not self._keep_sides:
                self._keep_sides = True
                return " Letting no vertex change sides."
        elif trial.overshoot and not corrected:
            correction = self._model.correction(self._move, self.values)
            if 0 < self._model.gradients.length(correction) <= max(self.step, SHORT):
                self._correction = correction
                return " Correcting it."
        self._fraction /= 2
        return ""

    def _hold_necks(self) -> bool:
        """Hold the necks that the current trial broke. Tell whether any was not yet held."""
        design, model = self._design, self._model
        necks = self._guards.necks(self.start, self.step, self._loose) & ~design.fixed
        if found := anywhere(design.comm, necks.any()):
            self._holds += 1
            if self.tried[-1].fault == CUT_OFF:
                self.necks = necks
            design.hold(design.fixed | necks)
            design.restore(self.start)
            self._model = self._remodel(model, design.extend(model.gradients.derivatives))
        return found

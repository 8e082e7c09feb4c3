# SPDX-License-Identifier: MIT
"""Judging a trial design of the optimiser in ``descent.py`` against the current one."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.optimise.connections import Connections
from dolfinx_multiphase.optimise.sensitivities import Point, Sensitivities
from dolfinx_multiphase.optimise.state import RATE, Iteration, Memory
from dolfinx_multiphase.optimise.topology import Islands
from dolfinx_multiphase.problems import Functional, SolveError

#: Says what is wrong with a trial, or returns "". It is given the change in each term of the merit
#: function: the objective, each constraint times its multiplier, and lastly the surface tension.
Objection = Callable[[np.ndarray], str]


class Judge:
    """Solve trial designs, and refuse those that no gain could justify. All is collective.

    Attributes:
        connections: The paths from the loads to the supports. No trial may cut one.
        islands: The material that nothing holds. No trial adds any.
        here: What is known at the design that trials are compared with.
        start: That design's level sets.
        log: The trials since :meth:`begin`.
    """

    def __init__(
        self,
        design: Design,
        functionals: Sequence[Functional],
        unequal: np.ndarray,
        memory: Memory,
        sensitivities: Sensitivities,
    ) -> None:
        self.design, self.unequal, self.symmetry = design, unequal, sensitivities.symmetry
        self._functionals, self._memory, self._area = functionals, memory, sensitivities.area
        self.connections = Connections(functionals, design.level_sets)
        self.islands = Islands(design, self.connections)

    def begin(self, here: Point) -> None:
        """Start an iteration from the current design."""
        self.here, self.start, self.log = here, self.design._values, Iteration()
        self._loose = self.connections.loose()

    def keep(self) -> None:
        """Compare the iteration's further trials with the one just accepted."""
        self.start = self.design._values
        self.here = replace(self.here, values=self.values(), area=self._area())

    def restore(self) -> None:
        """Go back to the design that trials are compared with."""
        self.design._values = self.start

    def values(self) -> np.ndarray:
        """Evaluate the functionals, with the constraints corrected for discretisation error."""
        return np.array([f.value() for f in self._functionals]) + np.r_[0, self._memory.offsets]

    def violations(self, values: np.ndarray) -> np.ndarray:
        """Return how far each constraint is from holding, over its scale. Not collective."""
        excess = np.where(self.unequal, np.maximum(values[1:], 0), abs(values[1:]))
        return excess / self.here.scales[1:]

    def accepts(
        self,
        what: str,
        level_sets: np.ndarray,
        weights: np.ndarray,
        objection: Objection,
        *,
        dropping: bool = True,
        removing: bool = False,
    ) -> bool:
        """Give the design these level sets, and tell whether they pass.

        Args:
            what: The trial's name in the log.
            level_sets: Their values, shape (vertices, level sets).
            weights: The Lagrangian's weight on each functional.
            objection: The caller's test of the merit function.
            dropping: Whether to turn the trial's islands into void first.
            removing: Whether the trial removes thin parts.
        """
        here, design = self.here, self.design
        self.log.trials += 1
        design._values = design._with_kept(self.symmetry.averaged(level_sets))
        if dropping:
            self.islands.drop()  # A floating piece could act on a flow, though nothing holds it.
        if np.any(self.connections.loose() > self._loose):
            reason = "it cuts off a load, a port or a support"
        else:
            try:
                after = self.values()
                tension = here.tension * (self._area() - here.area)
                # Slack is worth its multiplier only as far as a step or two can use it up.
                useful = np.minimum(here.values, 0) - 2 * RATE * here.scales
                credited = np.where(np.r_[False, self.unequal], np.maximum(after, useful), after)
                reason = objection(np.r_[weights * (credited - here.values), tension])
                # Whatever the merit gains, no violation may grow by more than two steps can mend.
                worse = self.violations(after) - self.violations(here.values) > 2 * RATE
                # A thin part that does much harm cannot go a little at a time, and moves will
                # restore an equality. They might not restore a limit on compliance or stress.
                gain = (here.values[0] - after[0]) / here.scales[0]
                if removing and gain > 2 * RATE:
                    worse &= self.unequal
                reason = f"it breaks constraint {np.argmax(worse) + 1}" if worse.any() else reason
            except (SolveError, FloatingPointError) as error:
                reason = f"a solve failed: {str(error).splitlines()[0]}"
        if reason:
            self.log.notes.append(f"rejected {what}: {reason}")
        return not reason

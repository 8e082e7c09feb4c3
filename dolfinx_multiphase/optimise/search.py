# SPDX-License-Identifier: MIT
"""The line search's rules: which trials to accept, and how long a step to try.

A functional on a cut mesh jumps whenever a cell joins or leaves a region, so a search that insists
on descent comes to rest against the first jump. All changes here are relative to the objective.
"""

from dataclasses import dataclass, field

import numpy as np

_NOISE, _SHORT, _MEMORY, _PATIENCE = 1e-4, 0.05, 5, 40


@dataclass
class Search:
    """The state of a non-monotone line search.

    Attributes:
        step: The first step to try, in cell diameters.
        changes: The merit's last few accepted changes.
        above_best: How far the merit is above its lowest value.
        stalled: For how many iterations that lowest value has stood.
    """

    step: float
    changes: list[float] = field(default_factory=list)
    above_best: float = 0.0
    stalled: int = 0

    @property
    def exhausted(self) -> bool:
        """Whether ever shorter steps have long found nothing better, and the last went down."""
        return self.stalled >= _PATIENCE and self.changes[-1] <= 0

    def accepts(self, step: float, changes: list[float], predicted: float) -> bool:
        """Judge the last of an iteration's trials, each of which halved the step."""
        # A first step that climbs as fast as it should fall has a wrong gradient, however short.
        if not self.changes and 0 < -0.1 * predicted < changes[-1]:
            return False
        credit = max([0, *-np.cumsum(self.changes[::-1])])
        # A rise that halving does not lessen is a jump, as when a thin member breaks. One that
        # more than doubles the objective is a lost support or load.
        jump = len(changes) > 3 and step < _SHORT and 0.75 * changes[-2] <= changes[-1] <= 1
        return changes[-1] <= _NOISE + credit or jump

    def advance(self, step: float, changes: list[float], longest: float, tolerance: float) -> None:
        """Choose the next first step, after accepting this one."""
        change = changes[-1]
        self.changes = [*self.changes, change][-_MEMORY:]
        self.above_best += change
        self.stalled += 1
        if self.above_best < -tolerance:
            self.above_best, self.stalled = 0.0, 0
        # The step stays long enough to cross jumps for as long as that finds better designs.
        cooling = 0.5 ** (self.stalled / 8)
        factor = 0.6 if change > 0 else 1.2 if len(changes) == 1 else 1
        self.step = min(max(factor * step, _SHORT * cooling), longest * min(2 * cooling, 1))

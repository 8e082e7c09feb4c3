# SPDX-License-Identifier: MIT
"""The line search's rules: which trials to accept, and how long a step to try.

A functional on a cut mesh jumps whenever a cell joins or leaves a region, so a search that insists
on descent comes to rest against the first jump. All changes here are relative to the objective.
"""

from dataclasses import dataclass, field

import numpy as np

_NOISE, _MEMORY, _PATIENCE = 1e-4, 5, 50


@dataclass
class Search:
    """The state of a non-monotone line search.

    Attributes:
        step: The first step to try, as a fraction of the longest.
        changes: The merit's last few accepted changes.
        above_best: How far the merit is above its lowest value.
        age: How many steps it has accepted.
        stalled: For how many iterations that lowest value has stood.
    """

    step: float = 1.0
    changes: list[float] = field(default_factory=list)
    above_best: float = 0.0
    age: int = 0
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
        # A rise that halving does not lessen is a jump, as when a thin member breaks. The shorter
        # the step, the less there is to gain by waiting; the largest are lost supports or loads.
        largest = 0 if step > 0.15 else 1 if step > 0.01 else 5
        jump = len(changes) > 2 and 0.75 * changes[-2] <= changes[-1] <= largest
        return changes[-1] <= _NOISE + credit or jump

    def advance(self, step: float, changes: list[float], tolerance: float) -> None:
        """Choose the next first step, after accepting this one."""
        change = changes[-1]
        self.changes = [*self.changes, change][-_MEMORY:]
        self.above_best += change
        self.age += 1
        self.stalled += 1
        if self.above_best < -tolerance:
            self.above_best, self.stalled = 0.0, 0
        # Where the jumps are large, only long steps gain more than those lose. The bounds fall
        # once no better design turns up.
        cooling = 0.5 ** (self.stalled / 10)
        shortest = min(max(0.05 * cooling, 4 * max(self.changes) * min(4 * cooling, 1)), 0.5)
        factor = 0.6 if change > 0 else 1.2 if len(changes) == 1 else 1
        self.step = float(min(max(factor * step, shortest), 4 * cooling, 1))

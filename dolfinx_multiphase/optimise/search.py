# SPDX-License-Identifier: MIT
"""The line search's rules: which trials to accept, and how long a step to try.

A CutFEM functional jumps whenever a cell joins or leaves the active mesh, so a search that insists
on descent comes to rest against the first jump. This one is non-monotone, after Grippo, Lampariello
and Lucidi (SIAM J. Numer. Anal. 23, 1986). With M the merit function, step k accepts a trial if

    M(trial) <= max(M_k, M_(k-1), ..., M_(k-MEMORY)) + NOISE.

The merit function's multipliers change at every iteration, so these values are sums of accepted
changes. A rise that stays as the step is halved is a jump, which a short step may also take.

Steps are fractions of the longest, and changes are relative to ``Model.loss_scales``. The constants
are empirical; each comment says what its constant guards against.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

#: A rise below this is what reinitialisation alone can cause.
NOISE = 1e-4

#: A trial may give back what this many steps have gained: enough to pass a member's breaking.
MEMORY = 5

#: No trial may raise the merit, or break a constraint, by more. A redundant member that breaks
#: costs less; a lost load path or a sinking island costs more, and is never won back.
LARGEST_RISE = 0.25

#: Halving the step halves a smooth rise, or quarters it. One that keeps this share is a jump.
JUMP_SHARE = 0.75

#: Only a step this short may take a jump. While longer ones exist, there is descent left before it.
JUMP_STEP = 0.15

#: A first step that climbs by this share of its predicted fall has a wrong gradient, however short.
WRONG_SLOPE = 0.1

#: A trial that rises by this many times its predicted fall has passed the minimum along its
#: direction in the first twentieth of its length.
OVERSHOT = 10

#: Halving the step divides a parabola's rise by four. A wrong slope gives two, and a jump one.
PARABOLIC = 3, 5

#: The step's factors after a rise and after a fall at the first trial. One rise undoes three falls,
#: so a search that oscillates slows down.
SHRINK, GROW = 0.6, 1.2

#: The shortest first trial while the merit still falls. Shorter ones would pass for convergence.
SHORTEST_STEP = 0.05

#: After a rise r the first trial is at least this times r, so that it can gain what jumps lose;
#: but at most half the longest, which leaves room to shrink.
STEP_PER_RISE = 4

#: While no better design turns up, the bounds on the step halve in this many iterations. The upper
#: bound waits for two halvings, since passing a change of topology can take that long.
HALF_LIFE = 10

#: By this many iterations without a better design, steps are down to an eighth of the longest.
PATIENCE = 5 * HALF_LIFE


@dataclass(frozen=True)
class Trial:
    """What became of one trial design.

    Attributes:
        step: Its step.
        change: The merit function's change.
        predicted: The same, by the linear model.
        overshoot: By how much more than is allowed it breaks the worst constraint, or zero.
        constraint: That constraint's number.
        fault: Why it has no values, if so.
    """

    step: float
    change: float = np.inf
    predicted: float = 0.0
    overshoot: float = 0.0
    constraint: int = 0
    fault: str = ""

    @property
    def rise(self) -> float:
        """How much worse it is: in the merit, or in a constraint that it overshoots."""
        return max(self.change, self.overshoot) if self.overshoot else self.change

    @property
    def unacceptable(self) -> bool:
        """Whether it is too bad to accept at any step, or has no values, or they are NaN."""
        return not self.rise <= LARGEST_RISE


def at_minimum(trials: list[Trial]) -> bool:
    """Whether rejected trials climb a parabola whose lowest point is, near enough, their start."""
    return any(
        longer.step == 2 * shorter.step
        and 0 <= -OVERSHOT * shorter.predicted < shorter.change
        and PARABOLIC[0] * shorter.change < longer.change < PARABOLIC[1] * shorter.change
        for longer, shorter in pairwise(trials)
    )


@dataclass
class Search:
    """The state of a non-monotone line search. Checkpoints store the fields under these names.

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
        return self.stalled >= PATIENCE and self.changes[-1] <= 0

    def objection(self, trials: list[Trial]) -> str:
        """Say why the last of an iteration's trials is rejected, or nothing if it is accepted."""
        trial = trials[-1]
        if trial.fault:
            return trial.fault
        if not self.changes and 0 < -WRONG_SLOPE * trial.predicted < trial.change:
            return f"the merit rose by {trial.change:.2%}, where its gradient predicts a fall"
        # Two rises in a row may be alike by chance, so a jump takes three lengths to show.
        longer = list({t.step: t.rise for t in trials if t.step > trial.step}.values())
        persists = len(longer) >= 2 and trial.rise >= JUMP_SHARE * longer[-1]
        if persists and trial.step <= JUMP_STEP and not trial.unacceptable:
            return ""
        if trial.overshoot:
            excess = f"{trial.overshoot:.2%} of its size"
            return f"it breaks constraint {trial.constraint} by {excess} more than is allowed"
        # How far the merit function now lies below the highest of its last few values.
        recent_gain = max([0, *-np.cumsum(self.changes[::-1])])
        if trial.unacceptable or trial.change > NOISE + recent_gain:
            return f"the merit rose by {trial.change:.2%}"
        return ""

    def advance(self, trials: list[Trial], tolerance: float) -> None:
        """Choose the next first step, after accepting the last of these trials.

        The step shrinks after a rise, and grows after a fall at the first trial. It is then kept
        between bounds that decay while the search stalls, so that an oscillation dies out.

        Args:
            trials: This iteration's trials.
            tolerance: The relative fall below the lowest merit that counts as a better design.
        """
        step, change = trials[-1].step, trials[-1].change
        self.changes = [*self.changes, change][-MEMORY:]
        self.above_best += change
        self.age += 1
        self.stalled += 1
        if self.above_best < -tolerance:
            self.above_best, self.stalled = 0.0, 0

        if change > 0:
            step *= SHRINK
        elif step == self.step:
            step *= GROW
        decay = 0.5 ** (self.stalled / HALF_LIFE)
        longest = min(2**2 * decay, 1)  # This stays at 1 for two half-lives.
        clears_jumps = min(STEP_PER_RISE * max(self.changes) * longest, 0.5)
        self.step = float(min(max(step, SHORTEST_STEP * decay, clears_jumps), longest))

# SPDX-License-Identifier: MIT
r"""The optimiser of :func:`minimise` on one mesh: a null-space descent that changes the topology.

The merit function is the Lagrangian plus a small surface tension,
:math:`J + \sum_i \lambda_i C_i + \gamma |\Gamma|`. An iteration has four parts:

1. Solve the adjoints for each functional's shape derivative, and smooth it into a normal speed
   (``sensitivities.py``). Pair up the two sides of thin members and gaps (``thickness.py``).
2. Stop if the stage has settled (``stopping.py``).
3. Every few iterations, try new holes or the removal of thin parts (``changes.py``).
4. Unless that succeeded, move the surfaces, keeping the least thickness. The move descends in the
   null space of the constraints, and mends them in their range space (``moves.py``). It is halved
   until a solve shows no more of a rise in the merit function than was predicted, or than CutFEM's
   jumps explain (``judge.py``). No fall is required: the gradients set the length of the next move.

A constraint is *mended* as its violation falls. Arrays over the functionals have the objective
first, and lengths in cells are multiples of the cell size h at the surfaces. The constants are
empirical; each comment says what its constant guards against.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from dolfinx import fem
from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.levelset.surfaces import Samples
from dolfinx_multiphase.optimise import pruning
from dolfinx_multiphase.optimise.changes import Changes
from dolfinx_multiphase.optimise.design import Evolution, Reinitialisation
from dolfinx_multiphase.optimise.judge import Judge
from dolfinx_multiphase.optimise.moves import LONGEST, Move
from dolfinx_multiphase.optimise.sensitivities import Sensitivities
from dolfinx_multiphase.optimise.state import (
    EVERY,
    JUMPS,
    RATE,
    TOLERANCE,
    WINDOW,
    Iteration,
    Memory,
    Scale,
)
from dolfinx_multiphase.optimise.stopping import status_at
from dolfinx_multiphase.problems import Functional, SolveError

#: At the start of a stage, ``RATE`` falls to the first of these shares of itself while a move
#: lowers the merit by the second share of the objective. Such a shape is far from adapted, as a
#: lattice of holes is, and thinning its members now would fix a poor topology.
ADAPTING = 0.2, 0.02

#: The share of the previous move that is repeated, as in the heavy-ball method. Sliding a joint
#: along is a soft mode, and this makes it 1 / (1 - 0.8) = 5 times as fast.
MOMENTUM = 0.8

#: The share of the surface at the least thickness that calls for a finer mesh: if nothing could be
#: removed, and in any case.
CROWDED = 0.3, 0.5

#: The least and the greatest distance for a unit speed, in cells. A member two cells thick
#: oscillates beyond about the greater.
LENGTHS = 0.02, 0.5

#: The factors by which the cap on the multipliers yields in a step that reaches it: as a rule, and
#: if a broken constraint still grows worse, or has no surface to move. Yielding sooner would let
#: it tear the design apart.
YIELDING = 1.04, 1.5


class Descent:
    """Improve a design on its mesh. Iterate over it to run it. All is collective.

    Args:
        design: The design, whose level sets are changed in place.
        functionals: The objective J, and then each constraint C_i.
        unequal: For each constraint, whether it is C_i <= 0 and not C_i = 0.
        scale: The stage's lengths and tolerances.
        memory: The state to start from, which is updated in place.
        evolve: Moves a level set. By default the distance is subtracted from it.
        reinitialise: Makes a level set a signed distance. By default that is done geometrically.

    Attributes:
        memory: The state to resume from, with ``previous``, the last move.
        status: ``"running"``, ``"converged"``, ``"constraints_unmet"`` or ``"stalled"``.
        connections: The paths from the loads to the supports.
        islands: The material that nothing holds.
        surfaces: Each phase's surface, before the last iteration.
        notes: What became of the last iteration's trials.
    """

    def __init__(
        self,
        design: Design,
        functionals: Sequence[Functional],
        unequal: np.ndarray,
        scale: Scale,
        memory: Memory,
        evolve: Evolution | None = None,
        reinitialise: Reinitialisation | None = None,
    ) -> None:
        self.design, self.memory, self.previous = design, memory, np.zeros_like(design._values)
        self._unequal, self._scale = unequal, scale
        self._evolve, self._reinitialise = evolve, reinitialise
        self._sensitivities = Sensitivities(design, functionals, scale.limits, scale.h)
        self._judge = Judge(design, functionals, unequal, memory, self._sensitivities)
        self._changes = Changes(self._judge, scale, memory)
        self.connections, self.islands = self._judge.connections, self._judge.islands
        self.status, self.notes = "running", list[str]()
        self.surfaces: list[Samples] = []

    def __iter__(self) -> Iterator[Iteration]:
        memory, judge, scale = self.memory, self._judge, self._scale
        while True:
            # Holes are tried at turn 0, which needs their estimates, and removals at turn EVERY.
            turn, weights = memory.age % (2 * EVERY), np.r_[1, memory.multipliers]
            here = self._sensitivities(
                judge.values(), weights, self.previous, scale.rounding, turn == 0
            )
            self.surfaces, self._weights = here.surfaces, weights
            judge.begin(here)
            if memory.recent and np.any(
                abs(here.values - memory.recent[-1]) > TOLERANCE * here.scales
            ):
                memory.restart()  # The mesh or the problem has changed, so the past says nothing.
            self.status = status_at(
                here, judge.violations(here.values), self._unequal, memory, scale
            )
            if self.status != "running":
                self.notes = ["the objective has risen from its lowest"]  # Shown after a stall.
                return
            self.notes, accepted = judge.log.notes, False
            try:
                change = {0: self._changes.insert, EVERY: self._changes.remove}.get(turn)
                changed = change is not None and change(self._move(0).multipliers)
                accepted = changed or self._advance()
            finally:
                if not accepted:
                    judge.restore()
            if not accepted:
                self.status = "stalled"
                return
            self._remember(judge.values(), changed)
            # Early on, thin parts are mostly the debris of the first holes.
            due = turn == EVERY and memory.age > WINDOW
            memory.crowded = due and bool(self.crowding() > CROWDED[changed])
            yield judge.log

    def crowding(self) -> float:
        """Return the share of the surface that its least thickness held, in the last iteration."""
        return pruning.crowding(self._judge.here, self._weights, self._scale.h)

    def narrow(self) -> np.ndarray:
        """List the vertices of the cells that held thin members and gaps, in the last iteration."""
        return np.vstack([pieces.vertices for pieces in self._judge.here.model.thin])

    def _remember(self, values: np.ndarray, changed: bool) -> None:
        """Note an accepted design's values, for the tests of convergence."""
        memory, size = self.memory, self._judge.here.scales[0]
        memory.age += 1
        memory.recent = [*([] if changed else memory.recent[-WINDOW:]), values.tolist()]
        if np.all(self._judge.violations(values) < RATE):
            memory.exploring, memory.stale = max(memory.exploring - 1, 0), memory.stale + 1
            merit = float(values @ np.r_[1, memory.multipliers])
            if merit < memory.lowest - self._scale.tolerance * size:
                memory.lowest, memory.stale = merit, 0

    def _move(self, momentum: float, fraction: float = 1.0) -> Move:
        """Plan this fraction of the move that mends each constraint, or uses up its slack.

        The range-space step asks constraint i to change by ``-clip(C_i, -relaxing, mending)``, less
        its drift. That is Newton's step to C_i = 0, limited to ``RATE`` of the constraint's size.
        Each multiplier is at most ``memory.cap`` times its price, and an inequality's is not
        negative. :meth:`Linearisation.move` solves for the multipliers.
        """
        here, memory, h = self._judge.here, self.memory, self._scale.h
        sizes, reach, scales = here.sizes[1:], here.reach[1:], here.scales[1:]
        # An inequality aims a little within its limit, so that the jumps leave it satisfied.
        misses = here.values[1:] + self._unequal * TOLERANCE / 2 * scales
        # The last move's predicted fall, as a share of the objective. It is not known at the start,
        # or after a change of topology.
        gain = -memory.slope / here.scales[0] if memory.slope else np.inf
        # A solid block has no shape to adapt.
        memory.adapted = bool(memory.adapted or not here.reach[0] or 0 < gain < ADAPTING[1] / 4)
        rate = RATE * (1 if memory.adapted else np.clip(1 - gain / ADAPTING[1], ADAPTING[0], 1))
        # Mending takes at most half of the longest step, and leaves the rest for descent.
        mending = np.minimum(rate * scales, np.where(reach > 0, LONGEST / 2 * reach, np.inf))
        # A functional that is nearly zero has no size, and takes that of a band four cells wide.
        relaxing = np.where(self._unequal, rate * np.maximum(sizes, 4 * reach), mending)
        cap = memory.cap * here.prices
        return here.model.move(
            fraction * memory.length * h,
            momentum,
            fraction * LONGEST * h,
            -fraction * (np.clip(misses, -relaxing, mending) + (memory.drifts or 0)),
            np.array([-cap * ~self._unequal, cap]),
            np.array(memory.multipliers),
        )

    def _advance(self) -> bool:
        """Move the surfaces, halving the move up to five times. Tell whether one was accepted.

        A trial's excess is the merit function's change, less any predicted rise, as a share of the
        objective. It passes below ``JUMPS[0]``. Halving a move at least halves a smooth excess, so
        one that keeps three quarters of the last is a jump, and passes below ``JUMPS[1]``.
        """
        judge, here, memory, momentum = self._judge, self._judge.here, self.memory, MOMENTUM
        # Gradients do not see the jumps, so they set the length. The two slopes are along the last
        # move, at its end and its start. On a parabola, this test means that it went over 1.3 times
        # as far as the minimum. One shortening undoes about four lengthenings.
        if here.slope > -0.3 * memory.slope > 0:
            memory.length, momentum = max(0.7 * memory.length, LENGTHS[0]), 0
        elif here.slope < 0:
            memory.length = min(1.1 * memory.length, LENGTHS[1])
        # A move is too small a trial to drop the islands of a start. A removal does that.
        floating = self.design._vertices.total(self.islands.marked()) > 0
        rises = [np.inf]

        def objection(terms: np.ndarray) -> str:
            rises.append((terms.sum() - max(predicted, 0)) / here.scales[0])
            passes = rises[-1] <= JUMPS[0] or 0.75 * rises[-2] < rises[-1] < JUMPS[1]
            return "" if passes else f"the merit function rises by {rises[-1]:.1%}"

        for halvings in range(6):
            move = self._move(0 if halvings else momentum, 0.5**halvings)
            step = self.design._vertices.largest(abs(move.distances)) / self._scale.h
            predicted = float(move.multipliers @ move.changes)
            moved = self._moved(move.distances, step)
            what = f"a step of {step:.2g} cells"
            if judge.accepts(what, moved, move.multipliers, objection, dropping=not floating):
                self._adjust_pull(move)
                if rises[-1] <= JUMPS[0]:  # A jump says nothing against the length.
                    memory.length = max(memory.length * 0.7**halvings, LENGTHS[0])
                memory.multipliers, memory.slope = move.multipliers[1:].tolist(), predicted
                self.previous, judge.log.step = move.distances, step
                return True
        return False

    def _adjust_pull(self, move: Move) -> None:
        """Learn from an accepted move how hard the constraints must pull.

        A stress norm is so curved that it can worsen at every step that should mend it. The next
        move then aims further by its *drift*: the actual change less the predicted one. So it does
        if a broken constraint should now hold and does not, or it would stay just beyond its limit.
        The cap on the multipliers rises if it was reached, and otherwise falls, to no less than its
        first value of 2. Otherwise changes below a quarter of ``RATE`` are passed over.
        """
        memory, here, violations = self.memory, self._judge.here, self._judge.violations
        values, allowed = self._judge.values(), self._scale.allowed(self._unequal)
        before, aimed, after = map(violations, (here.values, here.values + move.changes, values))
        lags = (after - aimed > RATE / 4) & (after > RATE)
        lags |= (aimed <= allowed) & (np.minimum(before, after) > allowed)
        memory.drifts = (lags * (values - here.values - move.changes)[1:]).tolist()
        capped = abs(move.multipliers[1:]) > 0.99 * memory.cap * here.prices
        worse = after - before > RATE / 4
        helpless = worse | (here.reach[1:] == 0)
        factor = YIELDING[bool(np.any(capped & helpless))] if capped.any() else 1 / YIELDING[0]
        memory.cap = float(np.clip(memory.cap * factor, 2, 1e4))

    def _moved(self, distances: np.ndarray, step: float) -> np.ndarray:
        """Return the level sets after a move.

        A level set is a signed distance, negative inside, so subtracting d moves its surface
        outwards by d. Reinitialising shifts the surface a little too. A move of ``step`` cells
        takes only the share ``step / LONGEST`` of that, so that the design is a continuous function
        of the step.
        """
        design, moved = self.design, self._judge.start - distances
        if self._evolve:
            self._judge.restore()
            speed = fem.Function(design._V)
            for phi, speed.x.array[:] in zip(design.level_sets, distances.T):
                self._evolve(phi, speed, 1.0)
            moved = design._values
        try:
            distances = design._redistanced(moved, self._reinitialise)
        except SolveError:  # Picard iteration can diverge where a phase is about to vanish.
            distances = design._redistanced(moved)
        return moved + min(2 * step, 1) * (distances - moved)

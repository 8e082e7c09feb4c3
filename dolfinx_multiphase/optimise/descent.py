# SPDX-License-Identifier: MIT
r"""The optimiser of a design on one mesh: which trials to make, and which to accept.

The merit function is the Lagrangian plus a small surface tension,
:math:`J + \sum_i \lambda_i C_i + \gamma |\Gamma|`. An iteration either moves the surfaces, which
never changes the topology, or makes one batch of changes to the topology.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dolfinx import fem
from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.levelset.surfaces import Samples
from dolfinx_multiphase.optimise import pruning, topology
from dolfinx_multiphase.optimise.connections import Connections
from dolfinx_multiphase.optimise.design import Evolution, Reinitialisation
from dolfinx_multiphase.optimise.moves import LONGEST, Move
from dolfinx_multiphase.optimise.sensitivities import Sensitivities
from dolfinx_multiphase.problems import Functional, SolveError

#: The share of its size by which a constraint may change in a step. Material that is shed faster
#: leaves members no time to move to where they are needed.
RATE = 0.035

#: That rate falls to the first of these shares of itself while a move still lowers the merit by the
#: second share of the objective. Such a shape is far from adapted, as a lattice of holes is, and
#: thinning its members now would fix a poor topology.
ADAPTING = 0.2, 0.02

#: The share of the previous move that is repeated. Sliding a joint along is a soft mode, and this
#: makes it five times as fast.
MOMENTUM = 0.8

#: Cells that join or leave the active mesh make the merit function jump. A rise of the first of
#: these shares of the objective is always put down to that, and one of up to the second if halving
#: the step does not lessen it. To wait for a way round would stall the whole design.
JUMPS = 0.005, 0.1

#: Holes and removals are tried in turn, this many iterations apart, for the shape to adapt between.
EVERY = 3

#: Convergence is judged over this many iterations, which take in two tries at each kind of change.
WINDOW = 15

#: While exploring, a change of topology may lose this many times what it gains. A round hole costs
#: up to three times what it will once its shape has adapted.
BOLDNESS = 2.0

#: No removal may raise the objective by more than this share. A constraint that is hard
#: to meet has a large multiplier, which would otherwise pay for breaking the design.
RUINOUS = 0.25

#: The number of feasible iterations for which exploring goes on.
EXPLORATION = 20

#: The share of the surface at the least thickness that calls for a finer mesh: if nothing could be
#: removed, and in any case.
CROWDED = 0.3, 0.5

#: The least and the greatest distance for a unit speed, in cells. A member two cells thick
#: oscillates beyond about the greater.
LENGTHS = 0.02, 0.5

#: The merit is taken for settled, and an equality for met, within this share of its size.
TOLERANCE = 1e-3


@dataclass(frozen=True)
class Scale:
    """The lengths and the aims of one stage.

    Attributes:
        h: The size of the cells at the surfaces.
        limits: Each phase's least thickness on this mesh, with the void's last.
        finest: The least thickness on the last mesh.
        rounding: The surface tension; see :class:`Sensitivities`.
        tolerance: The share of the objective by which it must fall in ``WINDOW`` iterations.
        final: Whether this is the last stage. An earlier one only has to find the topology, so it
            may end within a step of its constraints, and waits half as long for progress.
    """

    h: float
    limits: np.ndarray
    finest: float
    rounding: float
    tolerance: float
    final: bool


@dataclass
class Memory:
    """The optimiser's state, as JSON data.

    Attributes:
        multipliers: Each constraint's Lagrange multiplier.
        offsets: What to add to each constraint, for the error that a finer mesh showed.
        exploring: For how many more feasible iterations a change of topology may raise the merit.
        length: The distance for a unit speed, in cells.
        slope: The merit's derivative along the last move, where it began.
        cap: How many times harder than the objective a constraint may pull.
        age: The number of iterations in this stage.
        lowest: The lowest Lagrangian of a nearly feasible design in this stage.
        stale: For how many such iterations that has stood.
        recent: The functionals' last values, back to the last change of topology.
        crowded: Whether members or gaps at their least thickness now hold the design back.
        refused: The place and the age of each change of topology that failed lately.
    """

    multipliers: list[float]
    offsets: list[float]
    exploring: int = 0
    length: float = 0.3
    slope: float = 0.0
    cap: float = 2.0
    age: int = 0
    lowest: float = float("inf")
    stale: int = 0
    recent: list[list[float]] = field(default_factory=list)
    crowded: bool = False
    refused: list[list[float]] = field(default_factory=list)

    def restart(self) -> None:
        """Judge convergence afresh."""
        self.recent, self.lowest, self.stale = [], float("inf"), 0


@dataclass
class Iteration:
    """The length of an accepted step in cells, the number of trials, and what became of them."""

    step: float = 0.0
    trials: int = 0
    notes: list[str] = field(default_factory=list)


class Descent:
    """Improve a design on its mesh. Iterate over it to run it. All is collective.

    Attributes:
        memory: The state to resume from, with ``previous``, the last move.
        status: ``"running"``, ``"converged"``, ``"constraints_unmet"`` or ``"stalled"``.
        islands: The material that nothing holds. No trial adds any.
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
        self._functionals, self._unequal, self._scale = functionals, unequal, scale
        self._evolve, self._reinitialise = evolve, reinitialise
        self.connections = Connections(functionals, design.level_sets)
        self.islands = topology.Islands(design, self.connections)
        self._sensitivities = Sensitivities(design, functionals, scale.limits, scale.h)
        self.status, self.notes = "running", list[str]()
        self.surfaces: list[Samples] = []

    def __iter__(self) -> Iterator[Iteration]:
        memory, design, self.status = self.memory, self.design, "running"
        while True:
            turn, weights = memory.age % (2 * EVERY), np.r_[1, memory.multipliers]
            self._here = self._sensitivities(
                self._values(), weights, self.previous, self._scale.rounding, turn == 0
            )
            self.surfaces = self._here.surfaces
            if self._settled():
                return
            self._start, self._loose = design._values, self.connections.loose()
            # A move is too small a trial to drop the islands of a start. A removal does that.
            self._floating = design._vertices.total(self.islands.marked()) > 0
            self._now = Iteration()
            self.notes, accepted = self._now.notes, False
            try:
                changed = self._insert() if turn == 0 else turn == EVERY and self._remove()
                accepted = changed or self._advance()
            finally:
                if not accepted:
                    design._values = self._start
            if not accepted:
                self.status = "stalled"
                return
            values = self._values()
            memory.age += 1
            memory.recent = [*([] if changed else memory.recent[-WINDOW:]), values.tolist()]
            if np.all(self._violations(values) < RATE):
                memory.exploring, memory.stale = max(memory.exploring - 1, 0), memory.stale + 1
                merit = float(values @ np.r_[1, memory.multipliers])
                if merit < memory.lowest - self._scale.tolerance * self._here.scales[0]:
                    memory.lowest, memory.stale = merit, 0
            # Early on, thin parts are mostly the debris of the first holes.
            share = pruning.crowding(self._here, weights, self._scale.h) if turn == EVERY else 0
            memory.crowded = bool(memory.age > WINDOW and share > CROWDED[changed])
            yield self._now

    def _values(self) -> np.ndarray:
        return np.array([f.value() for f in self._functionals]) + np.r_[0, self.memory.offsets]

    def _violations(self, values: np.ndarray) -> np.ndarray:
        excess = np.where(self._unequal, np.maximum(values[1:], 0), abs(values[1:]))
        return excess / self._here.scales[1:]

    def _settled(self) -> bool:
        """Stop if the Lagrangian has ceased to fall and, if infeasible, the constraints to mend."""
        here, memory = self._here, self.memory
        if memory.recent and np.any(abs(here.values - memory.recent[-1]) > TOLERANCE * here.scales):
            memory.restart()  # The mesh or the problem has changed, so the past says nothing.
        recent, weights = np.array(memory.recent), np.r_[1, memory.multipliers]
        slack = TOLERANCE * ~self._unequal if self._scale.final else RATE / 2
        if np.any(self._violations(here.values) > slack):
            still = len(recent) > WINDOW and np.all(np.ptp(recent, 0) <= TOLERANCE * here.scales)
            self.status = "constraints_unmet" if still and memory.cap > 10 else "running"
        elif memory.stale >= (1 + self._scale.final) * WINDOW and not memory.exploring:
            # Large jumps, or a hole that comes and goes, never let the values stand still.
            if here.values @ weights - memory.lowest < 2 * JUMPS[0] * here.scales[0]:
                self.status = "converged"
            elif memory.stale >= 4 * WINDOW:
                self.status, self.notes = "stalled", ["the objective has risen from its lowest"]
        elif len(recent) > WINDOW:
            # The means of the window's thirds see through small jumps.
            means = [third.mean() for third in np.array_split(recent @ weights, 3)]
            if np.ptp(means) < self._scale.tolerance * here.scales[0]:
                self.status = "converged"
        return self.status != "running"

    def _move(self, momentum: float, fraction: float = 1.0) -> Move:
        """Plan this fraction of the move that mends each constraint, or uses up its slack."""
        here, memory, h = self._here, self.memory, self._scale.h
        sizes, reach, scales = here.sizes[1:], here.reach[1:], here.scales[1:]
        # An inequality aims a little within its limit, so that the jumps leave it satisfied.
        misses = here.values[1:] + self._unequal * TOLERANCE / 2 * scales
        gain = -memory.slope / here.scales[0] if memory.slope else np.inf
        rate = RATE * np.clip(1 - gain / ADAPTING[1], ADAPTING[0], 1)
        # Mending takes at most half of the longest step, and leaves the rest for descent.
        mending = np.minimum(rate * scales, np.where(reach > 0, LONGEST / 2 * reach, np.inf))
        relaxing = np.where(self._unequal, rate * np.maximum(sizes, 4 * reach), mending)
        cap = memory.cap * here.prices
        return here.model.move(
            fraction * memory.length * h,
            momentum,
            fraction * LONGEST * h,
            -fraction * np.clip(misses, -relaxing, mending),
            np.array([-cap * ~self._unequal, cap]),
            np.array(memory.multipliers),
        )

    def _advance(self) -> bool:
        """Move the surfaces, halving the move until the merit does no worse than predicted."""
        here, memory, momentum = self._here, self.memory, MOMENTUM
        # Gradients do not see the jumps, so they set the length: shorter after an overshoot.
        if here.slope > -0.3 * memory.slope > 0:
            memory.length, momentum = max(0.7 * memory.length, LENGTHS[0]), 0
        elif here.slope < 0:
            memory.length = min(1.1 * memory.length, LENGTHS[1])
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
            if self._accepts(what, moved, move.multipliers, objection, dropping=not self._floating):
                # The cap keeps a constraint from tearing the design apart. It yields slowly.
                capped = np.any(abs(move.multipliers[1:]) > 0.99 * memory.cap * here.prices)
                memory.cap = float(np.clip(memory.cap * 1.04 ** (1 if capped else -1), 2, 1e4))
                if rises[-1] <= JUMPS[0]:
                    memory.length = max(memory.length * 0.7**halvings, LENGTHS[0])
                memory.multipliers, memory.slope = move.multipliers[1:].tolist(), predicted
                self.previous, self._now.step = move.distances, step
                return True
        return False

    def _moved(self, distances: np.ndarray, step: float) -> np.ndarray:
        """Return the level sets after a move.

        A short one takes only its share of the error of reinitialising, so that the design is a
        continuous function of the step.
        """
        design, moved = self.design, self._start - distances
        if self._evolve:
            design._values, speed = self._start, fem.Function(design._V)
            for phi, speed.x.array[:] in zip(design.level_sets, distances.T):
                self._evolve(phi, speed, 1.0)
            moved = design._values
        try:
            distances = design._redistanced(moved, self._reinitialise)
        except SolveError:  # Picard iteration can diverge where a phase is about to vanish.
            distances = design._redistanced(moved)
        return moved + min(2 * step, 1) * (distances - moved)

    def _accepts(
        self,
        what: str,
        values: np.ndarray,
        weights: np.ndarray,
        objection: Callable[..., str],
        *,
        dropping: bool = True,
        removing: bool = False,
    ) -> bool:
        """Try some level sets. ``objection`` judges the changes in the merit function's terms."""
        here, design = self._here, self.design
        self._now.trials += 1
        design._values = design._with_kept(self._sensitivities.symmetry.averaged(values))
        if dropping:
            self.islands.drop()  # A floating piece could act on a flow, though nothing holds it.
        if np.any(self.connections.loose() > self._loose):
            reason = "it cuts off a load, a port or a support"
        else:
            try:
                after = self._values()
                tension = here.tension * (self._sensitivities.area() - here.area)
                reason = objection(np.r_[weights * (after - here.values), tension])
                worse = self._violations(after) - self._violations(here.values) > 2 * RATE
                # A thin part that does much harm cannot go a little at a time, and moves will
                # restore an equality. They might not restore a limit on compliance or stress.
                gain = (here.values[0] - after[0]) / here.scales[0]
                if removing and gain > 2 * RATE:
                    worse &= self._unequal
                reason = f"it breaks constraint {np.argmax(worse) + 1}" if worse.any() else reason
            except (SolveError, FloatingPointError) as error:
                reason = f"a solve failed: {str(error).splitlines()[0]}"
        if reason:
            self.notes.append(f"rejected {what}: {reason}")
        return not reason

    def _remove(self) -> bool:
        """Try removing thin members and gaps."""
        weights, symmetry = self._move(0).multipliers, self._sensitivities.symmetry
        thin, h = self._here.model.thin, self._scale.h
        nouns, changed = ("spare member", "idle part", "thin part"), False
        for batches in list(pruning.removals(self.design, thin, weights, h, symmetry)):
            self.design._values = self._start
            if any(self._confirms("removing", *pair, weights) for pair in zip(nouns, batches)):
                self._start, area, changed = self.design._values, self._sensitivities.area(), True
                self._here = replace(self._here, values=self._values(), area=area)
        self.design._values = self._start
        return changed

    def _insert(self) -> bool:
        """Try new holes and inclusions."""
        here, weights = self._here, self._move(0).multipliers
        assert here.densities is not None
        misses, sizes = here.values[1:], np.maximum(here.sizes[1:], np.finfo(float).tiny)
        # An inequality that is not yet active helps to rank places, the more so as it draws near.
        floor = np.where(self._unequal, here.prices / 2 * (sizes / (sizes + abs(misses))), -np.inf)
        # Members will thin by the factor that the constraints have still to go. Walls must be that
        # much thicker than the least thickness now, or the design ends with more than it can hold.
        stretch = np.where(misses > 0, sizes, sizes - misses) / np.where(
            misses > 0, np.maximum(sizes - misses, sizes / 5), np.maximum(sizes, -misses / 4)
        )
        wall = stretch[here.sizes[1:] > 0].max(initial=1) * self._scale.finest
        wall = max(wall, 1.5 * self._scale.limits.max())
        proposals = topology.insertions(
            self.design,
            here.surfaces,
            here.densities * np.r_[1, np.maximum(weights[1:], floor)],
            wall,
            not self.islands.possible,
            self._sensitivities.symmetry,
        )
        return self._confirms("adding", "hole or inclusion", proposals, weights)

    def _confirms(
        self, verb: str, noun: str, proposals: list[topology.Proposal], weights: np.ndarray
    ) -> bool:
        """Try all the proposals at once, then the best third, and so on, in at most four solves."""
        memory, design, symmetry = self.memory, self.design, self._sensitivities.symmetry
        memory.refused = [row for row in memory.refused if memory.age - row[3] < 2 * WINDOW]
        known, near = np.reshape(memory.refused, (-1, 4))[:, :3], 2 * self._scale.limits.max()
        fresh = [p for p in proposals if np.all(np.linalg.norm(known - p.place, axis=1) > near)]

        def objection(terms: np.ndarray) -> str:
            if verb == "removing" and (rise := terms[0] / self._here.scales[0]) > RUINOUS:
                return f"the objective rises by {rise:.0%}"
            if memory.exploring and verb == "adding":
                terms = terms[:-1]  # A hole's rim costs least once the hole has grown.
            gain, loss = -terms[terms < 0].sum(), terms[terms > 0].sum()
            allowed = (BOLDNESS if memory.exploring else 1) * gain - 1e-6 * self._here.scales[0]
            return f"it loses {loss:.2g} and gains {gain:.2g}" * bool(loss >= allowed)

        count = len(fresh)
        for _ in range(4):
            if not fresh:
                break
            what = f"{verb} {count} × {noun}"
            values = topology.painted(design, self._start, fresh[:count], symmetry)
            values = design._redistanced(values)
            if self._accepts(what, values, weights, objection, removing=verb == "removing"):
                self.notes.append(f"accepted {what}")
                memory.slope = 0.0
                return True
            if count == 1:
                memory.refused.append([*fresh.pop(0).place.tolist(), memory.age])
            count = max(count // 3, 1)
        return False

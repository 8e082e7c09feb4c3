# SPDX-License-Identifier: MIT
"""The optimiser of a design on one mesh."""

import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx import fem
from dolfinx_multiphase.forms import dGamma, dx, integrate, shape_gradient
from dolfinx_multiphase.geometry import boundary
from dolfinx_multiphase.optimise.symmetry import Symmetry
from dolfinx_multiphase.levelset import shift
from dolfinx_multiphase.levelset.design import WIDTH, Design
from dolfinx_multiphase.levelset.surfaces import sample_surfaces
from dolfinx_multiphase.optimise.connections import Connections
from dolfinx_multiphase.optimise.densities import Densities
from dolfinx_multiphase.optimise.history import Step
from dolfinx_multiphase.optimise.moves import FLOOR, Linearisation, P, descent_fields
from dolfinx_multiphase.optimise.thickness import thin_pieces
from dolfinx_multiphase.optimise.topology import Proposal, insertions, painted, removals
from dolfinx_multiphase.problems.functional import Functional, Inequality, magnitude
from dolfinx_multiphase.problems.solver import SolveError

RATE = P("RATE", 0.03)
LONGEST = P("LONG", 0.5)
MOMENTUM = P("MOM", 0.8)
JUMP = P("JUMP", 0.005)
EVERY = int(P("EVERY", 3))
WINDOW = int(P("WINDOW", 15))
EXPLORE = int(P("EXPLORE", 30))


@dataclass
class Memory:
    length: float = 0.3
    multipliers: list[float] = field(default_factory=list)
    offsets: list[float] = field(default_factory=list)
    slope: float = 0.0
    cap: float = 2.0
    age: int = 0
    feasible: int = 0
    quiet: int = 0
    explore: bool = True
    refused: list[list[float]] = field(default_factory=list)


class DesignOptimiser:
    def __init__(
        self,
        design: Design,
        objective: Functional,
        constraints: Sequence[Functional | Inequality],
        limits: np.ndarray,
        h: float,
        tolerance: float = 1e-3,
        evolve: Any = None,
        reinitialise: Any = None,
    ) -> None:
        self.design, self._limits, self._h, self.tolerance = design, limits, h, tolerance
        self._unequal = np.array([isinstance(c, Inequality) for c in constraints], bool)
        self._functionals = [objective, *(getattr(c, "functional", c) for c in constraints)]
        self._vertices, self._evolve, self._reinitialise = design._vertices, evolve, reinitialise
        self._connections = Connections(self._functionals, design.level_sets)
        self._densities = Densities(design)
        self._volumes = [1 * dx(design[name]) for name in design._layout.names[:-1]]
        self._symmetry = Symmetry(self._vertices)
        self._symmetry.observe(design._values)
        names = design._layout.names
        self._area = sum(0.5 * dGamma(boundary(design[name])) for name in names) if len(names) > 2 else 1 * dGamma(boundary(design[names[0]]))
        self.rounding = P("MU", 0.4)
        zeros = [0.0] * len(constraints)
        self.memory = Memory(multipliers=zeros, offsets=zeros)
        self.previous = np.zeros_like(design._values)
        self.history: list[Step] = []
        self.status, self.notes = "running", []

    def _evaluate(self) -> np.ndarray:
        return np.array([f.value() for f in self._functionals]) + np.r_[0, self.memory.offsets]

    def _derivative(self, functional: Functional) -> np.ndarray:
        vectors = dict(zip(map(id, functional.level_sets), functional.gradient()))
        zero = np.zeros(len(self._vertices))
        return np.column_stack(
            [vectors[id(phi)].array if id(phi) in vectors else zero for phi in self.design.level_sets]
        )

    def _linearise(self, sample: bool) -> None:
        design, vertices, memory = self.design, self._vertices, self.memory
        self.values = self._evaluate()
        derivatives, densities = [], []
        for functional in self._functionals:
            derivatives.append(self._derivative(functional))
            if sample:
                densities.append(self._densities(functional))
        d = np.stack(derivatives, axis=2)
        for data in [d] + [np.stack(densities, axis=2)] * sample if sample else [d]:
            self._symmetry.observe(vertices.spread(data))
        growth = [
            -np.column_stack([g.array for g in shape_gradient(volume, design.level_sets)])
            for volume in self._volumes
        ]
        growth.append(-sum(growth))
        areas = sum(map(abs, growth)) / 2
        area = vertices.total(areas).sum()
        self._reach = self._h * vertices.total(abs(d)).sum(axis=0)
        sizes = np.array([magnitude(f) for f in self._functionals])
        self._sizes = sizes
        movable = self._reach > 1e-11 * sizes
        d *= movable
        self.scales = np.maximum(sizes, np.r_[self._reach[0], abs(self.values[1:])])
        self.scales[self.scales == 0] = 1
        # The usual size of each functional's sensitivity, per unit of volume.
        usual = np.where(movable, self._reach / self._h / (area or 1), np.where(sizes > 0, sizes, self.scales) / design._volume)
        self._prices = usual[0] / usual[1:]
        self._terms = np.stack(densities, axis=2) if sample else None
        weights = np.r_[1, np.abs(memory.multipliers)]
        scale = abs(d) @ weights + FLOOR * (usual @ weights) * areas
        self._tension = self.rounding * self._h * (usual @ weights)
        curvature = np.column_stack([g.array for g in shape_gradient(self._area, design.level_sets)])
        limit = 4 * vertices.mean(areas) / self._h
        d[..., 0] += self._tension * np.clip(curvature, -limit, limit)
        self._surface = integrate(self._area)
        fields = descent_fields(vertices, design._values, d, scale)
        # Take from the previous move what it would do to the active constraints.
        active = np.r_[False, np.array(memory.multipliers) != 0] & movable
        previous = self.previous
        slopes = vertices.total(np.einsum("nkf,nk->nf", d, previous))
        self._slope = -slopes @ np.r_[1, memory.multipliers]
        if active.any():
            gram = vertices.total(np.einsum("nki,nkj->nij", d[..., active], fields[..., active]))
            norms = np.sqrt(np.diag(gram))
            inverse = np.linalg.pinv(gram / np.outer(norms, norms), 1e-6)
            previous = previous - fields[..., active] @ (inverse @ (slopes[active] / norms) / norms)
        fields = np.concatenate([fields, previous[..., None]], axis=2)
        self._surfaces = sample_surfaces(design)
        thin = [
            thin_pieces(vertices, samples, rate, fields, limit, LONGEST * self._h)
            for samples, rate, limit in zip(self._surfaces, growth, self._limits)
        ]
        self._model = Linearisation(vertices, d, fields, thin, areas)

    def _stretch(self, weights):
        C, m = self.values[1:], np.maximum([magnitude(f) for f in self._functionals[1:]], 1e-300)
        ahead = np.where(C > 0, m / np.maximum(m - C, 1e-300), (m - C) / m)
        return max(min(ahead.max(initial=1), P("STRETCH", 5)), 1)

    def crowding(self):
        weights = np.r_[1, self.memory.multipliers]
        area = sum(t.areas[(t.thickness < t.limit + 0.25 * self._h) & (t.share * ((t.own + t.opposite)[:, :-1] @ weights) < -0.1)].sum() for t in self._model.thin)
        return self.design.mesh.comm.allreduce(area) / (self._surface or 1)

    def violations(self, values: np.ndarray) -> np.ndarray:
        return np.where(self._unequal, np.maximum(values[1:], 0), abs(values[1:])) / self.scales[1:]

    def _move(self, length: float, momentum: float, caution: float = 1.0):
        C, scales = self.values[1:], self.scales[1:]
        C = C + self._unequal * 0.5 * self.tolerance * scales
        pace = RATE * np.where((C < 0) & (self.values[0] > 0) & (self._reach[1:] > 0) & self._unequal, np.maximum(self._sizes[1:], self._reach[1:]), scales)
        mending = np.minimum(pace, P("MEND", 0.25) * np.where(self._reach[1:] > 0, self._reach[1:], np.inf))
        targets = -caution * np.clip(C, -np.where(self._unequal, pace, mending), mending)
        cap = self._cap = self.memory.cap * self._prices
        bounds = np.array([-cap * ~self._unequal, cap])
        guess = np.array(self.memory.multipliers)
        return self._model.move(
            length * self._h, momentum, caution * LONGEST * self._h, targets, bounds, guess
        )

    def _attempt(self, values: np.ndarray, prune: bool = False) -> np.ndarray | str:
        design = self.design
        design._values = design._with_kept(self._symmetry.averaged(values))
        if np.any(self._connections.loose() > self._loose):
            return "it cuts off a load, a port or a support"
        if prune:
            self._prune()
        try:
            return self._evaluate()
        except (SolveError, FloatingPointError) as error:
            return f"a solve failed: {str(error).splitlines()[0]}"

    def _prune(self) -> None:
        design, vertices = self.design, self._vertices
        if "void" not in design._layout.names:
            return
        for cells in self._connections.islands():
            values = design._values
            marked = vertices.marked(vertices.cells[cells])
            marked &= ~design._layout.holds(values, len(design.phases))
            if vertices.total(marked):
                shape = np.where(marked, -1, WIDTH) * vertices.sizes
                values = design._layout.painted(values, [len(design.phases)], shape)
                design._values = design._with_kept(design._redistanced(values))

    def _broken(self, values: np.ndarray, allowance: float) -> str:
        worse = self.violations(values) - self.violations(self.values) > allowance
        return f"it breaks constraint {np.argmax(worse) + 1}" if worse.any() else ""

    def _advance(self, start: np.ndarray) -> tuple[float, int] | None:
        memory, design = self.memory, self.design
        momentum = MOMENTUM
        if memory.slope < 0:
            if self._slope > P("OVER", 0.3) * -memory.slope:
                memory.length, momentum = max(0.7 * memory.length, 0.01), 0
            elif self._slope < 0:
                memory.length = min(1.1 * memory.length, P("TMAX", 0.5))
        for trial in range(6):
            caution = 0.5**trial
            move = self._move(caution * memory.length, momentum * (trial == 0), caution)
            step = self._vertices.largest(abs(move.distances)) / self._h
            moved = start - move.distances
            if self._evolve:
                design._values = start
                speed = fem.Function(design._V)
                for phi, speed.x.array[:] in zip(design.level_sets, move.distances.T):
                    self._evolve(phi, speed, 1.0)
                moved = design._values
            share = min(P("SHARE", 2) * step, 1)
            outcome = self._attempt(moved + share * (design._redistanced(moved, self._reinitialise) - moved))
            if not isinstance(outcome, str):
                predicted = move.multipliers @ move.changes
                rise = (move.multipliers @ (outcome - self.values) + self._tension * (integrate(self._area) - self._surface) - max(predicted, 0)) / self.scales[0]
                outcome = self._broken(outcome, RATE)
                if rise > JUMP * 2**trial:
                    outcome = f"the merit function rises by {rise:.1%}"
            if not outcome:
                memory.length = max(memory.length * 0.7**trial, 0.01)
                memory.multipliers, memory.slope = move.multipliers[1:].tolist(), predicted
                capped = np.any(abs(move.multipliers[1:]) > 0.99 * self._cap)
                memory.cap = min(memory.cap * 1.03, 1e3) if capped else max(memory.cap / 1.03, 2)
                self.previous = move.distances
                return step, trial + 1
            self.notes.append(f"rejected a step of {step:.2g} cells: {outcome}")
        return None

    def _try(self, start: np.ndarray, proposals: list[Proposal], weights: np.ndarray, what: str) -> tuple[bool, int]:
        memory, design = self.memory, self.design
        known = np.reshape([row[:3] for row in memory.refused], (-1, 3))
        near = 2 * self._limits.max()
        proposals = [p for p in proposals if not np.any(np.linalg.norm(known - p.place, axis=1) < near)]
        count, trials = len(proposals), 0
        slack = P("SLACK", 1.0) if memory.explore and memory.feasible < EXPLORE else 0
        while proposals and trials < 4:
            trials += 1
            values = design._redistanced(painted(design, start, proposals[:count], self._symmetry))
            outcome = self._attempt(values, prune=True)
            if not isinstance(outcome, str):
                terms = weights * (outcome - self.values)
                terms = np.r_[terms, self._tension * (integrate(self._area) - self._surface) * (what == 'removals' or not slack)]
                gain, loss = -terms[terms < 0].sum(), terms[terms > 0].sum()
                outcome = self._broken(outcome, 2 * RATE)
                if not loss < (1 + slack) * gain - 1e-6 * self.scales[0]:
                    outcome = f"it loses {loss:.2g} and gains {gain:.2g}"
            if not outcome:
                self.notes.append(f"{what}: {count}")
                return True, trials
            self.notes.append(f"rejected {count} {what}: {outcome}")
            if count == 1:
                memory.refused.append([*proposals.pop(0).place, memory.age])
            count = max(count // 3, 1)
        return False, trials

    def _change_topology(self, start: np.ndarray, insert: bool) -> tuple[bool, int]:
        memory, design = self.memory, self.design
        memory.refused = [row for row in memory.refused if memory.age - row[3] < 2 * WINDOW]
        weights = self._move(memory.length, 0).multipliers
        if not insert:
            trials = 0
            for pressed in (0.45, P("PRESS", 0.1)):
                proposals = removals(design, self._model.thin, weights, self._h, self._symmetry, pressed)
                changed, more = self._try(start, proposals, weights, "removals")
                trials += more
                if changed:
                    break
            return changed, trials
        ranking = np.r_[1, np.where(self._unequal, np.maximum(weights[1:], 0.5 * self._prices * self._sizes[1:] / (self._sizes[1:] + abs(self.values[1:]) + 1e-300)), weights[1:])]
        proposals = insertions(
            design, self._surfaces, self._terms * ranking, self._limits, self._h, P("QUOTA", 0.08), self._stretch(weights) * self.finest,
            not self._connections.supported, self._symmetry
        )
        return self._try(start, proposals, weights, "insertions")

    def _settled(self) -> bool:
        memory = self.memory
        if min(memory.quiet, memory.age) < WINDOW:
            return False
        recent = np.array([[s.objective, *s.constraints] for s in self.history[-WINDOW - 1 :]])
        if np.any(self.violations(self.values) > self.tolerance * np.where(self._unequal, 1e-9, 1)):
            if np.all(np.ptp(recent, axis=0) <= self.tolerance * self.scales):
                self.status = "constraints_unmet"
                return True
            return False
        merit = recent @ np.r_[1, memory.multipliers]
        third = WINDOW // 3
        if merit[:third].mean() - merit[-third:].mean() < self.tolerance * self.scales[0]:
            self.status = "converged"
            return True
        return False

    def __iter__(self) -> Iterator[Step]:
        memory, design = self.memory, self.design
        self.status = "running"
        while True:
            started, self.notes = time.perf_counter(), []
            turn = memory.age % (2 * EVERY)
            self._linearise(sample=turn == 0)
            if self._settled():
                return
            start, self._loose = design._values, self._connections.loose()
            changed, trials, step = False, 0, 0.0
            if turn in (0, EVERY):
                changed, trials = self._change_topology(start, turn == 0)
            if changed:
                memory.quiet, memory.slope = 0, 0.0
            elif found := self._advance(start):
                step, trials = found[0], trials + found[1]
                memory.quiet += 1
            else:
                design._values = start
                self.status = "line_search_failed"
                return
            values = self._evaluate()
            memory.age += 1
            memory.feasible += bool(np.all(self.violations(values) < RATE))
            seconds = design.mesh.comm.allreduce(time.perf_counter() - started, op=MPI.MAX)
            objective, *constraints = (values - np.r_[0, memory.offsets]).tolist()
            record = Step(len(self.history), objective, constraints, {}, step, trials, seconds)
            self.history.append(record)
            yield record

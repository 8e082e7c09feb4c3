# SPDX-License-Identifier: MIT
"""The loop that the optimisers share: line search, stopping and saved state."""

import dataclasses
import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_multiphase.geometry import Region
from dolfinx_multiphase.levelset import GeometricReinitialisation, HilbertianExtension, shift
from dolfinx_multiphase.optimise.design import Design, Evolution, Extension, Reinitialisation
from dolfinx_multiphase.optimise.gradients import Model
from dolfinx_multiphase.optimise.history import Step, show
from dolfinx_multiphase.optimise.search import Search
from dolfinx_multiphase.problems.functional import Functional, Inequality, magnitude
from dolfinx_multiphase.problems.solver import SolveError

logger = logging.getLogger(__name__)

#: A move, and the change in the merit function given the functionals' values after it.
Proposal = tuple[np.ndarray, Callable[[np.ndarray], float]]

_WINDOW = 10


class Optimiser:
    """Minimise a functional by moving its level sets. Iterate over it to run it.

    Iterating yields a :class:`Step` for the starting design and then for each accepted one. All
    settings are relative, so the defaults suit any units and mesh size.

    Args:
        objective: The functional to minimise. Its level sets are the ones that move.
        constraints: Functionals that must be zero, and inequalities such as ``volume <= 0.3``.
        max_iterations: The last iteration, counted from the very first start.
        tolerance: Stop when the objective has stayed within this fraction for ten iterations,
            or has not fallen by it for forty, and each constraint holds to it.
        max_step: The longest step, in local cell diameters.
        max_trials: How many designs a line search may try.
        smoothing: How strongly each step damps ripples and specks of one cell, from 0 to 1.
        fixed: A region in which the level sets keep their zero sets.
        extension: Turns a derivative into a function. The default is a
            :class:`HilbertianExtension`.
        evolve: Called as ``evolve(phi, speed, time)``, such as a :class:`Transport`. The default is
            :func:`shift`.
        reinitialise: Called as ``reinitialise(phi)`` at the start and after each move. The default
            is a :class:`GeometricReinitialisation`.
        report: Further functionals to record, by name.
        progress: Whether rank 0 prints a line for each step.

    Attributes:
        level_sets: The level sets that move.
        history: The steps so far.
        status: ``"running"``, or why it stopped: ``"converged"``, ``"max_iterations"``,
            ``"line_search_failed"``, ``"constraints_unmet"``, or what :meth:`stop` was given.
        message: The same, in a sentence.
    """

    def __init__(
        self,
        objective: Functional,
        constraints: Sequence[Functional | Inequality] = (),
        *,
        max_iterations: int = 1000,
        tolerance: float = 1e-3,
        max_step: float = 1.0,
        max_trials: int = 10,
        smoothing: float = 1.0,
        fixed: Region | None = None,
        extension: Extension | None = None,
        evolve: Evolution | None = None,
        reinitialise: Reinitialisation | None = None,
        report: Mapping[str, Functional] | None = None,
        progress: bool = True,
    ) -> None:
        constraints = list(constraints)
        self._unequal = np.array([False, *(isinstance(c, Inequality) for c in constraints)])
        self._functionals = [
            objective,
            *(c.functional if isinstance(c, Inequality) else c for c in constraints),
        ]
        self._report = dict(report or {})
        if not all(isinstance(f, Functional) for f in (*self._functionals, *self._report.values())):
            raise TypeError(
                "The objective, constraints and reports must be dm.ReducedFunctionals or "
                "arithmetic on them. Write an equality as `volume - 0.3`, not with `==`."
            )
        if not (max_step > 0 and tolerance >= 0 and max_trials >= 1 and max_iterations >= 0):
            raise ValueError(
                "max_step and max_trials must be positive, "
                "and tolerance and max_iterations not negative."
            )
        if taken := set(self._report) & set(Step(0, 0, [0] * len(constraints), {}, 0, 0, 0).row()):
            raise ValueError(
                f"The history already has a column {taken.pop()!r}. Rename the report."
            )
        if not 0 <= smoothing <= 1:
            raise ValueError(f"smoothing must be from 0 to 1, not {smoothing}.")
        self.max_iterations, self.tolerance = max_iterations, tolerance
        self.max_step, self.max_trials, self.progress = max_step, max_trials, progress
        self.level_sets = objective.level_sets
        V = self.level_sets[0].function_space
        self._design = Design(
            self.level_sets,
            fixed,
            smoothing,
            extension or HilbertianExtension(V, fixed=fixed),
            evolve or shift,
            reinitialise or GeometricReinitialisation(V, width=3 + 2 * max_step),
        )
        for functional in self._functionals:
            self._design.check(functional)
        self.history: list[Step] = []
        self.status, self.message = "running", "Not started."
        self._search, self._resumed = Search(), False
        self._memory: dict[str, Any] = {}

    @property
    def converged(self) -> bool:
        """Whether the objective has settled with every constraint met."""
        return self.status == "converged"

    def state(self) -> dict[str, Any]:
        """Return what, besides the level sets, is needed to resume, as plain JSON data."""
        return {
            "optimiser": type(self).__name__,
            "search": dataclasses.asdict(self._search),
            "memory": dict(self._memory),
            "history": [dataclasses.asdict(step) for step in self.history],
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Continue from a :meth:`state`. The level sets must be restored too."""
        if state.get("optimiser") != type(self).__name__:
            raise ValueError(
                f"The state was saved by {state.get('optimiser')}, not {type(self).__name__}."
            )
        history = [Step(**step) for step in state["history"]]
        if history and len(history[-1].constraints) != len(self._functionals) - 1:
            raise ValueError("The state was saved with another number of constraints.")
        self.history, self._memory = history, dict(state["memory"])
        self._search, self._resumed = Search(**state["search"]), True

    def run(self) -> Step:
        """Iterate to the end, and return the last step."""
        for _ in self:
            pass
        return self.history[-1]

    def __iter__(self) -> Iterator[Step]:
        self.status, self.message = "running", "Running."
        self._header = True
        if not self.history:
            started = time.perf_counter()
            self._design.start()
            yield self._record(self._values(), 0.0, 0, started)
        while self.status == "running":
            started = time.perf_counter()
            model = self._model()
            last = self.history[-1]
            moved = abs(model.values - [last.objective, *last.constraints])
            # If the problem or the design was changed between steps, the past says nothing of it.
            if np.any(moved > max(self.tolerance, 1e-6) * model.scales):
                self._search = Search()
                if self._resumed and self._design.comm.rank == 0:
                    logger.warning("The problem has changed since its state was saved.")
            self._resumed = False
            if not self._stop_if_done(model) and (step := self._advance(model, started)):
                yield step
        # Leave every solution at the final design, also after a failed trial or a resume.
        for functional in (*self._functionals, *self._report.values()):
            functional.value()

    def _descent(self, model: Model) -> np.ndarray:
        """Return the direction of steepest descent of the merit function, as a move."""
        raise NotImplementedError

    def _propose(self, model: Model, step: float, caution: float) -> Proposal:
        """Return a move of about this length. Any part not tied to it is scaled by ``caution``."""
        raise NotImplementedError

    def _accepted(self, model: Model, values: np.ndarray) -> None:
        """Update any memory after a step."""

    def _values(self) -> np.ndarray:
        return np.array([functional.value() for functional in self._functionals])

    def _model(self) -> Model:
        values, gradients = self._values(), self._design.gradients(self._functionals)
        sizes = np.array([magnitude(functional) for functional in self._functionals])
        movable = (gradients.reach > 1e-11 * sizes) & (np.diag(gradients.gram) > 0)
        model = Model(values, np.maximum(sizes, gradients.reach), movable, self._unequal, gradients)
        for _ in range(3):
            model = dataclasses.replace(model, gradients=gradients.levelled(self._descent(model)))
        return model

    def _advance(self, model: Model, started: float) -> Step | None:
        """Try ever shorter steps. Whatever else happens, the last accepted design is left."""
        start, accepted, failure = self._design.save(), False, ""
        scale = model.scales[0] or 1
        changes: list[float] = []
        try:
            for trial in range(self.max_trials):
                fraction = self._search.step / 2**trial
                step = fraction * self.max_step
                move, change = self._propose(model, step, min(1, 2 / 2**trial))
                predicted = change(model.values - model.gradients.gram @ move) / scale
                try:
                    self._design.move(start, model.gradients, move, step)
                    values = self._values()
                    changes.append(float(change(values) / scale))
                except (SolveError, FloatingPointError) as error:
                    changes.append(np.inf)
                    failure = f" A trial failed: {error}"
                if accepted := self._search.accepts(fraction, changes, predicted):
                    self._search.advance(fraction, changes, self.tolerance)
                    self._accepted(model, values)
                    return self._record(values, step, len(changes), started)
        finally:
            if not accepted:
                self._design.restore(start)
        self.stop(
            "line_search_failed",
            f"The line search found no better design in {self.max_trials} trials, so the last "
            f"accepted one is restored. Check the gradient with dm.taylor_test.{failure}",
        )
        return None

    def _stop_if_done(self, model: Model) -> bool:
        recent = np.array([[s.objective, *s.constraints] for s in self.history[-_WINDOW - 1 :]])
        tolerances = self.tolerance * model.scales
        settled = (np.ptp(recent, axis=0) <= tolerances) & (self._search.age >= _WINDOW)
        unmet = np.flatnonzero(model.violations(model.values) > tolerances)
        which = ", ".join(f"constraint {i} is {model.values[i]:.3g}" for i in unmet)
        iteration = self.history[-1].iteration
        if (settled[0] or self._search.exhausted) and not len(unmet):
            self.stop("converged", f"Converged after {iteration} iterations.")
        elif settled.all():
            message = f"The design has settled with constraints unmet: {which}. They may conflict."
            self.stop("constraints_unmet", message)
        elif iteration >= self.max_iterations:
            message = f"Stopped at the limit of {self.max_iterations} iterations"
            self.stop("max_iterations", message + (f"; unmet: {which}." if which else "."))
        return self.status != "running"

    def stop(self, status: str, message: str) -> None:
        """End the iteration after the current step, for this reason. Call it on every rank."""
        self.status, self.message = status, message
        if self._design.comm.rank == 0:
            if status in ("line_search_failed", "constraints_unmet"):
                logger.warning(message)
            elif self.progress:
                print(message, flush=True)

    def _record(self, values: np.ndarray, length: float, trials: int, started: float) -> Step:
        reported = {name: functional.value() for name, functional in self._report.items()}
        seconds = self._design.comm.allreduce(time.perf_counter() - started, op=MPI.MAX)
        objective, *constraints = values.tolist()
        step = Step(len(self.history), objective, constraints, reported, length, trials, seconds)
        self.history.append(step)
        if self.progress and self._design.comm.rank == 0:
            show(step, self._header)
        self._header = False
        return step

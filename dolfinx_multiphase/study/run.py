# SPDX-License-Identifier: MIT
"""One run of :func:`minimise`, from its first mesh to its last check.

A stage runs the optimiser of ``optimise/descent.py`` at one cell size along the surfaces, and the
next halves that size (``stages.py``). The last stage's design is solved again on a finer mesh
(``check.py``). Then:

- If the meshes disagree, or the stage did not converge, the run goes on with finer cells: those far
  from the surfaces if they cause most of the error, and otherwise those along the surfaces.
- If they agree but a constraint may not hold, it is shifted by its error, and the stage goes on.
- Otherwise the run ends. So it does after ``RETRIES`` such answers, or at a second stall.
"""

import dataclasses
import gc
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.levelset.layouts import Layout
from dolfinx_multiphase.levelset.locating import interpolated
from dolfinx_multiphase.levelset.refinement import (
    count_cells,
    count_near,
    imbalance,
    mesh_for,
    outgrown,
)
from dolfinx_multiphase.levelset.surfaces import sample_surfaces
from dolfinx_multiphase.optimise.connections import problems_of
from dolfinx_multiphase.optimise.descent import CROWDED, Descent
from dolfinx_multiphase.optimise.history import Step, show
from dolfinx_multiphase.optimise.state import EXPLORATION, Iteration, Memory
from dolfinx_multiphase.parallel import greatest
from dolfinx_multiphase.sigterm import Sigterm
from dolfinx_multiphase.study import starts
from dolfinx_multiphase.study.check import Check, checked, count_pieces
from dolfinx_multiphase.study.folder import Folder, restored, scattered
from dolfinx_multiphase.study.models import Model, instantiate
from dolfinx_multiphase.study.result import Result
from dolfinx_multiphase.study.stages import Plan

logger = logging.getLogger(__name__)

#: How often a check that fails is answered, by correcting the constraints or by a finer stage.
RETRIES = 3


@dataclass(frozen=True)
class Settings:
    """The arguments of :func:`minimise` that the run itself needs."""

    max_iterations: int
    progress: bool
    evolve: Callable | None
    reinitialise: Callable | None


class Run:
    """Optimise on ever finer meshes, until a check on a still finer one agrees. Collective."""

    def __init__(self, model: Model, plan: Plan, settings: Settings, folder: Folder | None) -> None:
        self._model, self._plan, self._settings, self._folder = model, plan, settings, folder
        self.history: list[Step] = []
        self._level, self._final, self._retries = plan.first, False, 0
        self._bulk = 0  # How often the cells far from the surfaces are halved.

    def _say(self, text: str) -> None:
        if self._settings.progress and self._design.mesh.comm.rank == 0:
            print(text, flush=True)

    def _adopt(self, design: Design, memory: Memory | None) -> None:
        """Build the model and the optimiser on a design's mesh."""
        old, self._design = getattr(self, "_instance", None), design
        self._instance = instance = instantiate(self._model, design)
        if old is not None:
            starts.hand_over(old, instance)
        zeros = [0.0] * len(instance.constraints)
        memory = memory or Memory(zeros, zeros, exploring=EXPLORATION)
        if len(memory.multipliers) != len(zeros):
            raise ValueError(
                f"The model has {len(zeros)} constraints, but had {len(memory.multipliers)} before."
            )
        tools = [
            make and make(design._V)
            for make in (self._settings.evolve, self._settings.reinitialise)
        ]
        self._scale = self._plan.scale(self._level, self._final)
        self._descent = Descent(
            design, instance.functionals, instance.unequal, self._scale, memory, *tools
        )
        if starts.cover_loads(design, self._descent.connections) and old is None:
            self._say("Some loaded facets lie on no kept part, so material is kept on them.")
        if starts.reconnect(design, self._descent.connections):
            self._say(
                "A kept part had no path to a support, so the material was grown to join them."
            )
        if old is not None:
            self._descent.islands.drop()  # A new mesh may have pinched something off.
        del old
        gc.collect()  # A mesh and its factorisations are held in cycles, and are large.

    def _remeshed(self, design: Design, level: int, everywhere: bool = False) -> Design:
        design = design.on(mesh_for(design, self._plan.size / 2**level, everywhere, self._bulk))
        design._values = design._with_kept(design._redistanced(design._values))
        return design

    def _open_stage(self, design: Design, memory: Memory | None) -> None:
        """Adopt a design, and say what its stage will take."""
        self._adopt(design, memory)
        self._instance.values()  # The first solve compiles, so a second one is timed.
        started = time.perf_counter()
        for problem in problems_of(self._instance.functionals):
            problem.invalidate()
            problem.solve()
        # A step takes one or two solves, with adjoints and geometry that cost about another.
        seconds = max(3 * (time.perf_counter() - started), 0.05)
        steps = "30 to 100" if self._final and self.history else "40 to 150"
        self._say(
            f"{'Last stage' if self._final else 'Stage'}: {count_cells(design.mesh):,} cells, "
            f"of size {self._scale.h:.3g} at the surfaces; "
            f"least thickness {self._scale.limits.min():.3g}. "
            f"Expect {steps} steps of about {seconds:.2g} s."
        )
        if design.mesh.comm.size > 1:
            active, cut = imbalance(design)
            self._say(
                f"The busiest rank has {active:.2f} times the mean count of active cells, "
                f"and {cut:.2f} times that of cut ones."
            )
        self._header = True

    def begin(self, design: Design, start: dict) -> None:
        """Start from the first stage. ``start`` is drawn on that stage's own mesh."""
        design, started = self._remeshed(design, self._level, everywhere=True), time.perf_counter()
        design._start(start)
        self._open_stage(design, None)
        self._record(Iteration(), started)

    def resume(self, design: Design, saved_layout: Layout | None) -> None:
        """Continue from the folder's checkpoint."""
        assert self._folder and self._folder.saved
        saved, count = self._folder.saved, design._layout.count
        if "history" not in saved.state:
            raise ValueError("The checkpoint has no history: no optimiser wrote it.")
        self.history = [Step(**step) for step in saved.state["history"]]
        if saved.mesh is None:
            # Version 1: take the finest stage that is no finer than the saved vertices.
            vertices = design.mesh.comm.allreduce(len(saved.rows))
            ratio = vertices / design._V.dofmap.index_map.size_global
            self._level = int(
                np.clip(np.round(np.log2(ratio) / self._plan.dim), 0, self._plan.last)
            )
            self._final = self._level == self._plan.last
            design = self._remeshed(design, self._level, everywhere=True)
            values = scattered(design, saved, (saved_layout or design._layout).count)
            values = starts.converted(values, saved_layout, design) if saved_layout else values
            design._values = design._with_kept(design._redistanced(values))
            return self._open_stage(design, None)
        if (cells := saved.state["cells"]) != self._plan.cells:
            raise ValueError(
                f"The checkpoint is for another mesh, of {cells} cells, not {self._plan.cells}."
            )
        design, values = restored(design, saved, 2 * count)
        design._values = values[:, :count]
        self._level, self._final, self._retries, self._bulk = saved.state["stage"]
        self._open_stage(design, Memory(**saved.state["memory"]))
        self._descent.previous = values[:, count:]

    def _record(self, iteration: Iteration, started: float) -> None:
        design = self._design
        objective, *constraints = self._instance.values().tolist()
        reported = {f"volume_{i}": design.fraction(n).value() for i, n in enumerate(design, 1)}
        reported |= {name: f.value() for name, f in design.report.items()}
        reported["cells"] = count_cells(design.mesh)
        seconds = greatest(design.mesh.comm, time.perf_counter() - started)
        step = Step(
            len(self.history),
            objective,
            constraints,
            reported,
            iteration.step,
            iteration.trials,
            seconds,
        )
        self.history.append(step)
        if self._settings.progress and design.mesh.comm.rank == 0:
            show(step, self._header, iteration.notes)
        self._header = False
        self._save()
        if self._folder and step.iteration % self._folder.every == 0:
            self._folder.write_series(design, step.iteration)

    def _save(self) -> None:
        if self._folder:
            state = {
                "cells": self._plan.cells,
                "stage": [self._level, self._final, self._retries, self._bulk],
                "memory": dataclasses.asdict(self._descent.memory),
            }
            values = np.c_[self._design._values, self._descent.previous]
            self._folder.save(self._design, values, state, self.history)

    def _optimise(self, sigterm: Sigterm) -> str:
        """Take the steps of one stage, moving the fine cells along with the surfaces.

        Returns:
            The optimiser's last status, or ``"terminated"``, ``"max_iterations"``, or ``"crowded"``
            if so much is at the least thickness that only a finer stage can improve the design.
        """
        steps = iter(self._descent)
        while True:
            started, old = time.perf_counter(), self._descent
            if sigterm.take(self._design.mesh.comm):
                return "terminated"
            if len(self.history) > self._settings.max_iterations:
                return "max_iterations"
            if old.memory.crowded and (not self._final or self._level < self._plan.last):
                old.memory.crowded = False  # If no finer mesh fits yet, the next try is later.
                return "crowded"
            if old.surfaces and outgrown(self._design, old.surfaces, old.narrow(), self._scale.h):
                self._adopt(self._remeshed(self._design, self._level), old.memory)
                x, steps = self._design._vertices.x, iter(self._descent)
                self._descent.previous = interpolated(old.design._vertices, old.previous, x)
            del old
            if (iteration := next(steps, None)) is None:
                return self._descent.status
            self._record(iteration, started)

    def _refine(self) -> bool:
        """Go on to the next level, unless that would take too many cells."""
        near = count_near(self._design, sample_surfaces(self._design))
        if near * 2**self._plan.dim > self._plan.max_cells:
            return False
        design, memory = self._remeshed(self._design, self._level + 1), self._descent.memory
        if count_cells(design.mesh) > self._plan.max_cells:
            return False
        self._level += 1
        # Beyond the last level the least thickness stays as it was, so no new topology has room.
        exploring = 0 if self._final else EXPLORATION // 2
        self._final = self._level >= self._plan.last
        zeros = [0.0] * len(memory.offsets)
        self._open_stage(design, Memory(memory.multipliers, zeros, exploring))
        return True

    def _refine_bulk(self, check: Check) -> bool:
        """Halve the cells far from the surfaces, if they cause most of the error that was found."""
        if not np.all(np.isfinite(check.fine)):
            return False
        size, sizes = self._plan.size / 2**self._level, self._instance.magnitudes()
        mesh = mesh_for(self._design, size, bulk=self._bulk + 1)
        if count_cells(mesh) > self._plan.max_cells:
            return False
        design = self._design.on(mesh)
        values = instantiate(self._model, design).values()
        left, found = (max(abs(np.subtract(check.fine, v)) / sizes) for v in (values, check.coarse))
        if not left < found / 2:
            return False
        self._bulk += 1
        memory = self._descent.memory
        design._values = design._with_kept(design._redistanced(design._values))
        self._open_stage(design, Memory(memory.multipliers, [0.0] * len(memory.offsets)))
        return True

    def _correct(self, check: Check) -> bool:
        """Shift the constraints by their discretisation errors, if they would not hold without.

        This is Richardson extrapolation: with e = C_fine - C_coarse and an error of first order,
        the exact value is C_coarse + 2 e. An inequality takes that if it is the stricter, and
        anything else takes C_coarse + e.
        """
        memory, unequal = self._descent.memory, self._instance.unequal
        errors = np.subtract(check.fine, check.coarse)[1:]
        left = unequal * np.maximum(errors, 0)
        if not (check.unmet or np.any(unequal & (check.fine[1:] + left > 0))):
            return False
        change = errors + left - memory.offsets
        memory.offsets = (errors + left).tolist()
        # The window of past values is shifted alike, and shortened so that it is no longer full.
        memory.recent = [(row + np.r_[0, change]).tolist() for row in memory.recent[5:]]
        memory.lowest, memory.stale = float("inf"), 0
        self._say("The constraints are corrected for the finer mesh.")
        return True

    def finish(self) -> Result:
        """Run to the end."""
        results: list[Result] = []
        with Sigterm() as sigterm:
            while (status := self._optimise(sigterm)) != "terminated":
                if status != "max_iterations" and not self._final:
                    if self._level >= self._plan.last or not self._refine():
                        self._final = True
                        self._descent.memory.restart()
                        self._descent.memory.exploring = EXPLORATION // 2
                        self._open_stage(self._design, self._descent.memory)
                    continue
                if status == "crowded":
                    # max_cells held this stage back. It may have shed enough surface since.
                    self._refine()
                    continue
                results.append(self._judged(status))
                check, self._retries = results[-1].check, self._retries + 1
                assert check is not None
                stalls = sum(result.status == "stalled" for result in results)
                if status == "max_iterations" or self._retries > RETRIES or stalls > 1:
                    break
                if check.unresolved or status != "converged":
                    self._say(f"Not there yet: {check.unresolved or check.unmet or status}.")
                    if not (self._refine_bulk(check) or self._refine()):
                        break
                elif not self._correct(check):
                    break
            if status == "terminated":
                last = self.history[-1]
                message = f"Terminated, with iteration {last.iteration} saved and not checked."
                result = Result(
                    status,
                    message,
                    last.objective,
                    last.constraints,
                    self._design,
                    None,
                    self.history,
                )
            else:
                result = results[-1] if results[-1].converged else min(results, key=_rank)
                self._retries -= 1
            self._instance.values()
            if self._folder:
                self._save()
                current = result.check is None or result is results[-1]
                self._folder.finish(self._design if current else result.design, self.history)
            sigterm.share_interrupt(self._design.mesh.comm)
        if result.status in ("converged", "max_iterations", "terminated"):
            self._say(result.message)
        elif self._design.mesh.comm.rank == 0:
            logger.warning(result.message)
        return dataclasses.replace(result, model=self._model)

    def _judged(self, status: str) -> Result:
        """Check the current design on a finer mesh, and put the outcome in words."""
        self._say("Checking on a finer mesh.")
        check, iterations = checked(self._model, self._instance), len(self.history) - 1
        faults = "; ".join(filter(None, [check.unmet, check.unresolved]))
        if status == "converged" and faults:
            status = "unresolved" if check.unresolved else "constraints_unmet"
        message = {
            "converged": f"Converged after {iterations} iterations",
            "max_iterations": f"Stopped at the limit of {iterations} iterations",
            "stalled": f"No better design was found ({' '.join(self._descent.notes[-1:])})",
            "unresolved": "The mesh does not resolve the design; raise max_cells or min_thickness",
            "constraints_unmet": "The design has settled with constraints unmet. They may conflict",
        }[status]
        message += f". The objective is {check.objective:.5g} on a finer mesh, "
        message += f"against {check.coarse[0]:.5g}"
        message += f"; {faults}." if faults else "."
        sound = status in ("converged", "max_iterations") and not check.unresolved
        if self._final and self._level < self._plan.last:
            message += f" max_cells held the least thickness at {self._scale.limits.min():.3g}."
        elif sound and self._descent.surfaces and (share := self._descent.crowding()) > CROWDED[0]:
            message += (
                f" The least thickness, {self._scale.limits.min():.3g}, holds {share:.0%} of the "
                "surface, so a smaller min_thickness should give a better design."
            )
        if (pieces := count_pieces(self._design)) > 1:
            message += f" The material is in {pieces} separate pieces."
        # The run may go on, so the result gets level sets of its own.
        design = self._design._moved(self._design.mesh)
        design._values = self._design._values
        return Result(status, message, check.objective, check.fine[1:], design, check, self.history)


def _rank(result: Result) -> tuple:
    """Order results: first those with a value, then the feasible, the converged, the lowest."""
    assert result.check is not None
    return (
        np.isnan(result.objective),
        bool(result.check.unmet),
        not result.converged,
        result.objective,
    )

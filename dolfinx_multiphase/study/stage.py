# SPDX-License-Identifier: MIT
"""One stage of :func:`minimise`: steps on one mesh, until the design is stationary."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.optimise.boundaries import Boundaries
from dolfinx_multiphase.optimise.connections import Connections
from dolfinx_multiphase.optimise.densities import Densities
from dolfinx_multiphase.optimise.descent import Descent, P
from dolfinx_multiphase.optimise.islands import Islands
from dolfinx_multiphase.problems import SolveError
from dolfinx_multiphase.study import starts
from dolfinx_multiphase.study.models import Model, instantiate

#: The residual of a stationary design, in the last stage. The objective's excess is of second
#: order in it. Earlier stages stop at twice this.
STATIONARY = P("TOL", 0.012)

#: A stage ends after this many steps with no new low of its residual or its violation.
PATIENCE = 40

#: The most steps with densities. They only have to choose the topology.
DENSITY_STEPS = int(P("DS", 40))

#: A constraint counts as met to within what this share of the longest move would change it by. An
#: inequality is aimed that far inside its limit.
MARGIN = 2e-3

#: How often a move is halved, if it cuts a load off from its supports or a solve fails.
HALVINGS = 6


@dataclass(frozen=True)
class Tools:
    """What makes a user's own tools for level sets from their space, or None for the defaults."""

    evolve: Callable | None
    reinitialise: Callable | None


class Stage:
    """A model, its variables and the optimiser on one mesh. All is collective.

    Attributes:
        design: The design. While densities are optimised, it is only their start.
        instance: The model, on the design or on its relaxation.
        variables: The densities or the level sets.
        descent: The optimiser.
        offsets: What is added to each constraint, for its error on this mesh.
        covered: Whether material is kept on loaded facets that lie on no kept part.
        lowest: The least sum of the residual and the violations so far.
        stale: The number of steps since that.
    """

    variables: Densities | Boundaries

    def __init__(self, model: Model, design: Design) -> None:
        self._model, self.design, self.instance = model, design, instantiate(model, design)
        self.connections = Connections(self.instance.functionals, design.level_sets)
        self.covered = starts.cover_loads(design, self.connections)
        self.islands = Islands(design, self.connections)
        self.offsets = np.zeros(len(self.instance.constraints))
        self.lowest, self.stale, self.notes = [np.inf] * 2, 0, list[str]()

    def relax(self, thickness: float) -> None:
        """Take densities as the variables."""
        self._use(Densities(self.design, thickness))
        self.instance = instantiate(self._model, self.variables.design, relaxed=True)

    def sharpen(self, limits: np.ndarray, spacing: float, tools: Tools) -> None:
        """Take the level sets as the variables."""
        made = [make and make(self.design._V) for make in (tools.evolve, tools.reinitialise)]
        self._use(Boundaries(self.design, self.instance.functionals, limits, spacing, *made))

    def _use(self, variables: Densities | Boundaries) -> None:
        self.variables, unequal = variables, self.instance.unequal
        self.descent = Descent(self.design._vertices, variables.values.shape[1], unequal)

    @property
    def relaxed(self) -> bool:
        """Whether the variables are densities."""
        return isinstance(self.variables, Densities)

    def state(self) -> tuple[dict, np.ndarray]:
        """Return what is needed to resume: JSON data, and columns of values at the vertices."""
        memory, arrays = self.descent.state()
        memory |= {"offsets": self.offsets.tolist(), "lowest": self.lowest, "stale": self.stale}
        if isinstance(self.variables, Densities):
            memory["exponent"] = self.variables.exponent
        return memory, np.hstack([self.variables.values, *np.moveaxis(arrays, 2, 0)])

    def restore(self, memory: dict, columns: np.ndarray) -> None:
        """Continue from a :meth:`state`."""
        if (count := len(memory["offsets"])) != len(self.offsets):
            raise ValueError(f"The model has {len(self.offsets)} constraints, but had {count} before.")
        if isinstance(self.variables, Densities):
            self.variables.exponent = memory["exponent"]
        self.variables.values, *arrays = np.hsplit(columns, 4)
        self.descent.restore(memory, np.stack(arrays, axis=2))
        self.offsets, self.lowest, self.stale = np.array(memory["offsets"]), memory["lowest"], memory["stale"]

    @property
    def _margins(self) -> np.ndarray:
        return MARGIN * self.variables.longest * self.descent.reach[1:]

    def violations(self) -> np.ndarray:
        """Return by how much each constraint is not met."""
        values = self.instance.values()[1:] + self.offsets
        return np.maximum(np.where(self.instance.unequal, values, abs(values) - self._margins), 0)

    def step(self, final: bool) -> tuple[float, int] | str:
        """Take a step, and return its length in cells and its trials; or else say why not.

        The reasons are ``"converged"``, ``"constraints_unmet"`` and ``"stalled"``.
        """
        variables, descent, self.notes = self.variables, self.descent, []
        if self.relaxed and descent.steps >= DENSITY_STEPS:
            return "stalled"
        constraints = self.instance.values()[1:] + self.offsets
        before = descent.state()
        model = variables.linearise(self.instance.functionals)
        move = descent.move(model, constraints, MARGIN, variables.longest, P("DM", 0.5) if self.relaxed else P("MOM", 0.85))
        violations = self.violations()
        error = descent.residual + np.sum(violations / np.maximum(descent.reach[1:], 1e-300)) / variables.longest
        merits = np.array([error, np.inf if violations.any() else self.instance.values()[0]])
        self.stale = 0 if np.any(merits < self.lowest) else self.stale + 1
        self.lowest = np.minimum(merits, self.lowest).tolist()
        if P("DEBUG", 0):
            self.notes.append(descent.debug + str(getattr(variables, "thin", "")))
        if descent.residual < STATIONARY * (1 if final else P("EARLY", 2)) and not (self.relaxed or violations.any()):
            status = "converged"
        elif self.stale > PATIENCE and not self.relaxed:
            self.notes.append(f"The residual stays at {descent.residual:.1%}.")
            status = "constraints_unmet" if violations.any() else "stalled"
        else:
            start, loose = variables.values, self.connections.loose()
            if isinstance(variables, Densities):
                variables.penalise(descent.multipliers or [])
            for trial in range(HALVINGS + 1):
                variables.advance(move / 2**trial)
                if not (fault := self._fault(loose)):
                    descent.shorten(2.0**-trial)
                    return self.design._vertices.largest(abs(move)) / 2**trial / variables.unit, trial + 1
                self.notes.append(f"A move was rejected: {fault}")
                variables.values = start
            status = "stalled"
        descent.restore(*before)
        return status

    def _fault(self, loose: np.ndarray) -> str:
        """Say why the present design cannot be accepted, if it cannot."""
        if not self.relaxed:
            if np.any(self.connections.loose() > loose):
                return "it cuts kept material off from a support."
            self.islands.drop()
        try:
            self.instance.values()
        except (SolveError, FloatingPointError) as error:
            return str(error)
        return ""

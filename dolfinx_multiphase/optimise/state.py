# SPDX-License-Identifier: MIT
"""What the parts of the optimiser in ``descent.py`` share: its pace, its aims and its memory."""

from dataclasses import dataclass, field

import numpy as np

#: The share of its size by which a constraint may change in a step. Material that is shed faster
#: leaves members no time to move to where they are needed.
RATE = 0.035

#: Cells that join or leave the active mesh make the merit function jump. A rise of the first of
#: these shares of the objective is always put down to that, and one of up to the second if halving
#: the step does not lessen it. To wait for a way round would stall the whole design.
JUMPS = 0.005, 0.1

#: Holes and removals are tried in turn, this many iterations apart, for the shape to adapt between.
EVERY = 3

#: Convergence is judged over this many iterations, which take in two tries at each kind of change.
WINDOW = 15

#: The number of feasible iterations for which exploring goes on.
EXPLORATION = 20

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

    def allowed(self, unequal: np.ndarray) -> np.ndarray:
        """Return the violation of each constraint, over its scale, with which the stage may end."""
        return np.where(self.final, TOLERANCE * ~unequal, RATE / 2)


@dataclass
class Memory:
    """The optimiser's state, as JSON data.

    Attributes:
        multipliers: Each constraint's Lagrange multiplier.
        offsets: What to add to each constraint, for the error that a finer mesh showed.
        exploring: For how many more feasible iterations a change of topology may raise the merit.
        length: The distance for a unit speed, in cells.
        slope: The merit's derivative along the last move, where it began: its predicted change.
        cap: The bound on each multiplier, over the value at which its constraint's term in the
            Lagrangian is as sensitive as the objective.
        age: The number of iterations in this stage.
        lowest: The lowest Lagrangian of a nearly feasible design in this stage.
        stale: For how many such iterations that has stood.
        recent: The functionals' last values, back to the last change of topology.
        crowded: Whether members or gaps at their least thickness now hold the design back.
        refused: The place and the age of each change of topology that failed lately.
        adapted: Whether the shape that the stage began with has had time to adapt.
        drifts: By how much the last move fell short of mending each constraint that lags.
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
    adapted: bool = False
    drifts: list[float] = field(default_factory=list)

    def restart(self) -> None:
        """Judge convergence afresh."""
        self.recent, self.lowest, self.stale = [], float("inf"), 0


@dataclass
class Iteration:
    """The length of an accepted step in cells, the number of trials, and what became of them."""

    step: float = 0.0
    trials: int = 0
    notes: list[str] = field(default_factory=list)

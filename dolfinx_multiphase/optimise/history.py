# SPDX-License-Identifier: MIT
"""The record of an optimisation, and its display."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Step:
    """One accepted design. The level sets and the problems' solutions hold it while it is current.

    Attributes:
        iteration: Its number; the starting design is 0.
        objective: The objective's value.
        constraints: The constraints' values. An inequality holds when its value is not positive.
        reported: The values of the optimiser's ``report``.
        step: The step length that led here, in cell diameters.
        trials: How many designs the line search tried.
        seconds: The wall time of this iteration.
    """

    iteration: int
    objective: float
    constraints: list[float]
    reported: Mapping[str, float]
    step: float
    trials: int
    seconds: float

    def row(self) -> dict[str, float]:
        """Return the step as named columns."""
        constraints = {f"constraint_{i}": c for i, c in enumerate(self.constraints, 1)}
        head = {"iteration": self.iteration, "objective": self.objective}
        tail = {"step": self.step, "trials": self.trials, "seconds": self.seconds}
        return {**head, **self.reported, **constraints, **tail}


def show(step: Step, with_header: bool, notes: Sequence[str] = ()) -> None:
    """Print one line of the progress table, and under it each note on an indented line."""
    row = step.row()
    widths = [max(len(name), 6 if name in ("step", "trials", "seconds") else 11) for name in row]
    if with_header:
        print("  ".join(name.rjust(width) for name, width in zip(row, widths)))
    cells = (f"{value:{w}.{5 if w > 7 else 3}g}" for value, w in zip(row.values(), widths))
    print("  ".join(cells), flush=True)
    show_notes(notes)


def show_notes(notes: Sequence[str]) -> None:
    """Print each note on its own indented line."""
    for note in notes:
        print(f"    {note}", flush=True)

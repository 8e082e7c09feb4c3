# SPDX-License-Identifier: MIT
"""The record of an optimisation, and its display."""

import shutil
import sys
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

#: How many of the latest lines a notebook keeps of each table.
LATEST = 12

#: A terminal gets the header again after this many steps, which is about a screen with the notes.
SCREEN = 20


@dataclass(frozen=True)
class Step:
    """One accepted design. The level sets and the problems' solutions hold it while it is current.

    Its values are the same on all ranks.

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


class _LiveTable:
    """A table in a notebook that changes in place, so that a run does not fill the page."""

    def __init__(self) -> None:
        self._output: Any = None
        self._head: list[str] = []
        self._latest: deque[str] = deque(maxlen=LATEST)

    def add(self, lines: Sequence[str], header: str | None = None) -> None:
        """Add lines. With a header they start a new table, and stay at its top."""
        from IPython.display import display

        if header is not None or self._output is None:
            self._head = [header, *lines] if header else list(lines)
            self._latest.clear()
            self._output = display({"text/plain": "\n".join(self._head)}, raw=True, display_id=True)
        else:
            gap = ["..."] * (len(self._latest) + len(lines) > LATEST)
            self._latest.extend(lines)
            text = "\n".join([*self._head, *gap, *self._latest])
            self._output.update({"text/plain": text}, raw=True)


_live = _LiveTable()


def _in_notebook() -> bool:
    return type(sys.stdout).__module__.startswith("ipykernel")


def _in_terminal() -> bool:
    return getattr(sys.stdout, "isatty", bool)()


def _columns(step: Step, room: float) -> list[tuple[str, str]]:
    """Return the padded heading and cell of each column, less the least telling beyond ``room``."""
    row, short = step.row(), ("step", "trials", "seconds")
    widths = {name: max(len(name), 7 if name in short else 11) for name in row}
    for name in ["trials", "cells", "step", *reversed(list(step.reported))]:
        if sum(widths.values()) + 2 * (len(widths) - 1) > room:
            widths.pop(name, None)
    cells = {
        name: str(value)
        if isinstance(value, Integral)
        else f"{value:.{3 if name in short else 5}g}"
        for name, value in row.items()
    }
    return [(name.rjust(width), cells[name].rjust(width)) for name, width in widths.items()]


def show(step: Step, with_header: bool, notes: Sequence[str] = ()) -> None:
    """Show one line of the progress table, and under it each note on an indented line.

    A log gets every column of every line, in plain text and at once. A terminal gets the columns
    that fit, and the header now and then. A notebook keeps the first lines and the latest.
    """
    terminal = _in_terminal() and not _in_notebook()
    room = shutil.get_terminal_size().columns if terminal else float("inf")
    header, line = ("  ".join(cells) for cells in zip(*_columns(step, room)))
    lines = [line, *_indented(notes)]
    if _in_notebook():
        _live.add(lines, header if with_header else None)
    else:
        again = terminal and step.iteration % SCREEN == 0
        print(*[header] * (with_header or again), *lines, sep="\n", flush=True)


def _indented(notes: Sequence[str]) -> list[str]:
    return [f"    {note}" for note in notes]


def show_notes(notes: Sequence[str]) -> None:
    """Print each note on its own indented line."""
    for line in _indented(notes):
        print(line, flush=True)

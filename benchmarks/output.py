# SPDX-License-Identifier: MIT
"""The share of a run that its default output takes, when the iterations are quick.

The run is that of the 2D conductor under ``dm.record``, on a coarse mesh. Wall times are used,
since writing waits for the disk.
"""

import runpy
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from common import show

import dolfinx_multiphase as dm
from dolfinx_multiphase.io import recording

CONDUCTOR = Path(__file__).parents[1] / "tests/data/released/demo_diffusion.py"
seconds: Counter = Counter()


def timed(name: str, work: Callable) -> Callable:
    """Return a function that does the work, and adds its time to ``seconds[name]``."""

    def run(*arguments: Any) -> Any:
        started = time.perf_counter()
        result = work(*arguments)
        seconds[name] += time.perf_counter() - started
        return result

    return run


def record(optimiser: dm.Optimiser, *arguments: Any, **options: Any) -> Iterator[dm.Step]:
    """Record a run that does not settle, and time it from its second iteration on."""
    optimiser.tolerance, optimiser.progress = 0, False
    for step in recording.record(optimiser, *arguments, **options):
        if step.iteration == 1:
            seconds.clear()
            started = time.perf_counter()
        yield step
    whole, steps = time.perf_counter() - started, [s.seconds for s in optimiser.history[2:]]
    print(f"{len(steps)} iterations of {sum(steps) / len(steps):.3f} s")
    show("Checkpoints and history, over the run", whole - sum(steps) - seconds.total(), whole)
    for name, spent in seconds.items():
        show(f"{name}, over the run", spent, whole)
    show("All output, over the run", whole - sum(steps), whole, "0.1")


dm.record = record
dm.ParaViewWriter.write = timed("The ParaView series", dm.ParaViewWriter.write)
recording._draw = timed("The pictures", recording._draw)
with tempfile.TemporaryDirectory() as folder:
    sys.argv[1:1] = "--resolution=30", "--max-iterations=200", f"--output={folder}"
    runpy.run_path(str(CONDUCTOR))

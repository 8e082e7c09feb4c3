# SPDX-License-Identifier: MIT
"""Take ten steps of `dm.minimise` on a large 3D mesh, and print their time and memory as JSON.

Run it as `mpiexec -n 2 python large.py --cells 3e6`. With `--growth`, and no mpiexec, it runs that
and a tenth of it, and prints the ratios. Memory is each rank's peak, summed over the ranks.
"""

import argparse
import json
import resource
import sys
import time

from mpi4py import MPI

import numpy as np
from common import last_line, show

import dolfinx
import dolfinx_multiphase as dm

WORLD = MPI.COMM_WORLD


class PeakMemory(dm.Functional):
    """The peak so far in GB, as a column of the history."""

    def value(self) -> float:
        """Sum the ranks' peaks. Linux counts in units of 1024 bytes."""
        return WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9


def model(design: dm.Design) -> tuple:
    """The best conductor on 5% of a cube, from a heated square to the opposite face."""
    # Every size takes multigrid, so that the growth is that of one method.
    body = dm.Conduction(design, metal=1, petsc_options=dm.amg_options())
    body.fix(lambda x: np.isclose(x[0], 0))
    body.heat(1, on=dm.box([1, 0.42, 0.42], [2, 0.58, 0.58]))
    design.report["peak_gb"] = PeakMemory()
    return body.compliance(), [design.fraction("metal") <= 0.05]


def rod(x: np.ndarray) -> np.ndarray:
    """The start: a bent rod, which the optimiser has to straighten."""
    return np.hypot(x[1] - 0.5 - 0.15 * np.sin(np.pi * x[0]), x[2] - 0.5) - 0.14


def measure(cells: float) -> dict[str, float]:
    """Optimise on at least this many cells."""
    n, start = int(np.ceil((cells / 6) ** (1 / 3))), time.perf_counter()
    result = dm.minimise(
        model,
        dolfinx.mesh.create_unit_cube(WORLD, n, n, n),
        ["metal"],
        start={"metal": rod},
        keep={"metal": dm.box([0.95, 0.4, 0.4], [1, 0.6, 0.6])},
        min_thickness=1.4 * np.sqrt(3) / n,  # The thinnest that needs no refinement.
        max_iterations=10,
        progress=False,
    )
    steps = result.history[1:]
    return {
        "ranks": WORLD.size,
        "cells": steps[-1].reported["cells"],
        "iterations": len(steps),
        "trials": sum(step.trials for step in steps),
        "seconds_per_iteration": np.mean([step.seconds for step in steps]),
        "peak_gb": steps[-1].reported["peak_gb"],
        "seconds_with_check": time.perf_counter() - start,
        "peak_gb_with_check": PeakMemory().value(),
    }


def growth(cells: float = 3e6) -> None:
    """Compare a run on two ranks with one on a tenth of the cells."""
    command = ["mpiexec", "-n", "2", sys.executable, __file__, "--cells"]
    large, small = (json.loads(last_line(*command, count)) for count in (cells, cells / 10))
    name = f"minimise, {large['cells']:,.0f} / {small['cells']:,.0f} cells"
    for key in ("seconds_per_iteration", "peak_gb", "peak_gb_with_check"):
        show(f"{name}: {key}", large[key], small[key], "<= 12")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=float, default=3e6)
    parser.add_argument("--growth", action="store_true")
    arguments = parser.parse_args()
    if arguments.growth:
        growth(arguments.cells)
    else:
        figures = measure(arguments.cells)
        if WORLD.rank == 0:
            print(json.dumps(figures))

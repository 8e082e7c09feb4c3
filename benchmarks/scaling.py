# SPDX-License-Identifier: MIT
"""The paper's scaling study, on any number of ranks. It prints one line of JSON.

It differentiates the integral of cos x sin y, over the intersection of three regions and over its
boundary, by all three level sets. `--cells` gives strong scaling, and `--cells-per-rank` weak.
"""

import argparse
import ctypes
import json
from pathlib import Path

from mpi4py import MPI

from common import scaling_values
from setting import Setting

import dolfinx_multiphase as dm
import ufl


def megabytes(field: str) -> float:
    """Return one of Linux's memory figures for this process, summed over the ranks."""
    line = next(
        s for s in Path("/proc/self/status").read_text().splitlines() if s.startswith(field)
    )
    return MPI.COMM_WORLD.allreduce(int(line.split()[1]) / 1024)


parser = argparse.ArgumentParser(description=__doc__)
size = parser.add_mutually_exclusive_group()
size.add_argument("--cells", type=float, default=5.7e6)
size.add_argument("--cells-per-rank", type=float)
options, comm = parser.parse_args(), MPI.COMM_WORLD
cells = options.cells_per_rank * comm.size if options.cells_per_rank else options.cells
n = round((cells / 6) ** (1 / 3))
setting = Setting(n, scaling_values)

# Making the mesh takes more memory than it keeps. Return that, and restart the high-water mark.
ctypes.CDLL(None).malloc_trim(0)
Path("/proc/self/clear_refs").write_text("5")
result = {"ranks": comm.size, "cells": 6 * n**3, "resting_mb": megabytes("VmRSS")}

D1, D2, D3 = setting.regions()
omega, f = D1 & D2 & D3, ufl.cos(setting.x[0]) * ufl.sin(setting.x[1])
for name, measure in [("volume", dm.dx(omega)), ("surface", dm.dGamma(dm.boundary(omega)))]:
    J = f * measure(degree=2)
    result[name] = setting.time(lambda J=J: dm.shape_gradient(J, setting.level_sets))
    result[f"{name}_peak_mb"] = megabytes("VmHWM")
result["stock"] = setting.time_stock(f)
if comm.rank == 0:
    print(json.dumps(result))

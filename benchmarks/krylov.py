# SPDX-License-Identifier: MIT
"""Run five iterations of the 3D conductor with multigrid, as `python krylov.py RESOLUTION`.

It prints the Krylov counts of a state and an extension solve, the mean time of an iteration, and
that of a stock Poisson solve on the same mesh with the same solver.
"""

import json
import runpy
import sys
import tempfile
from pathlib import Path

from common import best_time
from iterations import poisson

script = str(Path(__file__).with_name("conductor_3d.py"))
with tempfile.TemporaryDirectory() as folder:
    settings = ["--resolution", sys.argv[1], "--max-iterations", "5", "--output", folder]
    sys.argv = [script, "--iterative", *settings]
    demo = runpy.run_path(script)
demo["state"].solve()  # The last solve was an adjoint's, which starts from the state.
counts = {name: demo[name].solver.getIterationNumber() for name in ("state", "extension")}
seconds = sum(step.seconds for step in demo["optimiser"].history[1:]) / 5
make = poisson(demo["octant"], demo["solver"])
stock = best_time(lambda: make().solve(), lambda _: None, repeats=1)
print(json.dumps({**counts, "seconds": seconds, "stock": stock}))

# SPDX-License-Identifier: MIT
"""Run five iterations of the 3D conductor with multigrid, as `python krylov.py RESOLUTION`.

It prints the Krylov counts of the last state and extension solves, and the mean iteration time.
"""

import json
import runpy
import sys
import tempfile
from pathlib import Path

script = str(Path(__file__).with_name("conductor_3d.py"))
with tempfile.TemporaryDirectory() as folder:
    settings = ["--resolution", sys.argv[1], "--max-iterations", "5", "--output", folder]
    sys.argv = [script, "--iterative", *settings]
    demo = runpy.run_path(script)
counts = {name: demo[name].solver.getIterationNumber() for name in ("state", "extension")}
seconds = sum(step.seconds for step in demo["optimiser"].history[1:]) / 5
print(json.dumps({**counts, "seconds": seconds}))

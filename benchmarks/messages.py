# SPDX-License-Identifier: MIT
"""Count what a rank sends in an iteration, on 2, 4 and 8 ranks with the same cells per rank.

The calls are counted at the level of MPI, by messages.c, and listed by the library that makes them.
A reduction is any collective of a fixed size, barriers and broadcasts included. A gather is one
with an entry for each rank. Each figure is the busiest rank's. Run this without mpiexec.
"""

import argparse
import ctypes
import json
import math
import runpy
import subprocess
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

from common import show

HERE = Path(__file__).parent
KINDS = "reductions", "gathers", "messages"

#: Who makes a shared library's calls, by the start of its name. MUMPS counts as PETSc.
OWNERS = {"MPI.": "ours", "libdolfinx": "DOLFINx", "cpp.": "DOLFINx"}

#: The iterations that are counted, after the first, which also sets things up. Those of minimise
#: take in one try at removing members and one at adding holes.
COUNTED = {"conductor": 3, "cantilever": 6}


def count(problem: str, library: str, folder: str, sites: bool) -> None:
    """Run a problem on these ranks, and print its counts per iteration as JSON."""
    shim = ctypes.CDLL(library, ctypes.RTLD_GLOBAL)  # It must come before MPI's own library.
    from mpi4py import MPI

    import designs

    import dolfinx_multiphase as dm

    comm, counts, lines = MPI.COMM_WORLD, Counter[str](), Counter[str]()

    @ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int, ctypes.c_int, ctypes.c_long)
    def report(path: bytes, kind: int, number: int, size: int) -> None:
        name = Path(path.decode()).name
        owner = next((who for part, who in OWNERS.items() if name.startswith(part)), "PETSc")
        counts.update({f"{owner} {KINDS[kind]}": number, f"{owner} bytes": size})
        if sites and owner == "ours" and KINDS[kind] != "messages":
            frames = [f for f in traceback.extract_stack()[:-1] if "parallel.py" not in f.filename]
            places = [f"{Path(f.filename).stem}.{f.name}" for f in frames[:-4:-1]]
            lines[f"{KINDS[kind]} in {' < '.join(places)}"] += 1

    make_step, last = dm.Step.__init__, 1 + COUNTED[problem]

    def counting(step: dm.Step, iteration: int, *rest: object) -> None:
        make_step(step, iteration, *rest)
        hook = ctypes.cast(report, ctypes.c_void_p).value if 1 <= iteration < last else None
        ctypes.c_void_p.in_dll(shim, "report").value = hook

    dm.Step.__init__ = counting
    if problem == "conductor":
        cells = round(40 * math.sqrt(comm.size / 2))
        sys.argv[1:] = f"--resolution={cells}", f"--max-iterations={last}", f"--output={folder}"
        runpy.run_path(str(HERE.parent / "tests/data/released/demo_diffusion.py"))
    else:
        beam = designs.cantilever(0.4, cells=round(12 * math.sqrt(comm.size / 2)))
        dm.minimise(**beam, max_iterations=last, output=folder, progress=False)
    everyone = comm.gather(counts)
    if comm.rank == 0:
        for line, number in lines.most_common():
            print(f"{number / COUNTED[problem]:7.1f} {line}", file=sys.stderr)
        names = set().union(*everyone)
        print(json.dumps({k: max(c[k] for c in everyone) / COUNTED[problem] for k in names}))


def compare(problems: list[str], ranks: list[int], sites: bool) -> None:
    """Print each problem's table, and how our own counts grow from the last but one size."""
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/messages.so"
        build = ["mpicc", "-O1", "-shared", "-fPIC", str(HERE / "messages.c"), "-o", library]
        subprocess.run(build, check=True)
        for problem in problems:
            print(f"{problem:24}", *(f"{name:>11}" for name in [*KINDS, "bytes"]))
            found = []
            for size in ranks:
                command = ["mpiexec", "-n", str(size), sys.executable, __file__, problem]
                command += ["--within", library, f"{folder}/{problem}{size}", *["--sites"] * sites]
                output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
                found.append(Counter(json.loads(output.splitlines()[-1])))
                for owner in ("ours", "DOLFINx", "PETSc"):
                    row = (f"{found[-1][f'{owner} {name}']:11.1f}" for name in [*KINDS, "bytes"])
                    print(f"{size:3} ranks, {owner:13}", *row, flush=True)
            for name in ("reductions", "bytes") if len(ranks) > 1 else ():
                title = f"Our {name}, {problem}, on {ranks[-1]} ranks over {ranks[-2]}"
                show(title, found[-1][f"ours {name}"], found[-2][f"ours {name}"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(COUNTED), help=" or ".join(COUNTED))
    parser.add_argument("--ranks", type=int, nargs="+", default=[2, 4, 8])
    parser.add_argument("--sites", action="store_true", help="list our collectives by function")
    parser.add_argument("--within", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.within:
        count(options.problems[0], *options.within, options.sites)
    else:
        compare(options.problems, options.ranks, options.sites)

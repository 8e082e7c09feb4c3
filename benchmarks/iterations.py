# SPDX-License-Identifier: MIT
"""Compare an iteration on one mesh with the first release's, and with stock Poisson solves."""

import csv
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import best_time, last_line, show

import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc

ROOT = Path(__file__).resolve().parents[1]

python = partial(last_line, sys.executable)

#: The commit of the first release.
RELEASE = "f2efe09"

#: Runs a script with the package in a given folder. An editable install's finder would come first.
WITH_PACKAGE = """
import importlib.machinery, runpy, sys
_, folder, *sys.argv = sys.argv
sys.path.insert(0, folder)
sys.meta_path.insert(0, importlib.machinery.PathFinder)
from mpi4py import MPI
import dolfinx_multiphase
assert dolfinx_multiphase.__file__.startswith(folder)
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def released() -> Path | None:
    """Build the first release once, and return its folder, or None if Git does not have it."""
    target = ROOT / "build" / "released"
    if not (target / "dolfinx_multiphase").exists():
        with tempfile.TemporaryDirectory() as folder:
            source = Path(folder, "source.tar.gz")
            archive = ["git", "-C", ROOT, "archive", "--prefix=source/", "-o", source, RELEASE]
            try:
                subprocess.run(archive, check=True, capture_output=True)
            except (OSError, subprocess.CalledProcessError):
                return None
            python("-m", "pip", "install", "--no-deps", "--target", target, source)
    return target


def conductor(iterations: int, package: Path | None = None, **environment: str) -> float:
    """Optimise the 2D conductor by HilbertianProjection, and return an iteration's mean time."""
    script = ROOT / "tests" / "data" / "released" / "demo_diffusion.py"
    command = ["-c", WITH_PACKAGE, package, script] if package else [script]
    with tempfile.TemporaryDirectory() as folder:
        python(*command, "--output", folder, "--max-iterations", iterations, **environment)
        rows = list(csv.DictReader(Path(folder, "history.csv").read_text().splitlines()))
    return float(np.mean([float(row["seconds"]) for row in rows[1:]]))


def poisson(domain: mesh.Mesh, options: dict) -> Callable[[], petsc.LinearProblem]:
    """Return a function that makes DOLFINx's own P1 Poisson problem on a whole mesh."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    options = options | {"ksp_error_if_not_converged": True}
    return partial(
        petsc.LinearProblem, a, L, bcs=[bc], petsc_options=options, petsc_options_prefix="stock_"
    )


def iteration() -> None:
    """Compare an iteration of the 2D conductor with its yardsticks, and time compiling."""
    with tempfile.TemporaryDirectory() as cache:
        times = []
        for _ in range(2):
            start = time.perf_counter()
            conductor(1, XDG_CACHE_HOME=cache)
            times.append(time.perf_counter() - start)
    show("2D conductor to iteration 1: cold / warm JIT cache", *times)

    def warm(package: Path | None) -> float:
        conductor(1, package)
        return conductor(30, package)

    package, mean = released(), warm(None)
    if package:
        show(f"2D iteration / that of commit {RELEASE}", mean, warm(package), "<= 0.5")
    else:
        print(f"Git does not have commit {RELEASE} here, so the comparison with it is skipped.")
    square = mesh.create_unit_square(MPI.COMM_WORLD, 100, 100, diagonal=mesh.DiagonalType.crossed)
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    stock = poisson(square, direct)
    # A cut problem's sparsity changes at every step, so the like of it is a first solve.
    first = best_time(lambda: stock().solve(), lambda _: None)
    show("2D iteration / stock Poisson solve", mean, first)
    again = best_time(stock().solve, lambda _: None)
    show("2D iteration / the same, reusing sparsity and analysis", mean, again)


def multigrid() -> None:
    """Time five steps of the 3D conductor with no direct solver, and count Krylov iterations."""
    small, large = (json.loads(python(ROOT / "benchmarks" / "krylov.py", n)) for n in (60, 112))
    show("3D iteration / stock GAMG Poisson, 1.05M cells", large["seconds"], large["stock"], "<= 3")
    show("3D iteration with multigrid: 1.05M / 162,000 cells", large["seconds"], small["seconds"])
    for name in ("state", "extension"):
        show(f"{name} Krylov iterations: 1.05M / 162,000 cells", large[name], small[name], "< 2")

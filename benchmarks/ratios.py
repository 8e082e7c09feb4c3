# SPDX-License-Identifier: MIT
"""Print each speed and memory figure of the manual as a ratio, from one run. See `make bench`."""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import best_time, listing_values, show
from race import race
from setting import Setting

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc

HERE = Path(__file__).parent


def run(*command: object, **environment: str) -> str:
    """Run a command, and return the last line that it prints."""
    arguments, settings = list(map(str, command)), os.environ | environment
    return subprocess.check_output(arguments, env=settings, text=True).splitlines()[-1]


def conductor(*options: object, **environment: str) -> list[dict[str, str]]:
    """Optimise the 2D conductor on one mesh by HilbertianProjection, and return its history."""
    with tempfile.TemporaryDirectory() as folder:
        script = HERE.parent / "tests" / "data" / "released" / "demo_diffusion.py"
        run(sys.executable, script, "--output", folder, *options, **environment)
        return list(csv.DictReader(Path(folder, "history.csv").read_text().splitlines()))


def kernels(peer_python: str) -> None:
    """Compare the integral, the matrix and the gradient with their yardsticks."""
    peer = json.loads(run(peer_python, HERE / "peer.py", 65))
    setting = Setting(65, listing_values)
    D1, D2, D3 = setting.regions()
    dx, x = dm.dx(D1 - D2 - D3, degree=2), setting.x
    u, v = ufl.TrialFunction(setting.V), ufl.TestFunction(setting.V)
    f = ufl.cos(x[0]) * ufl.cos(x[1]) * ufl.cos(x[2])
    J, a = dm.form(f * dx), dm.form((ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * dx)
    if not np.isclose(dm.integrate(J), peer["value"], rtol=1e-6):
        raise RuntimeError("The two packages disagree on the integral.")
    show(
        "integral / ngsxfem", setting.time(lambda: dm.integrate(J), 15), peer["integral"], "<= 0.2"
    )
    fitted = dm.form(f * dx(degree=2, scheme="moment_fitting"))
    seconds = setting.time(lambda: dm.integrate(fitted), 15)
    show("integral by moment fitting / ngsxfem", seconds, peer["integral"])
    seconds = setting.time(lambda: fem.assemble_matrix(a))
    show("matrix with sparsity / ngsxfem", seconds, peer["matrix"], "<= 0.2")
    gauss, dual, exact = (
        setting.time(partial(dm.shape_gradient, form, setting.level_sets, method), 15)
        for form, method in [(J, "dual"), (fitted, "dual"), (fitted, "exact")]
    )
    stock = setting.time_stock(f)
    show("gradient / stock assembly", gauss, stock, "<= 0.2")
    show("gradient by moment fitting / stock assembly", dual, stock)
    show("dual / exact gradient, by moment fitting", dual, exact, "<= 1.5")


def iteration() -> None:
    """Compare an iteration of the 2D conductor with a Poisson solve, and time compiling."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, 100, 100, diagonal=mesh.DiagonalType.crossed)
    V = fem.functionspace(square, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)), V)
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    a, L = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, v * ufl.dx
    stock = partial(
        petsc.LinearProblem, a, L, bcs=[bc], petsc_options=options, petsc_options_prefix="stock_"
    )
    with tempfile.TemporaryDirectory() as cache:
        times = []
        for _ in range(2):
            start = time.perf_counter()
            conductor("--max-iterations", 1, XDG_CACHE_HOME=cache)
            times.append(time.perf_counter() - start)
        rows = conductor("--max-iterations", 30, XDG_CACHE_HOME=cache)
    mean = np.mean([float(row["seconds"]) for row in rows[1:]])
    # A cut problem's sparsity changes at every step, so the like of it is a first solve.
    first = best_time(lambda: stock().solve(), lambda _: None)
    show("2D iteration / stock Poisson solve", mean, first, "<= 4")
    again = best_time(stock().solve, lambda _: None)
    show("2D iteration / the same, reusing sparsity and analysis", mean, again)
    show("2D conductor to iteration 1: cold / warm JIT cache", *times)


def against_simp(peer_python: str) -> None:
    """Compare the time to a finished cantilever, and its true compliance, with SIMP's."""
    for dim in (2, 3):
        for name, figures in race(dim, peer_python).items():
            show(f"{dim}D cantilever, {name} / pyMOTO", *figures)


def scaling() -> None:
    """Measure memory, growth with the mesh, and weak scaling."""

    def study(ranks: int, cells: float) -> dict[str, float]:
        script = HERE / "scaling.py"
        return json.loads(run("mpiexec", "-n", ranks, sys.executable, script, "--cells", cells))

    small, large, doubled = study(1, 5.7e5), study(1, 5.7e6), study(2, 1.14e6)
    shared = study(2, 5.7e6)
    for name in ("volume", "surface"):
        peak = f"{name}_peak_mb"
        show(
            f"{name} gradient: peak / resting MB, 5.7M cells",
            large[peak],
            large["resting_mb"],
            "<= 1.25",
        )
        show(f"{name} gradient: time at 10 times the cells", large[name], small[name], "<= 10")
        extra = [result[peak] - result["resting_mb"] for result in (large, small)]
        show(f"{name} gradient: added MB at 10 times the cells", *extra, "<= 10")
        efficiency = [small[key] / doubled[key] for key in (name, "stock")]
        show(f"{name} gradient: weak efficiency on 2 ranks / stock's", *efficiency, ">= 0.9")
        efficiency = [large[key] / shared[key] / 2 for key in (name, "stock")]
        show(f"{name} gradient: strong efficiency on 2 ranks / stock's", *efficiency)


def multigrid() -> None:
    """Count Krylov iterations in five steps of the 3D conductor, with no direct solver."""
    counts = [json.loads(run(sys.executable, HERE / "krylov.py", n)) for n in (112, 60)]
    show("3D iteration with multigrid: 1.05M / 162,000 cells", *(c["seconds"] for c in counts))
    for name in ("state", "extension"):
        show(f"{name} Krylov iterations: 1.05M / 162,000 cells", *(c[name] for c in counts), "< 2")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer", required=True, help="a Python that has xfem and pymoto")
    parser.add_argument("--only", choices=["kernels", "simp", "iteration", "scaling", "multigrid"])
    arguments = parser.parse_args()
    parts = {
        "kernels": lambda: kernels(arguments.peer),
        "simp": lambda: against_simp(arguments.peer),
        "iteration": iteration,
        "scaling": scaling,
        "multigrid": multigrid,
    }
    for part in [arguments.only] if arguments.only else parts:
        parts[part]()

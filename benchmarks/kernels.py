# SPDX-License-Identifier: MIT
"""Time cutting, integrating, differentiating and compiling, each against its yardstick."""

import argparse
import json
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import last_line, listing_values, scaling_values, show
from setting import Setting

import dolfinx
import dolfinx_multiphase as dm
import ufl
from dolfinx import fem

HERE = Path(__file__).parent


def listing(peer_python: str) -> None:
    """Compare an integral, a matrix and a gradient on the paper's Listing 1 with yardsticks."""
    peer = json.loads(last_line(peer_python, HERE / "peer.py", 65))
    setting = Setting(65, listing_values)
    D1, D2, D3 = setting.regions()
    dx, x = dm.dx(D1 - D2 - D3, degree=2), setting.x
    u, v = ufl.TrialFunction(setting.V), ufl.TestFunction(setting.V)
    f = ufl.cos(x[0]) * ufl.cos(x[1]) * ufl.cos(x[2])
    J, fitted = dm.form([f * dx, f * dx(degree=2, scheme="moment_fitting")])
    for name, form, target in [("Gauss rules", J, "<= 0.3"), ("moment fitting", fitted, "<= 0.2")]:
        if not np.isclose(dm.integrate(form), peer["value"], rtol=1e-6):
            raise RuntimeError(f"The integral by {name} is not ngsxfem's.")
        seconds = setting.time(partial(dm.integrate, form), 15)
        show(f"integral by {name} / ngsxfem", seconds, peer["integral"], target)
    a = dm.form((ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * dx)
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


def dense_gradient() -> None:
    """Time the gradient on the paper's scaling geometry, which cuts a quarter of its cells."""
    setting = Setting(46, scaling_values)
    D1, D2, D3 = setting.regions()
    f = ufl.cos(setting.x[0]) * ufl.sin(setting.x[1])
    stock = setting.time_stock(f, 15)
    for name, scheme, target in [("", "default", "<= 2.5"), (", fitted", "moment_fitting", "")]:
        J = f * dm.dx(D1 & D2 & D3, degree=2, scheme=scheme)
        seconds = setting.time(partial(dm.shape_gradient, J, setting.level_sets), 15)
        show(f"gradient, scaling geometry{name} / stock assembly", seconds, stock, target)


def first_iteration(dim: int) -> float:
    """Return the seconds from the start of a two-phase elastic design to its first iteration."""

    def model(design: dm.Design) -> tuple:
        steel, alloy = (
            dm.Isotropic(young=210e9, poisson=0.3),
            dm.Isotropic(young=7e10, poisson=0.33),
        )
        solid = dm.Elasticity(design, steel=steel, aluminium=alloy)
        solid.fix(lambda x: x[0] < 1e-9)
        solid.load((0, -1e4, 0)[:dim], on=dm.box([1.5, 0.4, 0.4][:dim], [2, 0.6, 0.6][:dim]))
        return solid.compliance(), [design.fraction(name) <= 0.2 for name in design]

    if dim == 2:
        block = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1.5, 1]], [30, 20])
    else:
        block = dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1.5, 1, 1]], [6, 5, 5])
    start = time.perf_counter()
    dm.minimise(model, block, ["steel", "aluminium"], max_iterations=1)
    return time.perf_counter() - start


def compiling() -> None:
    """Compare that time, in a new process each, with an empty JIT cache and with a full one."""
    for dim in (2, 3):
        with tempfile.TemporaryDirectory() as cache:
            command = sys.executable, __file__, "--first-iteration", dim
            cold, warm = (float(last_line(*command, XDG_CACHE_HOME=cache)) for _ in range(2))
        target = f"{cold - warm:.1f} s more, <= 10 s"
        show(f"{dim}D two-phase elasticity, one iteration: cold / warm", cold, warm, target)


def kernels(peer_python: str) -> None:
    """Print all these ratios."""
    listing(peer_python)
    dense_gradient()
    compiling()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    choice = parser.add_mutually_exclusive_group(required=True)
    choice.add_argument("--peer", help="a Python that has xfem")
    choice.add_argument("--first-iteration", type=int, choices=[2, 3], help="time it alone")
    arguments = parser.parse_args()
    if arguments.peer:
        kernels(arguments.peer)
    else:
        print(first_iteration(arguments.first_iteration))

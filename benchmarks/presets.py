# SPDX-License-Identifier: MIT
"""Count the Krylov iterations of the solvers that the ready-made models take on large meshes."""

import argparse
from unittest import mock

from mpi4py import MPI

import numpy as np
from common import show

import dolfinx
import dolfinx_multiphase as dm
from dolfinx_multiphase.problems.options import DIRECT_LIMIT

BALL = dm.ball([0.49, 0.52, 0.47], 0.28)


def inclusion(cube: dolfinx.mesh.Mesh) -> dm.LinearProblem:
    """A sheared cube round a ball that is 1,000 times as stiff."""
    design = dm.Design(cube, ["ball", "rest"], void=False, start={"ball": BALL})
    solid = dm.Elasticity(design, ball=dm.Isotropic(1000, 0.3), rest=dm.Isotropic(1, 0.3))
    solid.fix(lambda x: np.isclose(x[0], 0))
    solid.traction((0, 0, -1), on=lambda x: np.isclose(x[0], 1))
    return solid.problem()


def flow(cube: dolfinx.mesh.Mesh) -> dm.LinearProblem:
    """Stokes flow along a square duct, past a ball."""
    fluid = dm.Stokes(dm.Design(cube, ["ball"], start={"ball": BALL}), void=1)
    fluid.inflow(1, on=lambda x: np.isclose(x[0], 0))
    fluid.opening(lambda x: np.isclose(x[0], 1))
    return fluid.problem()


MODELS = {"Elasticity with a contrast of 1,000": inclusion, "Stokes flow": flow}


def count(name: str, cells: float) -> int:
    """Solve one model on about this many cells, iteratively however few they are."""
    n = round((cells / 6) ** (1 / 3))
    with mock.patch.dict(DIRECT_LIMIT, {3: 0}):
        problem = MODELS[name](dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n))
        problem.solve()
    return problem.solver.getIterationNumber()


def presets(cells: float = 1e6) -> None:
    """Compare each count with that on a tenth of the cells."""
    for name in MODELS:
        counts = [count(name, size) for size in (cells, cells / 10)]
        if MPI.COMM_WORLD.rank == 0:
            show(f"{name}: steps, {cells:.0e} cells / a tenth", *counts, "< 1.5")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=float, default=1e6)
    presets(parser.parse_args().cells)

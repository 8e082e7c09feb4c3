# SPDX-License-Identifier: MIT
"""The cantilevers of designs.py by SIMP in pyMOTO, the peer for both stiffness and time.

This runs in the peer's own environment. It saves the cells' densities, indexed by x, y and z, and
prints its processor time. The settings are the usual ones: a penalty of 3, a density filter of 1.5
cells, and optimality criteria. It uses CHOLMOD in 2D, and geometric multigrid in 3D.
"""

import argparse
import time

import numpy as np
import pymoto


def shares(cells: int, half_width: float) -> np.ndarray:
    """Return each node's share of an even load on the middle of a unit line."""
    covered = np.clip(half_width * cells + 0.5 - abs(np.arange(cells + 1) - cells / 2), 0, 1)
    return covered / covered.sum()


def multigrid(grid: pymoto.VoxelDomain, levels: int = 3) -> pymoto.solvers.CG:
    """Return conjugate gradients with a V-cycle over this many coarser grids."""
    finest = level = pymoto.solvers.GeometricMultigrid(grid, smooth_steps=2)
    for _ in range(levels - 1):
        level.inner_level = pymoto.solvers.GeometricMultigrid(level.sub_domain, smooth_steps=2)
        level = level.inner_level
    return pymoto.solvers.CG(preconditioner=finest, tol=1e-5)


def optimise(dim: int, cells: int, fraction: float) -> np.ndarray:
    """Return the densities of the stiffest cantilever with this many cells to its height."""
    counts = [2 * cells] + [cells] * (dim - 1)
    grid = pymoto.VoxelDomain(*counts)
    across = np.meshgrid(*[np.arange(cells + 1)] * (dim - 1), indexing="ij")
    wall, end = (grid.get_nodenumber(i, *across).ravel() for i in (0, 2 * cells))
    patch = shares(cells, 0.05) if dim == 2 else np.outer(*[shares(cells, 0.1)] * 2)
    load = np.zeros((grid.nnodes, dim))
    load[end, -1] = -patch.ravel()
    held = (dim * wall[:, None] + np.arange(dim)).ravel()

    variables = pymoto.Signal("x", np.full(grid.nel, fraction))
    solver = {"solver": multigrid(grid)} if dim == 3 else {}
    with pymoto.Network() as network:
        density = pymoto.DensityFilter(grid, radius=1.5)(variables)
        young = pymoto.MathExpression("1e-9 + (1 - 1e-9) * inp0^3")(density)
        stiffness = pymoto.AssembleStiffness(grid, bc=held, plane="stress")(young)
        solve = pymoto.LinSolve(symmetric=True, positive_definite=True, **solver)
        work = pymoto.EinSum("i,i->")(solve(stiffness, load.ravel()), load.ravel())
    pymoto.minimize_oc(variables, work, network, maxit=200, tolf=1e-4, move=0.2, verbosity=0)
    return density.state.reshape(counts[::-1]).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, kind in [("dim", int), ("cells", int), ("fraction", float), ("output", str)]:
        parser.add_argument(name, type=kind)
    options, started = parser.parse_args(), time.process_time()
    np.save(options.output, optimise(options.dim, options.cells, options.fraction))
    print(time.process_time() - started)

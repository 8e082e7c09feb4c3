# SPDX-License-Identifier: MIT
"""The time to a finished cantilever, and its true compliance, beside those of SIMP in pyMOTO.

Both designs are judged alike: on a mesh that fits the outline, with stock DOLFINx and P2. SIMP's
outline is the contour of its densities that encloses the volume. Times are processor times on one
rank. Ours has the check in it, and a warm JIT cache.
"""

import subprocess
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import designs
import numpy as np
from scipy import ndimage, optimize

import dolfinx
import dolfinx_multiphase as dm

#: By dimension: SIMP's cells to the height, the volume fraction, and half the load's width.
SETTINGS = {2: (60, 0.4, 0.05), 3: (32, 0.15, 0.1)}


def true_compliance(design: dm.Design) -> float:
    """Return a cantilever's compliance on a fitted mesh."""
    dim = design.mesh.topology.dim
    half = SETTINGS[dim][2]

    def model(design: dm.Design) -> dm.Functional:
        solid = dm.Elasticity(design, solid=dm.Isotropic(young=1, poisson=0.3))
        solid.fix(lambda x: np.isclose(x[0], 0))
        patch = dm.box([2] + [0.5 - half] * (dim - 1), [3] + [0.5 + half] * (dim - 1))
        solid.load(-np.eye(dim)[-1], on=patch)
        return solid.compliance()

    return dm.check_fitted(model, design, size=0.01 if dim == 2 else 0.05).objective


def outline(densities: np.ndarray, fraction: float, keep: dict) -> dm.Design:
    """Return the design within the contour of some densities that has this share of the volume."""
    dim, cells = densities.ndim, densities.shape[1]
    mesh = (
        designs.rectangle(2, cells)
        if dim == 2
        else dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [2, 1, 1]], densities.shape)
    )
    design = dm.Design(mesh, ["solid"], keep=keep)

    def density(x: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(densities, cells * x[:dim] - 0.5, order=1, mode="nearest")

    def excess(level: float) -> float:
        design.level_sets[0].interpolate(lambda x: level - density(x))
        return design.fraction("solid").value() - fraction

    excess(optimize.brentq(excess, 0.1, 0.9, xtol=1e-5))
    return design


def race(dim: int, peer_python: str) -> dict[str, tuple[float, float]]:
    """Return our figures and the peer's."""
    cells, fraction, _ = SETTINGS[dim]
    problem = designs.cantilever(fraction) if dim == 2 else designs.cantilever_3d()
    with tempfile.TemporaryDirectory() as folder:
        script, saved = Path(__file__).with_name("simp.py"), Path(folder, "densities.npy")
        command = [peer_python, "-W", "ignore", script, dim, cells, fraction, saved]
        theirs = float(subprocess.check_output(list(map(str, command)), text=True).split()[-1])
        simp = outline(np.load(saved), fraction, problem["keep"])
    dm.minimise(**problem, max_iterations=1, max_cells=1, progress=False)
    started = time.process_time()
    result = dm.minimise(**problem, progress=False)
    ours = time.process_time() - started
    if not result.converged:
        raise RuntimeError(result.message)
    return {
        "seconds": (ours, theirs),
        "true compliance": (true_compliance(result.design), true_compliance(simp)),
    }

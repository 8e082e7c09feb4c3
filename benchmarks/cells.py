# SPDX-License-Identifier: MIT
"""Periodic cells with known bounds. Designs are returned as in designs.py.

The solid has E = 1 and nu = 0.3, in plane stress.
"""

import designs
import numpy as np

import dolfinx_multiphase as dm
from dolfinx_multiphase.physics.homogenisation import Homogenised

#: The Hashin-Shtrikman bound on the plane bulk modulus with 50% void.
BULK_BOUND = 0.185185


def stiffness(design: dm.Design, degree: int) -> Homogenised:
    """Return the effective stiffness of the phase "solid"."""
    return Homogenised(dm.Elasticity(design, solid=dm.Isotropic(1, 0.3), degree=degree))


def bulk(cells: int = 25) -> designs.Problem:
    """The cell with 50% void whose bulk modulus is greatest. The objective is minus that."""

    def model(design: dm.Design, degree: int = 1) -> tuple:
        C = stiffness(design, degree)
        return -(C[0, 0] + 2 * C[0, 1] + C[1, 1]) / 4, [design.fraction("solid") <= 0.5]

    mesh = designs.rectangle(1, cells)
    return {"model": model, "mesh": mesh, "phases": ["solid"], "periodic": True}


def auxetic(stiff: float = 0.06, cells: int = 25) -> designs.Problem:
    """The cell of 40% solid with the least Poisson's ratio, and a share of its axial stiffness."""

    def model(design: dm.Design, degree: int = 1) -> tuple:
        C, least = stiffness(design, degree), stiff / (1 - 0.3**2)
        ratio = 2 * C[0, 1] / (C[0, 0] + C[1, 1])
        return ratio, [design.fraction("solid") <= 0.4, C[0, 0] >= least, C[1, 1] >= least]

    return bulk(cells) | {"model": model, "symmetric": "xy"}


def poisson(result: dm.Result) -> tuple[str, float, float]:
    """Measure the larger of the two Poisson's ratios, by P2 on the mesh of the check."""
    assert result.check is not None
    S = np.linalg.inv(stiffness(result.check.design, 2).value())
    return "Poisson's ratio", max(-S[0, 1] / S[0, 0], -S[0, 1] / S[1, 1]), -0.5


def excess(result: dm.Result) -> tuple[str, float, float]:
    """Measure how far the bulk modulus lies above its bound, by P2 on the mesh of the check."""
    assert result.check is not None
    modulus = stiffness(result.check.design, 2).value()[:2, :2].mean()
    return "excess over the bound", modulus / BULK_BOUND - 1, 0.005

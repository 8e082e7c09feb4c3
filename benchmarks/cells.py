# SPDX-License-Identifier: MIT
"""Periodic cells with known bounds. Designs are returned as in designs.py.

The solid has E = 1 and nu = 0.3, in plane stress.
"""

import designs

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


def auxetic(cells: int = 25) -> designs.Problem:
    """The cell of 40% solid with the least Poisson's ratio, and 2% of its axial stiffnesses."""

    def model(design: dm.Design, degree: int = 1) -> tuple:
        C, least = stiffness(design, degree), 0.02 / (1 - 0.3**2)
        return C[0, 1], [design.fraction("solid") <= 0.4, C[0, 0] - C[1, 1], C[0, 0] >= least]

    mesh = designs.rectangle(1, cells)
    return {"model": model, "mesh": mesh, "phases": ["solid"], "periodic": True}

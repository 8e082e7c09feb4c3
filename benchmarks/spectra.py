# SPDX-License-Identifier: MIT
"""Eigenvalue problems with known answers. Designs are returned as in designs.py."""

import designs

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem

#: The least first and second Dirichlet eigenvalue times the area: those of one disc (Faber and
#: Krahn), and of two equal discs (Krahn and Szego).
DRUMS = 18.168415, 36.336829


def drum(k: int, cells: int = 25) -> designs.Problem:
    """The membrane of area 0.2 whose k-th eigenvalue, counted from 0, is least."""

    def model(design: dm.Design, degree: int = 1) -> tuple:
        skin, mesh = design["skin"], design.mesh
        V = fem.functionspace(mesh, ("Lagrange", degree))
        u, v, rim = ufl.TrialFunction(V), ufl.TestFunction(V), dm.boundary(skin)
        a = ufl.dot(ufl.grad(u), ufl.grad(v)) * dm.dx(skin)
        a += dm.ghost_penalty(u, v, skin, 0.1, degree)
        for n, ds in [(dm.normal(rim), dm.dGamma(rim)), (ufl.FacetNormal(mesh), dm.ds(skin))]:
            fluxes = ufl.dot(ufl.grad(u) * v + u * ufl.grad(v), n)
            a += (20 * degree**2 / ufl.CellDiameter(mesh) * u * v - fluxes) * ds
        modes = dm.EigenProblem(a, u * v * dm.dx(skin), count=k + 1)
        value = modes.eigenvalue(k, design.level_sets)
        return value * design.fraction("skin"), [design.fraction("skin") - 0.2]

    start = {"skin": dm.box([0.1, 0.375], [0.9, 0.625])}
    return {"model": model, "mesh": designs.rectangle(1, cells), "phases": ["skin"], "start": start}

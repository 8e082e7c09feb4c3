# SPDX-License-Identifier: MIT
"""Time ngsxfem on the Listing 1 geometry. Run as `python peer.py CELLS_PER_SIDE`, beside xfem.

Cells are preselected by their vertex signs in NumPy, and the matrix is restricted to them. On this
geometry that is three times quicker for the integral, and 1.5 times for the matrix, than ngsxfem's
own marking.
"""

import itertools
import json
import sys

import netgen.meshing
import ngsolve
import numpy as np
import xfem
from common import best_time, listing_values

ngsolve.SetNumThreads(1)
n = int(sys.argv[1])
points = np.indices((n + 1,) * 3).reshape(3, -1) / n
numbers = np.arange((n + 1) ** 3, dtype=np.int32).reshape((n + 1,) * 3)
# Each cube has one tetrahedron for each order in which a path can take the three axes.
steps = [np.cumsum([0, *order]) for order in itertools.permutations(np.array(numbers.strides) // 4)]
cells = np.add.outer(numbers[:n, :n, :n].ravel(), steps).reshape(-1, 4).astype(np.int32)
columns = cells.T.astype(np.intp, order="C")

source = netgen.meshing.Mesh(dim=3)
source.AddPoints(points.T.copy())
source.AddElements(dim=3, index=source.AddRegion("cube", dim=3), data=cells, base=0)
mesh = ngsolve.Mesh(source)
space = ngsolve.H1(mesh, order=1)
values, level_sets = listing_values(points), tuple(ngsolve.GridFunction(space) for _ in range(3))
integrand = (ngsolve.cos(ngsolve.x) * ngsolve.cos(ngsolve.y) * ngsolve.cos(ngsolve.z)).Compile()


def load(shift: float) -> None:
    """Give the level sets new values."""
    for phi, row in zip(level_sets, values):
        phi.vec.FV().NumPy()[:] = row + shift


def candidates() -> tuple:
    """Return the cells in which each level set has the wanted sign somewhere, and their measure."""
    a, b, c = (phi.vec.FV().NumPy() for phi in level_sets)
    wanted = (a < 0) * np.uint8(1) + (b > 0) * np.uint8(2) + (c > 0) * np.uint8(4)
    marked = ngsolve.BitArray(mesh.ne)
    marked.Clear()
    mark = marked.Set
    for cell in np.flatnonzero(np.bitwise_or.reduce(wanted.take(columns)) == 7).tolist():
        mark(cell)
    signs = xfem.NEG, xfem.POS, xfem.POS
    return marked, xfem.dCut(level_sets, signs, order=2, definedonelements=marked)


def integral() -> float:
    """Integrate the product of cosines."""
    return xfem.Integrate(integrand * candidates()[1], mesh)


def matrix() -> None:
    """Assemble the stiffness plus mass matrix."""
    marked, measure = candidates()
    restricted = xfem.Restrict(space, marked)
    u, v = restricted.TnT()
    form = xfem.RestrictedBilinearForm(restricted, element_restriction=marked, check_unused=False)
    form += (ngsolve.grad(u) * ngsolve.grad(v) + u * v) * measure
    form.Assemble()


times = {"integral": best_time(integral, load), "matrix": best_time(matrix, load, 3)}
print(json.dumps({**times, "value": integral()}))

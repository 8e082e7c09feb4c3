# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # A Poisson problem on a cut mesh
#
# We solve $-\Delta u = f$ on a disc with a bite out of it, on a square mesh that ignores both. The
# boundary condition $u = g$ is imposed by Nitsche's method, and a ghost penalty keeps the matrix
# well conditioned however small the cuts are:
#
# $$(\nabla u, \nabla v)_\Omega - (\partial_n u, v)_\Gamma - (u - g, \partial_n v)_\Gamma
# + \frac{20}{h} (u - g, v)_\Gamma + \text{ghost penalty} = (f, v)_\Omega.$$

# +
from mpi4py import MPI

import numpy as np

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem, mesh

# -

# A region is where a level set is negative, and regions combine as sets do. Their measures go
# into ordinary UFL. We take $f$ and $g$ from a known solution, to measure the error.


# +
def solve(cells):
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    disc = dm.Region(dm.level_set(square, dm.ball([0.5, 0.5], 0.4)))
    bite = dm.Region(dm.level_set(square, dm.ball([0.8, 0.7], 0.2)))
    omega = disc - bite
    gamma = dm.boundary(omega)
    dx, dG, n = dm.dx(omega, degree=4), dm.dGamma(gamma, degree=4), dm.normal(gamma)

    x, h = ufl.SpatialCoordinate(square), ufl.CellDiameter(square)
    g = ufl.sin(3 * x[0]) * ufl.cos(2 * x[1])
    f = -ufl.div(ufl.grad(g))

    V = fem.functionspace(square, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    nitsche = 20 / h * v - ufl.dot(ufl.grad(v), n)
    a = ufl.dot(ufl.grad(u), ufl.grad(v)) * dx + (u * nitsche - ufl.dot(ufl.grad(u), n) * v) * dG
    a += dm.ghost_penalty(u, v, omega)
    uh = dm.LinearProblem(a, f * v * dx + g * nitsche * dG).solve()
    return omega, uh, np.sqrt(dm.integrate((uh - g) ** 2 * dx))


# -

# The error falls fourfold each time that the cells are halved, as on a fitted mesh.

# +
errors = []
for cells in (16, 32, 64):
    omega, uh, error = solve(cells)
    errors.append(error)
    if MPI.COMM_WORLD.rank == 0:
        print(f"{cells:3} cells a side: L2 error {error:.2e}")
assert np.log2(errors[-2] / errors[-1]) > 1.9
# -

# Pictures show the true cut geometry. For ParaView, use
# `dm.ParaViewWriter("poisson.pvd", omega, {"u": uh}).write(0)`.

dm.plot_design({"omega": omega})

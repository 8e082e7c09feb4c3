# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # A first optimisation
#
# A plate of one material is clamped on the left, and pulled down at the middle of its right edge.
# We look for the stiffest shape that keeps at most 40% of it.

# +
from mpi4py import MPI

import numpy as np

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem, mesh

options = dm.parse_options("bracket", resolution=30)
cells = options.resolution
plate = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [1.5, 1]], [3 * cells // 2, cells], diagonal=mesh.DiagonalType.crossed
)
# -

# ## The design
#
# Boundaries move and merge, but new holes do not appear, so we start with many. The load acts on a
# pad, whose level set we keep from the optimiser so that it stays put.

phi = dm.level_set(plate, dm.hole_lattice([0, 0], [1.5, 1], (5, 4), 0.07))
pad = dm.Region(dm.level_set(plate, dm.ball([1.5, 0.5], 0.08)))
body = dm.Region(phi) | pad
dx = dm.dx(body)
dm.plot_design({"start": body})

# ## The physics
#
# This is plane-strain elasticity, with two additions. The ghost penalty steadies cells that hold
# only a sliver, and weak springs hold any piece that breaks loose.

# +
V = fem.functionspace(plate, ("Lagrange", 1, (2,)))
clamp = mesh.locate_entities_boundary(plate, 1, lambda x: np.isclose(x[0], 0))
bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, clamp), V)
springs = 1e-4 * dm.isolated_volumes(body, facets=clamp)

u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
stress = 0.6 * ufl.div(u) * ufl.Identity(2) + 0.8 * ufl.sym(ufl.grad(u))
a = (ufl.inner(stress, ufl.grad(v)) + springs * ufl.dot(u, v)) * dx + dm.ghost_penalty(
    u, v, body, 0.01
)
L = dm.patch_load(ufl.as_vector([0, -1]), [v], [body], pad)

uh = fem.Function(V)
state = dm.LinearProblem(a, L, u=uh, bcs=[bc])
# -

# ## The objective and its gradient
#
# The compliance is the work of the load. A Taylor test of order 2 shows that its gradient, which
# we did not have to derive, is right.

compliance = dm.ReducedFunctional(ufl.action(L, uh), [phi], problems=[state])
volume = dm.ReducedFunctional(1 * dx, [phi]) / 1.5
assert dm.taylor_test(compliance).order > 1.9

# ## The optimisation

optimiser = dm.HilbertianProjection(
    compliance, [volume <= 0.4], report={"volume_1": volume}, max_iterations=options.max_iterations
)
for _ in dm.record(
    optimiser,
    options.output,
    phases={"body": body},
    fields={"body": {"displacement": uh}},
    resume=options.resume,
    overwrite=options.overwrite,
):
    pass

dm.plot_design({"result": body})

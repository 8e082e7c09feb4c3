# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # A two-phase heat conductor
#
# Heat enters the unit square through the middle of each side, and leaves at its centre. Phase 1
# conducts five times better along x, and phase 2 along y. Each may fill 5% of the square. We seek
# the layout of least thermal compliance,
#
# $$J = \sum_i (A_i \nabla u_i, \nabla u_i)_{\Omega_i},$$
#
# where $-\nabla \cdot A_i \nabla u_i = 0$ in $\Omega_i$, and temperature and flux are continuous
# between the phases. The problem is from Wegert, Berggren and Challis, *Shape calculus and
# automatic differentiation for multi-phase level-set topology optimisation with unfitted finite
# elements*.

# +
from mpi4py import MPI

import numpy as np

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem, mesh

options = dm.parse_options(
    "diffusion",
    resolution=100,
    obstacles=(False, "block the straight paths with four square voids"),
    scale=(1.0, "multiply lengths and loads by this, as a change of units would"),
)
size, flux, cells = options.scale, options.scale, options.resolution
h, target = 1 / cells, 0.1 if options.obstacles else 0.05

square = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [size, size]], [cells, cells], diagonal=mesh.DiagonalType.crossed
)
V = fem.functionspace(square, ("Lagrange", 1))
# -

# ## Geometry
#
# One level set separates material from void, and the other tells the phases apart. Level sets
# that the optimiser is not given stay fixed: here a disc round the sink, the pads that carry the
# load, and any obstacles.


# +
def level_set(shape):
    """Interpolate a shape that is drawn on the unit square."""
    return dm.level_set(V, lambda x: size * shape(x[:2] / size))


def lattice(x):
    return abs(np.sin(6 * np.pi * x[0]) * np.sin(6 * np.pi * x[1]))


def obstacles(x):
    across, along = np.sort(abs(x - 0.5), axis=0)
    return np.maximum(across, abs(along - 0.25)) - (0.1 - h / 2)


phi1, phi2 = level_set(lambda x: lattice(x) - 0.9), level_set(lambda x: lattice(x) - 0.4)
D1, D2 = dm.Region(phi1), dm.Region(phi2)

disc = dm.Region(level_set(lambda x: np.hypot(*(x - 0.5)) - (0.025 + h / 2)))
middle = dm.Region(level_set(lambda x: abs(x - 0.5).min(axis=0) - 0.05))
rim = dm.Region(level_set(lambda x: 0.485 - abs(x - 0.5).max(axis=0)))
pads = middle & rim
material = (D1 - dm.Region(level_set(obstacles)) if options.obstacles else D1) | pads

omega1, omega2 = (material - D2) - disc, (material & D2) | disc
gamma = dm.interface(omega1, omega2)
dx1, dx2, n = dm.dx(omega1), dm.dx(omega2), dm.normal(gamma)
# -

# ## The state equation
#
# Each phase has its own temperature on the background mesh. Nitsche's method joins the two, and a
# ghost penalty stabilises small cuts. Material that is cut off from the sink leaks a little heat,
# which keeps the matrix regular. That leak counts in $J$, so that letting go of a load never pays.

# +
W = ufl.MixedFunctionSpace(V, V)
u, v = ufl.TrialFunctions(W), ufl.TestFunctions(W)
A1, A2 = ufl.diag(ufl.as_vector([5, 1])), ufl.diag(ufl.as_vector([1, 5]))
q = [lambda w: A1 * ufl.grad(w), lambda w: A2 * ufl.grad(w)]

sink = mesh.locate_entities(square, 0, lambda x: np.hypot(*(x[:2] / size - 0.5)) < 0.025 + 1e-9)
square.topology.create_connectivity(0, 2)
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 0, sink), V)
leak = dm.isolated_volumes(omega1 | omega2, vertices=sink) / fem.Constant(square, size**2)


def energy(u, v):
    terms = [ufl.dot(q[i](u[i]), ufl.grad(v[i])) + leak * u[i] * v[i] for i in range(2)]
    return terms[0] * dx1 + terms[1] * dx2


def load(v):
    return dm.patch_load(fem.Constant(square, flux), v, [omega1, omega2], pads)


conductivities = ufl.dot(n, A1 * n), ufl.dot(n, A2 * n)
a = energy(u, v) + dm.nitsche_coupling(u, v, q, gamma, penalty=500, stiffness=conductivities)
a += dm.ghost_penalty(u[0], v[0], omega1, 0.5) + dm.ghost_penalty(u[1], v[1], omega2, 0.5)

uh = [fem.Function(V), fem.Function(V)]
state = dm.LinearProblem(a, load(v), u=uh, bcs=[bc], petsc_options={"pc_type": "cholesky"})
# -

# ## Optimisation
#
# The adjoint equation and the shape derivatives follow from the forms above.

# +
J = dm.ReducedFunctional(energy(uh, uh), [phi1, phi2], problems=[state])
volume1, volume2 = (dm.ReducedFunctional(1 * dx, [phi1, phi2]) / size**2 for dx in (dx1, dx2))
total_load = dm.ReducedFunctional(load([1, 1]), [phi1, phi2])

optimiser = dm.HilbertianProjection(
    J,
    constraints=[volume1 - target, volume2 - target],
    report={"volume_1": volume1, "volume_2": volume2, "load": total_load},
    # The voids between the obstacles open only after a long, nearly level stretch.
    tolerance=3e-4 if options.obstacles else 1e-3,
    max_iterations=options.max_iterations,
)
for step in dm.record(
    optimiser,
    options.output,
    phases={"phase_1": omega1, "phase_2": omega2},
    fields={"phase_1": {"temperature": uh[0]}, "phase_2": {"temperature": uh[1]}},
    resume=options.resume,
    overwrite=options.overwrite,
):
    assert np.isclose(step.reported["load"], optimiser.history[0].reported["load"], rtol=1e-9)
# -

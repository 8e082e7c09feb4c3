# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # A cantilever of two materials in 3D
#
# A 2 x 1 x 1 block is clamped at x = 0, and pulled down at the middle of its far face. A stiff
# phase (E = 1) and a soft one (E = 0.5) may each fill 10% of it. We minimise the compliance on the
# half y > 0, which slides on the plane of symmetry, and export both phases for printing.

# +
from mpi4py import MPI

import numpy as np

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem, mesh

options = dm.parse_options(
    "cantilever_3d", resolution=20, iterative=(False, "use multigrid and no direct solver")
)
cells = options.resolution
half = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [2, 0.5, 1]], [2 * cells, cells // 2, cells])
solver = dm.amg_options() if options.iterative else {"pc_type": "cholesky"}
# -

# ## Geometry
#
# The material starts as a block with round holes, each lined with the stiff phase. A fixed pad
# carries the load.

# +
S = fem.functionspace(half, ("Lagrange", 1))
holes = dm.hole_lattice([0, -0.25, 0], [2, 0.75, 1], (4, 2, 2), 0.16)
phi1 = dm.level_set(S, holes)
phi2 = dm.level_set(S, lambda x: holes(x) + 0.1)
pad = dm.Region(dm.level_set(S, lambda x: np.hypot(x[1], x[2] - 0.5) - 0.12))
pad &= dm.Region(dm.level_set(S, lambda x: 1.94 - x[0]))

material, soft = dm.Region(phi1) | pad, dm.Region(phi2)
phases = [material - soft, material & soft]
dx = [dm.dx(phase) for phase in phases]
# -

# ## Elasticity

# +
young, poisson = [1.0, 0.5], 0.3
lame, shear = poisson / (1 + poisson) / (1 - 2 * poisson), 0.5 / (1 + poisson)
stress = [
    lambda w, E=E: E * (lame * ufl.div(w) * ufl.Identity(3) + 2 * shear * ufl.sym(ufl.grad(w)))
    for E in young
]

V = fem.functionspace(half, ("Lagrange", 1, (3,)))
clamp, end, mirror = (
    mesh.locate_entities_boundary(half, 2, lambda x, i=i, at=at: np.isclose(x[i], at))
    for i, at in [(0, 0), (0, 2), (1, 0)]
)
bcs = [
    fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, clamp), V),
    fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 2, mirror), V.sub(1)),
]
springs = 1e-4 * dm.isolated_volumes(material, facets=clamp)


def energy(u, v):
    terms = [
        ufl.inner(s(a), ufl.grad(b)) + springs * ufl.dot(a, b) for s, a, b in zip(stress, u, v)
    ]
    return terms[0] * dx[0] + terms[1] * dx[1]


W = ufl.MixedFunctionSpace(V, V)
u, v = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = energy(u, v) + dm.nitsche_coupling(u, v, stress, dm.interface(*phases), 20, young)
a += sum(dm.ghost_penalty(u[i], v[i], phases[i], 0.05 * young[i]) for i in range(2))
L = dm.patch_load(ufl.as_vector([0, 0, -1]), v, phases, pad, end)

uh = [fem.Function(V), fem.Function(V)]
state = dm.LinearProblem(a, L, u=uh, bcs=bcs, petsc_options=solver)
# -

# ## Optimisation

# +
J = dm.ReducedFunctional(energy(uh, uh), [phi1, phi2], problems=[state])
volume1, volume2 = (dm.ReducedFunctional(1 * measure, [phi1, phi2]) for measure in dx)
total_load = dm.ReducedFunctional(dm.patch_load(1, [1, 1], phases, pad, end), [phi1, phi2])

optimiser = dm.HilbertianProjection(
    J,
    constraints=[volume1 - 0.1, volume2 - 0.1],
    report={"volume_1": volume1, "volume_2": volume2, "load": total_load},
    extension=dm.HilbertianExtension(S, alpha=1, petsc_options=solver),
    max_step=0.5,
    max_iterations=options.max_iterations,
)
named = {"stiff": phases[0], "soft": phases[1]}
fields = {name: {"displacement": field} for name, field in zip(named, uh)}
for step in dm.record(
    optimiser, options.output, named, fields, resume=options.resume, overwrite=options.overwrite
):
    assert np.isclose(step.reported["load"], optimiser.history[0].reported["load"], rtol=1e-9)

for name, phase in named.items():
    dm.write_stl(options.output / f"{name}.stl", phase)
# -

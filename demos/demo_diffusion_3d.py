# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # A three-phase heat conductor in 3D
#
# Heat enters the unit cube through the middle of each face, and leaves at its centre. Three phases
# conduct five times better along x, y and z respectively, and each may fill 2% of the cube. By
# symmetry we solve on one octant, and minimise the thermal compliance as in `demo_diffusion.py`.
# The problem is from Wegert, Berggren and Challis, *Shape calculus and automatic differentiation
# for multi-phase level-set topology optimisation with unfitted finite elements*.

# +
from itertools import combinations

from mpi4py import MPI

import numpy as np

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem, mesh

options = dm.parse_options(
    "diffusion_3d", resolution=32, iterative=(False, "use multigrid and no direct solver")
)
cells = max(options.resolution // 2, 1)
octant = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [0.5, 0.5, 0.5]], [cells] * 3)
solver = dm.amg_options() if options.iterative else None
# -

# ## Geometry
#
# The paper makes three phases and the void of two level sets, so its third phase can meet the void
# only through a skin of the other two. Here each phase has a level set of its own. We keep a ball
# round the sink, and three pads that carry the load.


# +
def papers_layout(D1, D2):
    """Only needed to resume from a folder whose level sets are laid out in that way."""
    return {"phase_1": D1 - D2, "phase_2": D2 - D1, "phase_3": D1 & D2}


names = ("phase_1", "phase_2", "phase_3")
pads = [dm.box(0.45 * (1 - axis), 0.5 - 0.485 * axis) for axis in np.eye(3)]
keep = {names: pads, "phase_3": dm.ball([0.5] * 3, 0.0644)}
# -

# ## The model

# +
A = [ufl.diag(ufl.as_vector(1 + 4 * axis)) for axis in np.eye(3)]
q = [lambda w, A=A: A * ufl.grad(w) for A in A]


def model(design):
    grid, phases = design.mesh, [design[name] for name in names]
    V = fem.functionspace(grid, ("Lagrange", 1))
    sink = mesh.locate_entities(grid, 0, lambda x: np.linalg.norm(x - 0.5, axis=0) < 0.05 + 1e-9)
    grid.topology.create_connectivity(0, 3)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 0, sink), V)
    faces = mesh.locate_entities_boundary(grid, 2, lambda x: np.isclose(x.min(axis=0), 0))
    leak, dx = dm.isolated_volumes(design.material, vertices=sink), list(map(dm.dx, phases))

    def energy(u, v):
        terms = [ufl.dot(q[i](u[i]), ufl.grad(v[i])) + leak * u[i] * v[i] for i in range(3)]
        return sum(term * measure for term, measure in zip(terms, dx))

    def load(v):
        return dm.patch_load(1, v, phases, design.kept[names], faces)

    # The sink lies within phase 3, so the others get spaces that its condition does not reach.
    W = ufl.MixedFunctionSpace(V.clone(), V.clone(), V)
    u, v = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = energy(u, v) + sum(dm.ghost_penalty(u[i], v[i], phases[i], 0.5) for i in range(3))
    for i, j in combinations(range(3), 2):
        gamma = dm.interface(phases[i], phases[j])
        n = dm.normal(gamma)
        c = [ufl.dot(n, A[k] * n) for k in (i, j)]
        a += dm.nitsche_coupling((u[i], u[j]), (v[i], v[j]), (q[i], q[j]), gamma, 100, c)
    state = dm.LinearProblem(a, load(v), bcs=[bc], petsc_options=solver)

    design.fields = {name: {"temperature": field} for name, field in zip(names, state.u)}
    design.report["load"] = dm.ReducedFunctional(load([1] * 3), design.level_sets)
    J = dm.ReducedFunctional(energy(state.u, state.u), design.level_sets, problems=[state])
    return J, [design.fraction(name) - 0.02 for name in names]


# -

# ## Optimisation

# +
result = dm.minimise(
    model,
    octant,
    names,
    keep=keep,
    saved_layout=papers_layout,
    max_iterations=options.max_iterations,
    output=options.output,
    resume=options.resume,
    overwrite=options.overwrite,
    checkpoint_every=options.checkpoint_every,
    pictures=options.pictures,
)
assert np.allclose([step.reported["load"] for step in result.history], 3 * 0.05**2, rtol=1e-9)
# -

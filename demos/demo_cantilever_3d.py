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
    "cantilever_3d", resolution=10, iterative=(False, "use multigrid and no direct solver")
)
cells = options.resolution
half = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [2, 0.5, 1]], [2 * cells, cells // 2, cells])
solver = dm.amg_options() if options.iterative else None
# -

# ## Geometry
#
# One level set bounds the material, and the other marks its soft part. A kept pad, which the phases
# may share, carries the load.


# +
def layout(D1, D2):
    return {"stiff": D1 - D2, "soft": D1 & D2}


names, pad = ("stiff", "soft"), dm.box([1.94, 0, 0.39], [2, 0.11, 0.61])
# -

# ## Elasticity

# +
young, poisson = [1.0, 0.5], 0.3
lame, shear = poisson / (1 + poisson) / (1 - 2 * poisson), 0.5 / (1 + poisson)
stress = [
    lambda w, E=E: E * (lame * ufl.div(w) * ufl.Identity(3) + 2 * shear * ufl.sym(ufl.grad(w)))
    for E in young
]


def model(design):
    phases = [design[name] for name in names]
    V = fem.functionspace(design.mesh, ("Lagrange", 1, (3,)))
    clamp, end, mirror = (
        mesh.locate_entities_boundary(design.mesh, 2, lambda x, i=i, at=at: np.isclose(x[i], at))
        for i, at in [(0, 0), (0, 2), (1, 0)]
    )
    bcs = [
        fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, clamp), V),
        fem.dirichletbc(0.0, fem.locate_dofs_topological(V.sub(1), 2, mirror), V.sub(1)),
    ]
    springs = 1e-4 * dm.isolated_volumes(design.material, facets=clamp)

    W = ufl.MixedFunctionSpace(V, V)
    u, v = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = dm.nitsche_coupling(u, v, stress, dm.interface(*phases), 20, young)
    for i, phase in enumerate(phases):
        energy = ufl.inner(stress[i](u[i]), ufl.grad(v[i])) + springs * ufl.dot(u[i], v[i])
        a += energy * dm.dx(phase) + dm.ghost_penalty(u[i], v[i], phase, 0.02 * young[i])

    def work(traction, w):
        return dm.patch_load(traction, w, phases, design.kept[names], end)

    down = ufl.as_vector([0, 0, -1])
    state = dm.LinearProblem(a, work(down, v), bcs=bcs, petsc_options=solver)
    design.fields = {name: {"displacement": field} for name, field in zip(names, state.u)}
    design.report["load"] = dm.ReducedFunctional(work(1, [1, 1]), design.level_sets)
    J = dm.ReducedFunctional(work(down, state.u), design.level_sets, problems=[state])
    return J, [design.fraction(name) - 0.1 for name in names]


# -

# ## Optimisation

# +
result = dm.minimise(
    model,
    half,
    names,
    keep={names: pad},
    layout=layout,
    max_iterations=options.max_iterations,
    output=options.output,
    resume=options.resume,
    overwrite=options.overwrite,
    checkpoint_every=options.checkpoint_every,
    pictures=options.pictures,
)
for name in names:
    dm.write_stl(options.output / f"{name}.stl", result.design[name])
# -

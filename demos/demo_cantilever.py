# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # A cantilever of two materials
#
# A 2 x 1 beam in plane strain is clamped on the left and pulled down at the middle of its right
# end. A stiff phase (E = 1) and a soft one (E = 0.5) may each fill 15% of it. We minimise the
# compliance,
#
# $$J = \sum_i (\sigma_i(u_i), \varepsilon(u_i))_{\Omega_i}.$$
#
# The problem is from Wegert, Berggren and Challis, *Shape calculus and automatic differentiation
# for multi-phase level-set topology optimisation with unfitted finite elements*.

# +
from mpi4py import MPI

import numpy as np

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem, mesh

options = dm.parse_options("cantilever", resolution=25)
cells = options.resolution
beam = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * cells, cells], diagonal=mesh.DiagonalType.crossed
)
# -

# ## Geometry
#
# As in the paper, the second level set bounds the material, and the first marks its soft part. A
# kept pad, which the phases may share, carries the load.


# +
def layout(D1, D2):
    return {"stiff": D2 - D1, "soft": D1 & D2}


names, pad = ("stiff", "soft"), dm.box([1.985, 0.48], [2, 0.52])
# -

# ## Elasticity
#
# Material with no path to the clamp rests on weak springs, which keep the matrix regular.

# +
young, poisson = [1.0, 0.5], 0.3
lame, shear = poisson / (1 + poisson) / (1 - 2 * poisson), 0.5 / (1 + poisson)


def hooke(E):
    return lambda w: E * (lame * ufl.div(w) * ufl.Identity(2) + 2 * shear * ufl.sym(ufl.grad(w)))


def model(design):
    phases, stress = [design[name] for name in names], [hooke(E) for E in young]
    V = fem.functionspace(design.mesh, ("Lagrange", 1, (2,)))
    clamp = mesh.locate_entities_boundary(design.mesh, 1, lambda x: np.isclose(x[0], 0))
    bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, clamp), V)
    springs, dx = (
        1e-4 * dm.isolated_volumes(design.material, facets=clamp),
        list(map(dm.dx, phases)),
    )

    def energy(u, v):
        return sum(
            (ufl.inner(stress[i](u[i]), ufl.grad(v[i])) + springs * ufl.dot(u[i], v[i])) * dx[i]
            for i in range(2)
        )

    def load(traction, v):
        return dm.patch_load(traction, v, phases, design.kept[names])

    W = ufl.MixedFunctionSpace(V, V)
    u, v = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = energy(u, v) + dm.nitsche_coupling(u, v, stress, dm.interface(*phases), 100, young)
    a += sum(dm.ghost_penalty(u[i], v[i], phases[i], 0.01 * young[i]) for i in range(2))
    state = dm.LinearProblem(a, load(ufl.as_vector([0, -1]), v), bcs=[bc])

    design.fields = {name: {"displacement": field} for name, field in zip(names, state.u)}
    design.report["load"] = dm.ReducedFunctional(load(1, [1, 1]), design.level_sets)
    J = dm.ReducedFunctional(energy(state.u, state.u), design.level_sets, problems=[state])
    return J, [design.fraction(name) - 0.15 for name in names]


# -

# ## Optimisation

# +
result = dm.minimise(
    model,
    beam,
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
assert np.allclose([step.reported["load"] for step in result.history], 0.04, rtol=1e-9)
# -

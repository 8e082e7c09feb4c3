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

options = dm.parse_options("cantilever", resolution=100)
cells = options.resolution
beam = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [2, 1]], [2 * cells, cells], diagonal=mesh.DiagonalType.crossed
)
# -

# ## Geometry
#
# The second level set bounds the material, and the first marks its soft part. A fixed pad carries
# the load.


# +
def holes(x):
    return -np.cos(4 * np.pi * x[0]) * np.cos(4 * np.pi * x[1])


S = fem.functionspace(beam, ("Lagrange", 1))
phi1, phi2 = dm.level_set(S, lambda x: holes(x) - 0.3), dm.level_set(S, lambda x: holes(x) - 0.6)
pad = dm.Region(dm.level_set(S, lambda x: abs(x[1] - 0.5) - 0.02))
pad &= dm.Region(dm.level_set(S, lambda x: 1.985 - x[0]))
material = dm.Region(phi2) | pad
phases = [material - dm.Region(phi1), material & dm.Region(phi1)]
dx = [dm.dx(phase) for phase in phases]
# -

# ## Elasticity
#
# Material with no path to the clamp rests on springs. They are weak, and their energy counts in
# $J$, so that breaking loose never pays.

# +
young, poisson = [1.0, 0.5], 0.3
lame, shear = poisson / (1 + poisson) / (1 - 2 * poisson), 0.5 / (1 + poisson)


def hooke(E):
    def stress(w):
        return E * (lame * ufl.div(w) * ufl.Identity(2) + 2 * shear * ufl.sym(ufl.grad(w)))

    return stress


stress = [hooke(E) for E in young]
V = fem.functionspace(beam, ("Lagrange", 1, (2,)))
clamp = mesh.locate_entities_boundary(beam, 1, lambda x: np.isclose(x[0], 0))
bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, clamp), V)
springs = 1e-4 * dm.isolated_volumes(material, facets=clamp)


def energy(u, v):
    return sum(
        (ufl.inner(stress[i](u[i]), ufl.grad(v[i])) + springs * ufl.dot(u[i], v[i])) * dx[i]
        for i in range(2)
    )


W = ufl.MixedFunctionSpace(V, V)
u, v = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = energy(u, v) + dm.nitsche_coupling(u, v, stress, dm.interface(*phases), 100, young)
a += sum(dm.ghost_penalty(u[i], v[i], phases[i], 0.01 * young[i]) for i in range(2))
L = dm.patch_load(ufl.as_vector([0, -1]), v, phases, pad)

uh = [fem.Function(V), fem.Function(V)]
state = dm.LinearProblem(a, L, u=uh, bcs=[bc], petsc_options={"pc_type": "cholesky"})
# -

# ## Optimisation

# +
J = dm.ReducedFunctional(energy(uh, uh), [phi1, phi2], problems=[state])
volume1, volume2 = (dm.ReducedFunctional(1 * measure, [phi1, phi2]) / 2 for measure in dx)
total_load = dm.ReducedFunctional(dm.patch_load(1, [1, 1], phases, pad), [phi1, phi2])

optimiser = dm.HilbertianProjection(
    J,
    constraints=[volume1 - 0.15, volume2 - 0.15],
    report={"volume_1": volume1, "volume_2": volume2, "load": total_load},
    max_iterations=options.max_iterations,
)
for step in dm.record(
    optimiser,
    options.output,
    phases={"stiff": phases[0], "soft": phases[1]},
    fields={"stiff": {"displacement": uh[0]}, "soft": {"displacement": uh[1]}},
    resume=options.resume,
    overwrite=options.overwrite,
):
    assert np.isclose(step.reported["load"], optimiser.history[0].reported["load"], rtol=1e-9)
# -

# SPDX-License-Identifier: MIT
"""The 3D conductor of the demos on one fixed mesh, for krylov.py to count iterations on."""

from itertools import combinations

from mpi4py import MPI

import numpy as np

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem, mesh

options = dm.parse_options(
    "diffusion_3d", resolution=60, iterative=(False, "use multigrid and no direct solver")
)
cells = max(options.resolution // 2, 1)
h = np.sqrt(3) * 0.5 / cells
octant = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [0.5, 0.5, 0.5]], [cells] * 3)
V = fem.functionspace(octant, ("Lagrange", 1))
solver = dm.amg_options() if options.iterative else {"pc_type": "cholesky"}


def lattice(x):
    return abs(np.prod(np.sin(2 * np.pi * x), axis=0))


phi1, phi2 = (
    dm.level_set(V, lambda x: lattice(x) - 0.2),
    dm.level_set(V, lambda x: lattice(x) - 0.4),
)
ball = dm.Region(dm.level_set(V, dm.ball([0.5] * 3, 0.05 + h / 2)))
pads = dm.Region(dm.level_set(V, lambda x: 0.45 - np.median(x, axis=0)))
pads &= dm.Region(dm.level_set(V, lambda x: x.min(axis=0) - 0.015))

D1, D2 = dm.Region(phi1), dm.Region(phi2)
phases = [(D1 - D2) - ball, (D2 - D1) - ball, (D1 & D2) | ball | (pads - (D1 | D2))]
material = D1 | D2 | ball | pads
dx = [dm.dx(phase) for phase in phases]

A = [ufl.diag(ufl.as_vector(1 + 4 * axis)) for axis in np.eye(3)]
q = [lambda w, A=A: A * ufl.grad(w) for A in A]

sink = mesh.locate_entities(octant, 0, lambda x: np.linalg.norm(x - 0.5, axis=0) < 0.05 + 1e-9)
octant.topology.create_connectivity(0, 3)
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 0, sink), V)
faces = mesh.locate_entities_boundary(octant, 2, lambda x: np.isclose(x.min(axis=0), 0))
leak = dm.isolated_volumes(material, vertices=sink)


def energy(u, v):
    return sum((ufl.dot(q[i](u[i]), ufl.grad(v[i])) + leak * u[i] * v[i]) * dx[i] for i in range(3))


W = ufl.MixedFunctionSpace(V, V, V)
u, v = ufl.TrialFunctions(W), ufl.TestFunctions(W)
a = energy(u, v) + sum(dm.ghost_penalty(u[i], v[i], phases[i], 0.5) for i in range(3))
for i, j in combinations(range(3), 2):
    gamma = dm.interface(phases[i], phases[j])
    n = dm.normal(gamma)
    c = [ufl.dot(n, A[k] * n) for k in (i, j)]
    a += dm.nitsche_coupling((u[i], u[j]), (v[i], v[j]), (q[i], q[j]), gamma, 100, c)

uh = [fem.Function(V) for _ in phases]
L = dm.patch_load(1, v, phases, pads, faces)
state = dm.LinearProblem(a, L, u=uh, bcs=[bc], petsc_options=solver)

J = dm.ReducedFunctional(energy(uh, uh), [phi1, phi2], problems=[state])
volumes = [dm.ReducedFunctional(1 * measure, [phi1, phi2]) / 0.5**3 for measure in dx]
total_load = dm.ReducedFunctional(dm.patch_load(1, [1] * 3, phases, pads, faces), [phi1, phi2])

extension = dm.HilbertianExtension(V, alpha=2, petsc_options=solver)
optimiser = dm.HilbertianProjection(
    J,
    constraints=[volume - 0.02 for volume in volumes],
    report={f"volume_{i + 1}": volume for i, volume in enumerate(volumes)} | {"load": total_load},
    extension=extension,
    max_iterations=options.max_iterations,
)
names = ["phase_1", "phase_2", "phase_3"]
for step in dm.record(
    optimiser,
    options.output,
    phases=dict(zip(names, phases)),
    fields={name: {"temperature": field} for name, field in zip(names, uh)},
    resume=options.resume,
    overwrite=options.overwrite,
):
    assert np.isclose(step.reported["load"], optimiser.history[0].reported["load"], rtol=1e-9)

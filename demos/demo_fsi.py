# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # A structure of two materials in Stokes flow
#
# A fixed wall stands in a channel. We brace it with a stiff solid (E = 1) and a soft one
# (E = 0.1), each filling 3.5% of the channel, so that the flow strains the whole least. The design
# changes the flow, and the flow loads the design, so the gradient passes back through two
# problems. This one is from Wegert, Berggren and Challis, *Shape calculus and automatic
# differentiation for multi-phase level-set topology optimisation with unfitted finite elements*.

# +
from mpi4py import MPI

import gmsh
import numpy as np

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem, io, mesh

options = dm.parse_options("fsi", resolution=400)
fine = 1 / options.resolution

gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
if MPI.COMM_WORLD.rank == 0:
    surface = gmsh.model.occ.addRectangle(0, 0, 0, 1, 0.5)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [surface])
    field = gmsh.model.mesh.field.add("Box")
    sizes = {"VIn": fine, "VOut": min(10 * fine, 0.05), "Thickness": 0.15}
    for name, value in {"XMin": 0.3, "XMax": 0.7, "YMin": 0, "YMax": 0.3, **sizes}.items():
        gmsh.model.mesh.field.setNumber(field, name, value)
    gmsh.model.mesh.field.setAsBackgroundMesh(field)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(2)
ghosted = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
channel = io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2, partitioner=ghosted).mesh
gmsh.finalize()

h = ufl.CellDiameter(channel)
inlet, bottom, top = (
    mesh.locate_entities_boundary(channel, 1, lambda x, i=i, at=at: np.isclose(x[i], at))
    for i, at in [(0, 0), (1, 0), (1, 0.5)]
)
# -

# ## Geometry

# +
S = fem.functionspace(channel, ("Lagrange", 1))


def block(half_width, height):
    """A box on the floor, in the middle of the channel, widened by half a cell."""
    return dm.box(
        [0.5 - half_width - fine / 2, -1], [0.5 + half_width + fine / 2, height + fine / 2]
    )


def lattice(a):
    waves = lambda x: abs(np.cos(17 * np.pi * x[0]) * np.cos(17 * np.pi * x[1]))  # noqa: E731
    return dm.level_set(S, lambda x: np.maximum(block(0.2, 0.3)(x), (waves(x) - a) / 17))


phi1, phi2 = lattice(0.3), lattice(0.5)
D1, D2 = dm.Region(phi1), dm.Region(phi2)
wall = dm.Region(dm.level_set(S, block(0.2, 0.015))) | dm.Region(
    dm.level_set(S, block(0.0075, 0.3))
)
solids = [(D2 - D1) - wall, (D1 & D2) | wall]
solid = D2 | wall
fluid = ~solid
# -

# ## The flow
#
# The velocity is P1, and the pressure P0 with a penalty on its jumps. Nitsche's method imposes no
# slip on the solids. In pockets that are cut off from the inlet, the pressure is held at zero.

# +
V, Q = fem.functionspace(channel, ("Lagrange", 1, (2,))), fem.functionspace(channel, ("DG", 0))
W = ufl.MixedFunctionSpace(V, Q)
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
pocket = dm.isolated_volumes(fluid, facets=inlet)
n = dm.normal(dm.boundary(fluid))

bulk = ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u) - pocket * p * q
no_slip = ufl.dot(p * n - ufl.grad(u) * n, v) + ufl.dot(q * n - ufl.grad(v) * n, u)
a = bulk * dm.dx(fluid) + (no_slip + 100 / h * ufl.dot(u, v)) * dm.dGamma(dm.boundary(fluid))
a += dm.ghost_penalty(u, v, fluid, 0.1)
a -= 0.25 * ufl.avg(h) * ufl.jump(p) * ufl.jump(q) * dm.dActive(fluid)

inflow = fem.Function(V)
inflow.interpolate(lambda x: [16 * x[1] * (0.5 - x[1]), 0 * x[1]])
walls = fem.locate_dofs_topological(V, 1, np.union1d(bottom, top))
bcs = [fem.dirichletbc(inflow, fem.locate_dofs_topological(V, 1, inlet))]
bcs += [fem.dirichletbc(np.zeros(2), walls, V)]
velocity, pressure = fem.Function(V), fem.Function(Q)
symmetric = {"pc_type": "cholesky"}
flow = dm.LinearProblem(a, 0, u=[velocity, pressure], bcs=bcs, petsc_options=symmetric)
# -

# ## The solids
#
# The fluid's stress loads each solid where they touch. Loose pieces take no load, and rest on
# springs.

# +
young, poisson = [1.0, 0.1], 0.3
lame, shear = poisson / (1 + poisson) / (1 - 2 * poisson), 0.5 / (1 + poisson)


def hooke(E):
    return lambda w: E * (lame * ufl.div(w) * ufl.Identity(2) + 2 * shear * ufl.sym(ufl.grad(w)))


stress = [hooke(E) for E in young]
fluid_stress = 2 * ufl.sym(ufl.grad(velocity)) - pressure * ufl.Identity(2)
loose = dm.isolated_volumes(solid, facets=bottom)
dx = [dm.dx(phase) for phase in solids]


def energy(d, s):
    return sum(
        (ufl.inner(stress[i](d[i]), ufl.grad(s[i])) + loose * ufl.dot(d[i], s[i])) * dx[i]
        for i in range(2)
    )


W = ufl.MixedFunctionSpace(V, V)
d, s = ufl.TrialFunctions(W), ufl.TestFunctions(W)
b = energy(d, s) + dm.nitsche_coupling(d, s, stress, dm.interface(*solids), 100, young)
L = 0
for i, phase in enumerate(solids):
    wetted = dm.interface(phase, fluid)
    b += dm.ghost_penalty(d[i], s[i], phase, 0.001 * young[i] * (lame + shear) * h**2)
    L += (1 - loose) * ufl.dot(fluid_stress * dm.normal(wetted), s[i]) * dm.dGamma(wetted)

floor = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, bottom), V)
dh = [fem.Function(V), fem.Function(V)]
structure = dm.LinearProblem(b, L, u=dh, bcs=[floor], petsc_options=symmetric)
# -

# ## Optimisation
#
# Loose pieces could shield the structure at no cost, so the objective charges for them. The
# paper's charge, a 25th of this, is less than they save, and they stay.

# +
objective = energy(dh, dh) + fem.Constant(channel, 25 / fine**2) * loose * dm.dx(solid)
J = dm.ReducedFunctional(objective, [phi1, phi2], problems=[flow, structure])
volume1, volume2 = (dm.ReducedFunctional(1 * measure, [phi1, phi2]) / 0.5 for measure in dx)

optimiser = dm.HilbertianProjection(
    J,
    constraints=[volume1 - 0.035, volume2 - 0.035],
    report={"volume_1": volume1, "volume_2": volume2},
    # The mesh is fine beside the members, so moves are longer and smoother than by default.
    extension=dm.HilbertianExtension(S, alpha=6),
    max_step=3,
    max_iterations=options.max_iterations,
)
for _ in dm.record(
    optimiser,
    options.output,
    phases={"stiff": solids[0], "soft": solids[1]},
    fields={
        "stiff": {"displacement": dh[0]},
        "soft": {"displacement": dh[1]},
    },
    resume=options.resume,
    overwrite=options.overwrite,
):
    pass

in_fluid = {"velocity": velocity, "pressure": pressure}
writer = dm.ParaViewWriter(options.output / "fluid.pvd", fluid, in_fluid, overwrite=True)
writer.write(optimiser.history[-1].iteration)
# -

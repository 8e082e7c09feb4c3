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

options = dm.parse_options("fsi", resolution=100)
fine = 1 / options.resolution

gmsh.initialize(interruptible=False)
gmsh.option.setNumber("General.Terminal", 0)
if MPI.COMM_WORLD.rank == 0:
    surface = gmsh.model.occ.addRectangle(0, 0, 0, 1, 0.5)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [surface])
    field = gmsh.model.mesh.field.add("Box")
    sizes = {"VIn": fine, "VOut": min(3 * fine, 0.05), "Thickness": 0.15}
    for name, value in {"XMin": 0.3, "XMax": 0.7, "YMin": 0, "YMax": 0.3, **sizes}.items():
        gmsh.model.mesh.field.setNumber(field, name, value)
    gmsh.model.mesh.field.setAsBackgroundMesh(field)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(2)
ghosted = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)
channel = io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2, partitioner=ghosted).mesh
gmsh.finalize()
# -

# ## Geometry
#
# As in the paper, the second level set bounds the solids, and the first marks their soft part. The
# void is the fluid. We keep it outside a box on the floor, and keep the wall, which is soft.


# +
def layout(D1, D2):
    return {"stiff": D2 - D1, "soft": D1 & D2}


def block(half_width, height, margin=0.00125):
    return dm.box([0.5 - half_width - margin, -1], [0.5 + half_width + margin, height + margin])


outside = [
    dm.box([0, 0], [0.29875, 0.5]),
    dm.box([0.70125, 0], [1, 0.5]),
    dm.box([0, 0.30125], [1, 0.5]),
]
names, keep = ("stiff", "soft"), {"void": outside, "soft": [block(0.2, 0.015), block(0.0075, 0.3)]}


def side(design, axis, at):
    return mesh.locate_entities_boundary(design.mesh, 1, lambda x: np.isclose(x[axis], at))


# -

# ## The flow
#
# The velocity is P1, and the pressure P0 with a penalty on its jumps. Nitsche's method imposes no
# slip on the solids. In pockets that are cut off from the inlet, the pressure is held at zero.


# +
def stokes(design, V):
    fluid, inlet, h = design["void"], side(design, 0, 0), ufl.CellDiameter(design.mesh)
    W = ufl.MixedFunctionSpace(V, fem.functionspace(design.mesh, ("DG", 0)))
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    pocket, n = dm.isolated_volumes(fluid, facets=inlet), dm.normal(dm.boundary(fluid))

    bulk = ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u) - pocket * p * q
    no_slip = ufl.dot(p * n - ufl.grad(u) * n, v) + ufl.dot(q * n - ufl.grad(v) * n, u)
    a = bulk * dm.dx(fluid) + (no_slip + 100 / h * ufl.dot(u, v)) * dm.dGamma(dm.boundary(fluid))
    a += dm.ghost_penalty(u, v, fluid, 0.1)
    a -= 0.25 * ufl.avg(h) * ufl.jump(p) * ufl.jump(q) * dm.dActive(fluid)

    inflow = fem.Function(V)
    inflow.interpolate(lambda x: [16 * x[1] * (0.5 - x[1]), 0 * x[1]])
    walls = fem.locate_dofs_topological(V, 1, np.union1d(side(design, 1, 0), side(design, 1, 0.5)))
    bcs = [fem.dirichletbc(inflow, fem.locate_dofs_topological(V, 1, inlet))]
    return dm.LinearProblem(a, 0, bcs=[*bcs, fem.dirichletbc(np.zeros(2), walls, V)])


# -

# ## The solids
#
# The fluid loads each solid where they touch, with the traction that Nitsche's terms exert,
# $\nabla u\, n - p n + \gamma u / h$. On a no-slip wall that is $\sigma n$, but the stress of the
# discrete flow alone makes the objective vary by a quarter from mesh to mesh, where this gives 1%.
# Loose pieces take no load, and rest on springs. The optimiser does not let them stay.

# +
young, poisson = [1.0, 0.1], 0.3
lame, shear = poisson / (1 + poisson) / (1 - 2 * poisson), 0.5 / (1 + poisson)


def hooke(E):
    return lambda w: E * (lame * ufl.div(w) * ufl.Identity(2) + 2 * shear * ufl.sym(ufl.grad(w)))


def model(design):
    V = fem.functionspace(design.mesh, ("Lagrange", 1, (2,)))
    flow, floor = stokes(design, V), side(design, 1, 0)
    velocity, pressure = flow.u
    h = ufl.CellDiameter(design.mesh)
    solids, stress = [design[name] for name in names], [hooke(E) for E in young]
    loose, dx = dm.isolated_volumes(design.material, facets=floor), list(map(dm.dx, solids))

    def energy(d, s):
        return sum(
            (ufl.inner(stress[i](d[i]), ufl.grad(s[i])) + loose * ufl.dot(d[i], s[i])) * dx[i]
            for i in range(2)
        )

    W = ufl.MixedFunctionSpace(V, V)
    d, s = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    b, L = energy(d, s) + dm.nitsche_coupling(d, s, stress, dm.interface(*solids), 100, young), 0
    for i, phase in enumerate(solids):
        wetted = dm.interface(phase, design["void"])
        n = dm.normal(wetted)
        traction = ufl.grad(velocity) * n - pressure * n + 100 / h * velocity
        b += dm.ghost_penalty(d[i], s[i], phase, 0.01 * young[i])
        L += (1 - loose) * ufl.dot(traction, s[i]) * dm.dGamma(wetted)
    bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, floor), V)
    structure = dm.LinearProblem(b, L, bcs=[bc])

    design.fields = {name: {"displacement": field} for name, field in zip(names, structure.u)}
    design.fields["void"] = {"velocity": velocity, "pressure": pressure}
    strain = energy(structure.u, structure.u)
    J = dm.ReducedFunctional(strain, design.level_sets, problems=[flow, structure])
    return J, [design.fraction(name) - 0.035 for name in names]


# -

# ## Optimisation

result = dm.minimise(
    model,
    channel,
    names,
    keep=keep,
    layout=layout,
    max_iterations=options.max_iterations,
    output=options.output,
    resume=options.resume,
    overwrite=options.overwrite,
    checkpoint_every=options.checkpoint_every,
    pictures=options.pictures,
)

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

options = dm.parse_options("bracket", resolution=20)
cells = options.resolution
plate = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [1.5, 1]], [3 * cells // 2, cells], diagonal=mesh.DiagonalType.crossed
)
# -

# ## The model
#
# A model turns a design, on any mesh, into an objective and constraints. This is plane-strain
# elasticity, with two additions. The ghost penalty steadies cells that hold only a sliver, and weak
# springs hold any piece that breaks loose. The compliance is the work of the load, which acts on a
# pad that we keep.


# +
def model(design):
    body = design["body"]
    V = fem.functionspace(design.mesh, ("Lagrange", 1, (2,)))
    clamp = mesh.locate_entities_boundary(design.mesh, 1, lambda x: np.isclose(x[0], 0))
    bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, clamp), V)
    springs = 1e-4 * dm.isolated_volumes(body, facets=clamp)

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stress = 0.6 * ufl.div(u) * ufl.Identity(2) + 0.8 * ufl.sym(ufl.grad(u))
    a = (ufl.inner(stress, ufl.grad(v)) + springs * ufl.dot(u, v)) * dm.dx(body)
    a += dm.ghost_penalty(u, v, body, 0.01)
    L = dm.patch_load(ufl.as_vector([0, -1]), [v], [body], design.kept["body"])
    state = dm.LinearProblem(a, L, bcs=[bc])

    design.fields["body"] = {"displacement": state.u}
    compliance = dm.ReducedFunctional(ufl.action(L, state.u), design.level_sets, problems=[state])
    return compliance, [design.fraction("body") <= 0.4]


keep = {"body": dm.box([1.45, 0.42], [1.5, 0.58])}
# -

# ## The gradient
#
# We did not have to derive it. A Taylor test of order 2, on any design with holes, shows that it is
# right.

holes = dm.hole_lattice([0, 0], [1.5, 1], (3, 2), 0.13)
trial = dm.Design(plate, ["body"], start={"body": holes}, keep=keep)
assert dm.taylor_test(model(trial)[0]).order > 1.9

# ## The optimisation
#
# It needs no start. Densities choose the holes, level sets move the surfaces on a finer mesh, and a
# still finer one checks the result.

result = dm.minimise(
    model,
    plate,
    ["body"],
    keep=keep,
    max_iterations=options.max_iterations,
    output=options.output,
    resume=options.resume,
    overwrite=options.overwrite,
    checkpoint_every=options.checkpoint_every,
    pictures=options.pictures,
)
dm.plot_design(result.design.regions)

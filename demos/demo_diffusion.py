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
    resolution=25,
    obstacles=(False, "block the straight paths with four square voids"),
    paper=(False, "move the level sets by the paper's transport and Picard reinitialisation"),
    scale=(1.0, "multiply lengths and loads by this, as a change of units would"),
)
size, flux, cells = options.scale, options.scale, options.resolution
target = 0.1 if options.obstacles else 0.05

square = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [size, size]], [cells, cells], diagonal=mesh.DiagonalType.crossed
)
# -

# ## Geometry
#
# As in the paper, one level set separates material from void, and the other tells the phases
# apart. We keep a disc of phase 2 round the sink, four pads that carry the load and that the phases
# may share, and any obstacles.


# +
def layout(D1, D2):
    return {"phase_1": D1 - D2, "phase_2": D1 & D2}


def four_boxes(near, far, half_width):
    """Boxes on the square's two axes, between these distances from its centre."""
    corners = [
        np.array([[a, -half_width], [b, half_width]]) for a, b in [(near, far), (-far, -near)]
    ]
    return [dm.box(*size * (0.5 + c[:, ::turn])) for c in corners for turn in (1, -1)]


names = ("phase_1", "phase_2")
keep = {names: four_boxes(0.485, 0.5, 0.05), "phase_2": dm.ball([size / 2] * 2, 0.03 * size)}
if options.obstacles:
    keep["void"] = four_boxes(0.155, 0.345, 0.095)
# -

# ## The model
#
# Each phase has its own temperature on the background mesh. Nitsche's method joins the two, and a
# ghost penalty stabilises small cuts. Material that is cut off from the sink leaks a little heat,
# which keeps the matrix regular. The adjoint equation and the shape derivatives follow from these
# forms.

# +
A = [ufl.diag(ufl.as_vector([5, 1])), ufl.diag(ufl.as_vector([1, 5]))]
q = [lambda w, A=A: A * ufl.grad(w) for A in A]


def model(design):
    grid, phases = design.mesh, [design[name] for name in names]
    V = fem.functionspace(grid, ("Lagrange", 1))
    sink = mesh.locate_entities(grid, 0, lambda x: np.hypot(*(x[:2] / size - 0.5)) < 0.025 + 1e-9)
    grid.topology.create_connectivity(0, 2)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 0, sink), V)
    leak = dm.isolated_volumes(design.material, vertices=sink) / fem.Constant(grid, size**2)
    dx, gamma = [dm.dx(phase) for phase in phases], dm.interface(*phases)

    def energy(u, v):
        terms = [ufl.dot(q[i](u[i]), ufl.grad(v[i])) + leak * u[i] * v[i] for i in range(2)]
        return terms[0] * dx[0] + terms[1] * dx[1]

    def load(v):
        return dm.patch_load(fem.Constant(grid, flux), v, phases, design.kept[names])

    W, n = ufl.MixedFunctionSpace(V, V), dm.normal(gamma)
    u, v, conductivities = (
        ufl.TrialFunctions(W),
        ufl.TestFunctions(W),
        [ufl.dot(n, A * n) for A in A],
    )
    a = energy(u, v) + dm.nitsche_coupling(u, v, q, gamma, penalty=500, stiffness=conductivities)
    a += sum(dm.ghost_penalty(u[i], v[i], phases[i], 0.5) for i in range(2))
    state = dm.LinearProblem(a, load(v), bcs=[bc])

    design.fields = {name: {"temperature": field} for name, field in zip(names, state.u)}
    design.report["load"] = dm.ReducedFunctional(load([1, 1]), design.level_sets)
    J = dm.ReducedFunctional(energy(state.u, state.u), design.level_sets, problems=[state])
    return J, [design.fraction(name) - target for name in names]


# -

# ## Optimisation

# +
result = dm.minimise(
    model,
    square,
    names,
    keep=keep,
    layout=layout,
    evolve=dm.Transport if options.paper else None,
    reinitialise=dm.PicardReinitialisation if options.paper else None,
    max_iterations=options.max_iterations,
    output=options.output,
    resume=options.resume,
    overwrite=options.overwrite,
    checkpoint_every=options.checkpoint_every,
    pictures=options.pictures,
)
loads = [step.reported["load"] for step in result.history]
assert np.allclose(loads, 0.4 * flux * size, rtol=1e-9, atol=0)
# -

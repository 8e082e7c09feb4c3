# ---
# jupyter:
#   jupytext:
#     text_representation:
#       format_name: light
# ---

# # Shape derivatives by several level sets
#
# We differentiate integrals over regions and surfaces by the vertex values of the level sets that
# define them, and check the result in two independent ways. The examples follow Listing 1 and
# Table 1 of Wegert, Berggren and Challis, *Shape calculus and automatic differentiation for
# multi-phase level-set topology optimisation with unfitted finite elements*.
#
# ## A first gradient
#
# With $D_i = \{\phi_i < 0\}$, take a ball $D_1$, and remove from it a smaller ball $D_2$ and a ring
# $D_3$. What is left is $\Omega$, and $\Gamma$ is the groove where it meets the ring. The
# functional is $J = \int_\Omega 1 \, dx + \int_\Gamma 1 \, ds$.

# +
from mpi4py import MPI

import numpy as np

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem, mesh

comm = MPI.COMM_WORLD


def ring(x):
    return np.hypot(np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.25, x[2] - 0.5) - 0.025


V = fem.functionspace(mesh.create_unit_cube(comm, 41, 41, 41), ("Lagrange", 1))
shapes = dm.ball((0.5, 0.5, 0.5), 0.25), dm.ball((0.75, 0.5, 0.5), 0.1), ring
phis = [dm.level_set(V, shape) for shape in shapes]
D1, D2, D3 = map(dm.Region, phis)
omega = D1 - D2 - D3
J = 1 * dm.dx(omega) + 1 * dm.dGamma(dm.interface(omega, D3))
dJ = dm.shape_gradient(J, phis)
# -

# Each vector holds one derivative per vertex. Their sum is the rate at which $J$ changes as a
# constant is added to that level set.


# +
def show(*words):
    if comm.rank == 0:
        print(*words, flush=True)


def entries(vector):
    """The entries of all ranks, in the order of their global numbers."""
    return np.concatenate(comm.allgather(vector.array[: vector.index_map.size_local]))


show(f"J = {dm.integrate(J):.6f}, with rates", *(f"{entries(g).sum():.6f}" for g in dJ))
# -

# ## Three ways to the same derivative
#
# Now $F = \int \sin x \, \sin y$, over two regions and three surfaces. The default method runs the
# cutter on dual numbers, and `method="exact"` evaluates the formulas of shape calculus. The third
# way is a central difference with a step of $10^{-6}$, at every vertex of every level set.
#
# We ask for moment fitting. This integrand is no polynomial, so by default it would get Gauss
# rules, and then both methods would differentiate the same rule.


# +
def measures(D1, D2, D3):
    return {
        "D1 & D2 & D3": dm.dx(D1 & D2 & D3),
        "~D1 & ~D2 & ~D3": dm.dx(~D1 & ~D2 & ~D3),
        "∂D1 & D2 & D3": dm.dGamma(dm.interface(D1 & D2 & D3, ~D1 & D2 & D3)),
        "D1 & ∂D2 & ~D3": dm.dGamma(dm.interface(D1 & D2 & ~D3, D1 & ~D2 & ~D3)),
        "D1 & ~D2 & ∂D3": dm.dGamma(dm.interface(D1 & ~D2 & D3, D1 & ~D2 & ~D3)),
    }


def central_differences(F, phi, step=1e-6):
    index_map = phi.function_space.dofmap.index_map
    numbers = index_map.local_to_global(np.arange(len(phi.x.array), dtype=np.int32))
    start, values = phi.x.array.copy(), np.empty((index_map.size_global, 2))
    for dof, side in np.ndindex(values.shape):
        phi.x.array[:] = start + (-1) ** side * step * (numbers == dof)
        values[dof, side] = dm.integrate(F)
    phi.x.array[:] = start
    return (values[:, 0] - values[:, 1]) / (2 * step)


def errors(background, shapes):
    """For each domain, the largest gaps from the dual method, over its largest entry."""
    phis = [dm.level_set(background, shape) for shape in shapes]
    x, result = ufl.SpatialCoordinate(background), {}
    for name, measure in measures(*map(dm.Region, phis)).items():
        F = ufl.sin(x[0]) * ufl.sin(x[1]) * measure(degree=2, scheme="moment_fitting")
        dual, exact = (
            np.array([entries(g) for g in dm.shape_gradient(F, phis, method)])
            for method in ("dual", "exact")
        )
        differences = np.array([central_differences(F, phi) for phi in phis])
        result[name] = [abs(other - dual).max() / abs(dual).max() for other in (exact, differences)]
    return result


# -

# The smooth level sets are three overlapping discs or balls. The random ones take an independent
# value between -1 and 1 at each vertex, so most cells are cut several times. The meshes are small
# because the differences need two integrals for every entry of the gradient.

# +
rng, columns = np.random.default_rng(1), {}
for dim, n in [(2, 12), (3, 4)]:
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    background = create(comm, *[n] * dim)
    centres = [(0.39, 0.43, 0.52), (0.62, 0.46, 0.47), (0.48, 0.63, 0.51)]
    smooth = [dm.ball(centre[:dim], 0.34) for centre in centres]
    random = [
        lambda x, table=table, n=n: table[tuple(np.rint(n * x[: table.ndim]).astype(int))]
        for table in rng.uniform(-1, 1, (3, *[n + 1] * dim))
    ]
    columns["smooth", dim] = errors(background, smooth)
    columns["random", dim] = errors(background, random)

for k, other in enumerate(["shape calculus", "finite differences"]):
    show(f"\nDual numbers against {other}")
    show(f"{'':16}", *(f"{kind:>8} {dim}D" for kind, dim in columns))
    for name in columns["smooth", 2]:
        show(f"{name:16}", *(f"{column[name][k]:11.1e}" for column in columns.values()))

for (kind, _), column in columns.items():
    for against_exact, against_differences in column.values():
        assert against_exact < (1e-13 if kind == "smooth" else 1e-12)
        assert against_differences < 1e-7
# -

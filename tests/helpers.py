# SPDX-License-Identifier: MIT
"""Meshes, fields and measurements that do not depend on the number of ranks."""

from mpi4py import MPI

import numpy as np
import pytest

import basix.ufl
import dolfinx_multiphase as dm
import ufl
from dolfinx import fem
from dolfinx.mesh import (
    GhostMode,
    create_cell_partitioner,
    create_mesh,
    create_unit_cube,
    create_unit_square,
)
from dolfinx_multiphase.parallel import owned

WORLD = MPI.COMM_WORLD
METHODS = ("dual", "exact")
both_dimensions = pytest.mark.parametrize("dim", [2, 3])


def close(expected, tolerance=1e-13):
    return pytest.approx(expected, rel=tolerance, abs=tolerance)


def unit_mesh(dim, n, comm=WORLD, ghost_mode=GhostMode.shared_facet):
    """The unit square or cube, with n cells a side, or a count for each axis."""
    create = create_unit_square if dim == 2 else create_unit_cube
    return create(comm, *np.broadcast_to(n, dim).tolist(), ghost_mode=ghost_mode)


def shuffled_mesh(dim, n, comm=WORLD, move=lambda x: x):
    """The same, with vertices, cells and each cell's orientation in random order."""
    rng, source = np.random.default_rng(0), unit_mesh(dim, n, MPI.COMM_SELF)
    x = move(source.geometry.x[:, :dim])
    order = rng.permutation(len(x))
    cells = rng.permuted(rng.permutation(np.argsort(order)[source.geometry.dofmaps[0]]), axis=1)
    element = basix.ufl.element("Lagrange", source.basix_cell(), 1, shape=(x.shape[1],))
    mine = slice(None if comm.rank == 0 else 0)
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2)
    return create_mesh(comm, cells[mine], ufl.Mesh(element), x[order][mine], partitioner)


def set_values(phi, shape):
    """Evaluate a shape at the vertices. Interpolation would add rounding errors to its zeros."""
    V = phi.function_space
    x = V.mesh.geometry.x[V.mesh.geometry.dofmaps[0].ravel()]
    phi.x.array[V.dofmap.list.ravel()] = shape(x.T)
    return phi


def regions(mesh, *shapes):
    """A region for each shape, with level sets in one space."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    return [dm.Region(set_values(fem.Function(V), shape)) for shape in shapes]


def noise(seed):
    """A function of position with unrelated values in (-1, 1) at the points of a fine lattice."""
    table = np.random.default_rng(seed).uniform(-1, 1, 10007)
    return lambda x: table[np.rint(x.T * 5040).astype(int) @ [1, 5519, 3371] % len(table)]


def random_function(mesh, element, seed):
    """A function with random dofs. Unlike :func:`noise`, it changes with the number of ranks."""
    u = fem.Function(fem.functionspace(mesh, element))
    u.x.array[:] = np.random.default_rng([seed, mesh.comm.rank]).uniform(-1, 1, u.x.array.size)
    u.x.scatter_forward()
    return u


def size(measure):
    return dm.integrate(1 * measure)


def perimeter(region):
    return size(dm.dGamma(dm.boundary(region)))


def total(values, comm=WORLD):
    return comm.allreduce(np.sum(values))


def largest(values, comm=WORLD):
    return np.max(comm.allgather(np.abs(values).max(initial=0)))


def rate(J, phi, method="dual"):
    """The derivative of J as a constant is added to phi."""
    return total(owned(dm.shape_gradient(J, [phi], method)[0]), phi.function_space.mesh.comm)


def along(gradient, direction):
    return total(owned(gradient) * owned(direction.x), direction.function_space.mesh.comm)


def moved(evaluate, phi, direction, step):
    """The result of ``evaluate()`` while phi is moved along a direction."""
    start = phi.x.array.copy()
    phi.x.array[:] = start + step * direction.x.array
    value = evaluate()
    phi.x.array[:] = start
    return value


def difference(evaluate, phi, direction, step=1e-5):
    """A central difference of fourth order."""
    a, b, c, d = (moved(evaluate, phi, direction, k * step) for k in (-2, -1, 1, 2))
    return (8 * (c - b) - (d - a)) / (12 * step)

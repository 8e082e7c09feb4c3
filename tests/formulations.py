# SPDX-License-Identifier: MIT
"""Cut formulations that several tests share."""

import numpy as np

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary

#: For forms that are assembled on a few cells only, where compiling is the greater cost.
QUICK = {"cffi_extra_compile_args": ["-O0"]}


def nitsche(u, v, g, flux, surface, penalty=40):
    """The residual that imposes u = g on a surface."""
    n, h = dm.normal(surface), ufl.CellDiameter(surface.mesh)
    terms = -ufl.inner(ufl.dot(flux(u), n), v) - ufl.inner(u - g, ufl.dot(flux(v), n))
    return (terms + penalty / h * ufl.inner(u - g, v)) * dm.dGamma(surface)


def boundary_condition(V, values, where=lambda x: np.full(x.shape[1], True)):
    facets = locate_entities_boundary(V.mesh, V.mesh.topology.dim - 1, where)
    g = fem.Function(V)
    g.interpolate(values)
    return fem.dirichletbc(g, fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets))


def left(x):
    return np.isclose(x[0], 0)


def hooke(lame, shear):
    return lambda w: lame * ufl.div(w) * ufl.Identity(len(w)) + 2 * shear * ufl.sym(ufl.grad(w))


def two_phase_diffusion(D1, D2, h, method="dual", reaction=1.0, **options):
    """The problem of tests/data/solves.json: its reduced functional, and its state."""
    mesh, dim = D1.mesh, D1.mesh.topology.dim
    phases, h = [D1 - D2, D1 & D2], fem.Constant(mesh, h)
    A = [ufl.diag(ufl.as_vector(1 + 4 * axis)) for axis in np.eye(dim)[:2]]
    V = fem.functionspace(mesh, ("Lagrange", 1))
    W = ufl.MixedFunctionSpace(V, V)
    u, v, x = ufl.TrialFunctions(W), ufl.TestFunctions(W), ufl.SpatialCoordinate(mesh)
    gamma, facet = dm.interface(*phases), ufl.FacetNormal(mesh)
    n, dx = dm.normal(gamma), [dm.dx(phase) for phase in phases]

    def energy(u, v):
        return sum(ufl.dot(A[i] * ufl.grad(u[i]), ufl.grad(v[i])) * dx[i] for i in range(2))

    fluxes = [lambda w, A=A: A * ufl.grad(w) for A in A]
    weights = [ufl.dot(n, A * n) for A in A]
    a = energy(u, v) + dm.nitsche_coupling(
        u, v, fluxes, gamma, 500 * ufl.CellDiameter(mesh) / h, weights
    )
    for i, phase in enumerate(phases):
        jumps = ufl.jump(ufl.grad(u[i]), facet) * ufl.jump(ufl.grad(v[i]), facet)
        a += fem.Constant(mesh, reaction) * u[i] * v[i] * dx[i] + 0.5 * h * jumps * dm.dGhost(phase)
    state = dm.LinearProblem(a, sum((1 + x[0]) * v[i] * dx[i] for i in range(2)), **options)
    level_sets = D1.level_sets + D2.level_sets
    return dm.ReducedFunctional(energy(state.u, state.u), level_sets, [state], method), state


def poisson(omega, degree=1, source=1.0, **options):
    """A reaction-diffusion problem with natural conditions: its state and compliance."""
    V = fem.functionspace(omega.mesh, ("Lagrange", degree))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(omega.mesh)
    a = (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * dm.dx(omega)
    L = source * (1 + x[0]) * v * dm.dx(omega)
    state = dm.LinearProblem(a + dm.ghost_penalty(u, v, omega, order=degree), L, **options)
    return state, ufl.action(L, state.u)

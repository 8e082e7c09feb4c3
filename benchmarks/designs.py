# SPDX-License-Identifier: MIT
"""The design problems that `make validate` solves. Each returns the arguments of ``dm.minimise``.

Elasticity has E = 1 and nu = 0.3, in plane stress in 2D. Loads and springs are totals. Each model
takes the degree of its element, so that a design can be judged by P2.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

import dolfinx
import dolfinx_multiphase as dm
import ufl
from dolfinx import fem

Problem = dict[str, Any]
Where = Callable[[np.ndarray], np.ndarray]


def rectangle(width: float, cells: int, comm: MPI.Comm = MPI.COMM_WORLD) -> dolfinx.mesh.Mesh:
    """Return [0, width] x [0, 1], with this many crossed cells per unit length."""
    counts, crossed = [round(width * cells), cells], dolfinx.mesh.DiagonalType.crossed
    return dolfinx.mesh.create_rectangle(comm, [[0, 0], [width, 1]], counts, diagonal=crossed)


def facets(design: dm.Design, where: Where) -> np.ndarray:
    """Return the exterior facets whose vertices all satisfy a condition."""
    return dolfinx.mesh.locate_entities_boundary(design.mesh, design.mesh.topology.dim - 1, where)


def held(V: fem.FunctionSpace, where: np.ndarray) -> fem.DirichletBC:
    """Hold a field, or one component of it, at zero on some facets."""
    dofs = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, where)
    return fem.dirichletbc(np.zeros(V.value_shape) if V.value_shape else 0.0, dofs, V)


def patch(design: dm.Design, *faces: Where) -> tuple[ufl.Measure, fem.Constant]:
    """Return the measure of the mesh's boundary where all the faces are negative, and 1 / size."""
    region = dm.Region(dm.level_set(design.mesh, faces[0]))
    for face in faces[1:]:
        region &= dm.Region(dm.level_set(design.mesh, face))
    ds = dm.ds(region)
    return ds, fem.Constant(design.mesh, 1 / dm.integrate(1 * ds))


def elasticity(design: dm.Design, clamp: np.ndarray, degree: int) -> tuple[ufl.Form, Any, Any]:
    """Return the stiffness of the phase "solid", with its trial and test functions."""
    dim, body = design.mesh.geometry.dim, design["solid"]
    V = fem.functionspace(design.mesh, ("Lagrange", degree, (dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    lame = 0.3 / (0.91 if dim == 2 else 0.52)
    stress = lame * ufl.div(u) * ufl.Identity(dim) + ufl.sym(ufl.grad(u)) / 1.3
    springs = 1e-4 * dm.isolated_volumes(body, facets=clamp)
    a = (ufl.inner(stress, ufl.grad(v)) + springs * ufl.dot(u, v)) * dm.dx(body)
    return a + dm.ghost_penalty(u, v, body, 0.01, degree), u, v


def solved(design: dm.Design, a: ufl.Form, L: ufl.Form, J: ufl.Form, bcs: list) -> dm.Functional:
    """Return the linear form J at the solution of a symmetric problem."""
    state = dm.LinearProblem(a, L, bcs=bcs, petsc_options={"pc_type": "cholesky"})
    return dm.ReducedFunctional(ufl.action(J, state.u), design.level_sets, problems=[state])


def cantilever(
    volume: float | None = None,
    compliance: float | None = None,
    length: float = 2.0,
    height: float = 0.5,
    cells: int = 20,
) -> Problem:
    """The stiffest beam of a given volume, or the lightest of a given compliance."""

    def model(design: dm.Design, degree: int = 1) -> tuple:
        clamp = facets(design, lambda x: np.isclose(x[0], 0))
        a, _, v = elasticity(design, clamp, degree)
        ds, mean = patch(
            design, lambda x: length - 0.01 - x[0], lambda x: abs(x[1] - height) - 0.05
        )
        L = -mean * v[1] * ds
        work, share = (
            solved(design, a, L, L, [held(v.ufl_function_space(), clamp)]),
            design.fraction,
        )
        if compliance:
            return share("solid"), [work <= compliance]
        return work, [share("solid") <= volume]

    pad = dm.box([length - 0.03, height - 0.06], [length, height + 0.06])
    mesh = rectangle(length, cells)
    return {"model": model, "mesh": mesh, "phases": ["solid"], "keep": {"solid": pad}}


def cantilever_3d(cells: int = 12) -> Problem:
    """The stiffest beam that fills 15% of a 2 x 1 x 1 block."""

    def model(design: dm.Design, degree: int = 1) -> tuple:
        clamp = facets(design, lambda x: np.isclose(x[0], 0))
        a, _, v = elasticity(design, clamp, degree)
        ds, mean = patch(design, *dm.box([1.99, 0.4, 0.4], [3, 0.6, 0.6]).faces)
        L = -mean * v[2] * ds
        work = solved(design, a, L, L, [held(v.ufl_function_space(), clamp)])
        return work, [design.fraction("solid") <= 0.15]

    mesh = dolfinx.mesh.create_box(
        MPI.COMM_WORLD, [[0, 0, 0], [2, 1, 1]], [2 * cells, cells, cells]
    )
    pad = dm.box([1.9, 0.4, 0.4], [2, 0.6, 0.6])
    return {"model": model, "mesh": mesh, "phases": ["solid"], "keep": {"solid": pad}}


def inverter(cells: int = 25) -> Problem:
    """The upper half of a mechanism whose output moves against its input."""

    def model(design: dm.Design, degree: int = 1) -> tuple:
        clamp = facets(design, lambda x: np.isclose(x[0], 0) & (x[1] > 0.89))
        a, u, v = elasticity(design, clamp, degree)
        ports = []
        for x0 in (0, 2):
            end = facets(design, lambda x, x0=x0: np.isclose(x[0], x0))
            ds = dm.ds(dm.Region(dm.level_set(design.mesh, lambda x: x[1] - 0.08)), end)
            a += 0.1 / 0.08 * u[0] * v[0] * ds
            ports.append(v[0] / 0.08 * ds)
        V = v.ufl_function_space()
        bcs = [held(V, clamp), held(V.sub(1), facets(design, lambda x: np.isclose(x[1], 0)))]
        return solved(design, a, *ports, bcs), [design.fraction("solid") <= 0.3]

    corners = [([0, 0], [0.08, 0.08]), ([1.92, 0], [2, 0.08]), ([0, 0.89], [0.08, 1])]
    keep = {"solid": [dm.box(*pair) for pair in corners]}
    arguments = {"model": model, "mesh": rectangle(2, cells), "phases": ["solid"], "keep": keep}
    return arguments | {"min_thickness": 0.06}


def conduction(design: dm.Design, k: list[float], cold: np.ndarray, degree: int) -> dm.Functional:
    """Return the integral of u, where -div(k grad u) = 1 in two phases, and u = 0 on `cold`."""
    V = fem.functionspace(design.mesh, ("Lagrange", degree))
    W, phases = ufl.MixedFunctionSpace(V, V), list(design.regions.values())
    u, v, dx = ufl.TrialFunctions(W), ufl.TestFunctions(W), [dm.dx(D) for D in phases]
    flux = [lambda w, k=k: k * ufl.grad(w) for k in k]
    penalty = 40 * degree**2 * k[0] * k[1] / (k[0] + k[1])
    a = dm.nitsche_coupling(u, v, flux, dm.interface(*phases), penalty, k)
    for i in range(2):
        a += ufl.dot(flux[i](u[i]), ufl.grad(v[i])) * dx[i]
        a += dm.ghost_penalty(u[i], v[i], phases[i], 0.05 * k[i], degree)
    options = {"pc_type": "cholesky"}
    L = v[0] * dx[0] + v[1] * dx[1]
    state = dm.LinearProblem(a, L, bcs=[held(V, cold)], petsc_options=options)
    J = state.u[0] * dx[0] + state.u[1] * dx[1]
    return dm.ReducedFunctional(J, design.level_sets, problems=[state])


def heat_tree(cells: int = 25, thickness: float = 0.008) -> Problem:
    """A conductor on 10% of a heated square, which drains it through a short piece of one side."""

    def model(design: dm.Design, degree: int = 1) -> tuple:
        sink = facets(design, lambda x: np.isclose(x[1], 0) & (abs(x[0] - 0.5) < 0.05 + 1e-9))
        return conduction(design, [1, 0.001], sink, degree), [design.fraction("tree") <= 0.1]

    arguments = {"model": model, "mesh": rectangle(1, cells), "phases": ["tree", "rest"]}
    return arguments | {"void": False, "min_thickness": thickness}


def disc(cells: int = 25) -> Problem:
    """The warmest unit disc of two conductors in equal parts."""

    def model(design: dm.Design, degree: int = 1) -> tuple:
        rim = facets(design, lambda x: np.full(x.shape[1], True))
        return -conduction(design, [2, 1], rim, degree), [design.fraction("good") - 0.5]

    mesh = rectangle(1, 2 * cells)
    x = mesh.geometry.x[:, :2]
    x[:] = 2 * x - 1
    radii = np.linalg.norm(x, axis=1, keepdims=True)
    outer = abs(x).max(axis=1, keepdims=True)
    x *= 1 - outer + outer**2 / np.where(radii > 0, radii, 1)
    return {"model": model, "mesh": mesh, "phases": ["good", "poor"], "void": False}


def partition(cells: int = 25) -> Problem:
    """The shortest interfaces that divide the unit square into three equal parts."""
    names = ["a", "b", "c"]

    def model(design: dm.Design, degree: int = 1) -> tuple:
        pairs = [dm.interface(design[names[i - 1]], design[names[i]]) for i in range(3)]
        length = dm.ReducedFunctional(sum(1 * dm.dGamma(s) for s in pairs), design.level_sets)
        return length, [design.fraction(name) - 1 / 3 for name in names]

    def sector(i: int) -> Where:
        angles = np.pi / 2 + 2 * np.pi / 3 * (i + np.arange(3))
        axes = np.c_[np.cos(angles), np.sin(angles)]
        return lambda x: ((axes[1:] - axes[0]) @ (x[:2] - 0.5)).max(axis=0) / np.sqrt(3)

    arguments = {"model": model, "mesh": rectangle(1, cells), "phases": names, "void": False}
    return arguments | {"start": {name: sector(i) for i, name in enumerate(names)}}

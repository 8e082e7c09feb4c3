# SPDX-License-Identifier: MIT
"""Mistakes in using problems, tools and output get a message that names them, on every rank."""

import warnings

import numpy as np
import pytest
from formulations import poisson
from helpers import WORLD, regions, unit_mesh

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from dolfinx_multiphase.parallel import collective


class NeedsTwo(Exception):
    def __init__(self, what, where):
        super().__init__(f"{what} {where}")


def local_error():
    class Local(KeyError):
        pass

    return Local("no data here")


@pytest.mark.parametrize(
    "make, kind",
    [
        (lambda: RuntimeError("no data here", lambda: None), RuntimeError),
        (lambda: NeedsTwo("no data", "here"), NeedsTwo),
        (lambda: KeyboardInterrupt("no data here"), KeyboardInterrupt),
        (local_error, KeyError),
    ],
)
def test_an_error_that_cannot_be_pickled_reaches_every_rank_as_one_class(make, kind):
    with pytest.raises(kind, match="no data here") as caught, collective(WORLD):
        if WORLD.rank == WORLD.size - 1:
            raise make()
    assert len(set(WORLD.allgather(caught.type.__name__))) == 1


def test_a_solution_whose_problem_is_not_listed_draws_a_warning():
    body, fixed = regions(unit_mesh(2, 4), lambda x: x[0] - 0.6, lambda x: x[0] - 0.9)
    (first, compliance), V = poisson(body), body.level_sets[0].function_space
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), dm.dx(body)
    second = dm.LinearProblem(u * v * dx, first.u * v * dx)
    for J, problems in [(compliance, []), (second.u * dx, [second]), (second.u * dx, [first])]:
        with pytest.warns(UserWarning, match="not in its `problems`"):
            dm.ReducedFunctional(J, body.level_sets, problems)

    target, _ = poisson(fixed)
    target.solve()
    later = fem.Function(V)
    with warnings.catch_warnings(action="error"):
        dm.ReducedFunctional(second.u * dx, body.level_sets, [first, second])
        dm.ReducedFunctional(first.u.copy() * target.u * dx, body.level_sets)
        early = dm.ReducedFunctional(later * dx, body.level_sets)
    third = second.with_load(v * dx, later)
    with pytest.warns(UserWarning, match="not in its `problems`"):
        early.value()
    assert third.solves == 0


def test_wrong_types_are_told_what_is_wanted(folder):
    (body,) = regions(unit_mesh(2, 4), lambda x: x[0] - 0.6)
    (phi,), mesh = body.level_sets, body.mesh
    V, tags = phi.function_space, meshtags(mesh, 2, np.zeros(0, np.int32), 1)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = u * v * dm.dx(body), v * dm.dx(body)
    area = dm.ReducedFunctional(1 * dm.dx(body), [phi])
    optimiser = dm.HilbertianProjection(area)
    for message, call in [
        ("dm.Region or an array.*MeshTags", lambda: dm.HilbertianExtension(V, fixed=tags)),
        ("dm.Region or an array.*Function", lambda: dm.HilbertianExtension(V, fixed=phi)),
        ("dm.Region or an array", lambda: dm.HilbertianExtension(V, fixed=[body])),
        ("dm.Region or an array", lambda: dm.HilbertianExtension(V, fixed=[0.5])),
        ("alpha must be a number", lambda: dm.HilbertianExtension(V, body)),
        (r"gradient\(\) returns, not a list", lambda: dm.HilbertianExtension(V)(area.gradient())),
        ("function space.*not Mesh", lambda: dm.HilbertianExtension(mesh)),
        ("function space.*not Function", lambda: dm.Transport(phi)),
        ("function space.*not Function", lambda: dm.PicardReinitialisation(phi)),
        ("an integer", lambda: dm.PicardReinitialisation(V, max_iterations=2.5)),
        ("speed must be", lambda: dm.shift(phi, 1.0, 0.1)),
        ("time must be", lambda: dm.shift(phi, phi, "long")),
        ("dirichletbc, not a list of MeshTags", lambda: dm.LinearProblem(a, L, bcs=[tags])),
        ("petsc_options must", lambda: dm.LinearProblem(a, L, petsc_options=dm.amg_options)),
        ("prefix must", lambda: dm.LinearProblem(a, L, petsc_options_prefix=1)),
        ("jit_options must", lambda: dm.LinearProblem(a, L, jit_options="-O3")),
        ("square table", lambda: dm.LinearProblem([a], L)),
        ("Function.*not Argument", lambda: dm.NonlinearProblem(L, u)),
        ("LinearProblem.*Function", lambda: dm.ReducedFunctional(phi * ufl.dx, [phi], [phi])),
        ("ReducedFunctional.*not Form", lambda: dm.taylor_test(1 * dm.dx(body))),
        ("directions must", lambda: dm.taylor_test(area, directions=[phi.x.array])),
        ("path must", lambda: dm.save_checkpoint([phi], folder / "a")),
        ("path must", lambda: dm.load_checkpoint(3, [phi])),
        ("path must", lambda: dm.ParaViewWriter(None, body)),
        ("rows", lambda: dm.plot_history([optimiser])),
        ("optimiser must", lambda: next(dm.record(area, folder, {"body": body}))),
        ("phases must", lambda: next(dm.record(optimiser, folder, [body]))),
        ("dm.Region, not Function", lambda: next(dm.record(optimiser, folder, {"body": phi}))),
    ]:
        with pytest.raises(TypeError, match=message):
            call()


def test_unusual_types_that_have_one_meaning_are_taken():
    (body,) = regions(unit_mesh(2, 4), lambda x: x[0] - 0.6)
    (phi,), dx = body.level_sets, dm.dx(body)
    V, area = phi.function_space, dm.ReducedFunctional(1 * dx, [phi])
    assert dm.integrate(dm.form(1 * dx, entity_maps={}.values())) == pytest.approx(0.6)
    dm.HilbertianExtension(V, "2", petsc_options=[*dm.amg_options("1e-8").items()])
    with pytest.warns(UserWarning, match="two or more"):
        assert dm.taylor_test(area, steps=[1e-6]).remainders[0] < 1e-10
    speed = fem.Function(V)
    speed.x.array[:] = 1
    dm.shift(phi, speed, np.full(len(phi.x.array), 0.1))
    assert area.value() == pytest.approx(0.7)


def test_fields_on_different_meshes_solve_unless_they_are_coupled():
    spaces = [fem.functionspace(unit_mesh(2, n), ("Lagrange", 1)) for n in (3, 4)]
    u, v = ([make(V) for V in spaces] for make in (ufl.TrialFunction, ufl.TestFunction))
    a = [[u[0] * v[0] * ufl.dx, None], [None, u[1] * v[1] * ufl.dx]]
    L = [w * ufl.dx for w in v]
    for solution in dm.LinearProblem(a, L).solve():
        assert np.allclose(solution.x.array, 1)
    a[0][1] = u[1] * v[0] * ufl.dx(spaces[0].mesh)
    with pytest.raises(ValueError, match="different meshes"):
        dm.LinearProblem(a, L)

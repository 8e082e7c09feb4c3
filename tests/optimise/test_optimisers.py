# SPDX-License-Identifier: MIT
"""The optimisers, on problems whose optima are known."""

import json

import numpy as np
import pytest
from helpers import largest, regions, size, unit_mesh

import dolfinx_multiphase as dm
import ufl
from dolfinx import fem

both_optimisers = pytest.mark.parametrize(
    "method", [dm.HilbertianProjection, dm.AugmentedLagrangian]
)


def well(n=24, stretch=lambda x: x):
    """J is the integral of r^2 - 0.09: least on the disc of radius 0.3, or of any given area."""
    mesh = unit_mesh(2, n)
    mesh.geometry.x[:] = stretch(mesh.geometry.x)
    (D,) = regions(mesh, dm.box([0.2, 0.3], [0.65, 0.6]))
    x = ufl.SpatialCoordinate(mesh)
    J = ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 - 0.09) * dm.dx(D)
    return (
        D,
        dm.ReducedFunctional(J, D.level_sets),
        dm.ReducedFunctional(1 * dm.dx(D), D.level_sets),
    )


def least(area):
    return area**2 / (2 * np.pi) - 0.09 * area


@both_optimisers
@pytest.mark.parametrize(
    "constraints, area",
    [
        (lambda volume: [], 0.09 * np.pi),
        (lambda volume: [volume - 0.2], 0.2),
        (lambda volume: [volume <= 0.1], 0.1),
        (lambda volume: [volume >= 0.2, volume <= 0.4], 0.09 * np.pi),
        (lambda volume: [volume >= 0.35], 0.35),
    ],
)
def test_the_best_disc_is_found(method, constraints, area):
    _, J, volume = well()
    optimiser = method(J, constraints(volume), progress=False)
    last = optimiser.run()
    assert optimiser.converged and last.objective == J.value()
    assert last.objective == pytest.approx(least(area), rel=0.005)
    assert volume.value() == pytest.approx(area, rel=0.02)


def test_a_graded_mesh():
    _, J, volume = well(30, lambda x: 0.5 + (x - 0.5) * (0.2 + 3.2 * (x - 0.5) ** 2) * [1, 1, 0])
    optimiser = dm.HilbertianProjection(J, [volume - 0.05], progress=False)
    assert (
        optimiser.run().objective == pytest.approx(least(0.05), rel=0.005) and optimiser.converged
    )


@pytest.mark.parametrize(
    "reinitialisation", [dm.GeometricReinitialisation, dm.PicardReinitialisation]
)
def test_the_tools_can_be_replaced(reinitialisation):
    D, J, volume = well(16)
    V = D.level_sets[0].function_space
    tools = {"evolve": dm.Transport(V), "reinitialise": reinitialisation(V)}
    optimiser = dm.HilbertianProjection(J, [volume - 0.2], progress=False, **tools)
    assert optimiser.run().objective == pytest.approx(least(0.2), rel=0.01) and optimiser.converged


def test_a_fixed_region_keeps_its_area():
    D, J, _ = well()
    fixed = dm.Region(dm.level_set(D.mesh, lambda x: x[0] - 0.35))
    D.level_sets[0].x.array[:] *= 7
    held, free = size(dm.dx(D & fixed)), size(dm.dx(D - fixed))
    dm.HilbertianProjection(J, fixed=fixed, max_iterations=15, progress=False).run()
    assert size(dm.dx(D & fixed)) == pytest.approx(held, rel=1e-13)
    assert size(dm.dx(D - fixed)) > 2 * free


@both_optimisers
@pytest.mark.parametrize("trials", [3, 10])
def test_a_wrong_gradient_is_reported_and_the_design_restored(method, trials, caplog):
    D, J, _ = well()
    phi, tried, right = D.level_sets[0], [], J.gradient

    def wrong():
        (vector,) = right()
        vector.array[:] *= -1
        return [vector]

    def evolve(*arguments):
        tried.append(1)
        dm.shift(*arguments)

    J.gradient = wrong
    optimiser = method(J, max_trials=trials, evolve=evolve, progress=False)
    designs = [phi.x.array.copy() for _ in optimiser]
    assert len(tried) == trials and len(designs) == 1
    assert optimiser.status == "line_search_failed" and not optimiser.converged
    assert largest(phi.x.array - designs[0]) == 0
    assert D.mesh.comm.rank > 0 or "taylor_test" in caplog.text


def test_an_interrupted_trial_leaves_the_accepted_design():
    _, J, _ = well()

    def evolve(phi, speed, time):
        phi.x.array[:] = np.nan
        raise KeyboardInterrupt

    optimiser = dm.HilbertianProjection(J, evolve=evolve, progress=False)
    with pytest.raises(KeyboardInterrupt):
        optimiser.run()
    assert J.value() == optimiser.history[-1].objective


@both_optimisers
@pytest.mark.parametrize("target", [0.25, 0.3])
def test_dependent_constant_and_conflicting_constraints(method, target):
    D1, D2 = regions(unit_mesh(2, 12), lambda x: x[0] - 0.3, lambda x: x[1] - 0.6)
    level_sets = D1.level_sets + D2.level_sets
    areas = [
        dm.ReducedFunctional(1 * dm.dx(a & b), level_sets) for a in (D1, ~D1) for b in (D2, ~D2)
    ]
    constraints = [area - target for area in areas] + [sum(areas) - 1]
    optimiser = method(0 * areas[0], constraints, progress=False)
    assert all(np.isfinite(step.constraints).all() for step in optimiser)
    if target == 0.25:
        assert optimiser.converged
        assert [area.value() for area in areas] == pytest.approx([0.25] * 4, abs=1e-3)
    else:
        assert optimiser.status == "constraints_unmet" and "constraint 1 is" in optimiser.message


@both_optimisers
def test_a_restored_state_continues_the_same_run(method):
    def make(limit):
        D, J, volume = well(12)
        return D.level_sets[0], method(J, [volume - 0.2], max_iterations=limit, progress=False)

    (_, straight), (phi, first), (psi, second) = make(10), make(5), make(10)
    straight.run(), first.run()
    assert first.status == "max_iterations" and len(first.history) == 6
    psi.x.array[:] = phi.x.array
    second.restore(json.loads(json.dumps(first.state())))
    second.run()
    expected = [step.objective for step in straight.history]
    assert [step.objective for step in second.history] == pytest.approx(expected, rel=1e-10)


def test_progress_is_shown_on_one_rank(capsys):
    D, J, volume = well(8)
    dm.HilbertianProjection(J, report={"area": volume}, max_iterations=2).run()
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == (5 if D.mesh.comm.rank == 0 else 0)
    assert not lines or lines[0].split()[:3] == ["iteration", "objective", "area"]


def test_bad_settings_are_refused():
    D, J, volume = well(4)
    with pytest.raises(TypeError, match="=="):
        dm.HilbertianProjection(J, [volume == 0.3])
    with pytest.raises(ValueError, match="max_step"):
        dm.HilbertianProjection(J, max_step=0)
    other = dm.level_set(D.mesh, lambda x: x[0] - 0.5)
    with pytest.raises(ValueError, match="does not list"):
        dm.HilbertianProjection(J, [dm.ReducedFunctional(1 * dm.dx(D & dm.Region(other)), [other])])
    with pytest.raises(ValueError, match="AugmentedLagrangian"):
        dm.HilbertianProjection(J).restore(dm.AugmentedLagrangian(J).state())


def test_a_finished_run_follows_a_changed_problem():
    D, J, volume = well(16)
    density = fem.Constant(D.mesh, 1.0)
    mass = dm.ReducedFunctional(density * dm.dx(D), D.level_sets)
    optimiser = dm.HilbertianProjection(J, (c for c in [mass - 0.2]), progress=False)
    for density.value, area in [(1.0, 0.2), (2.0, 0.1)]:
        optimiser.run()
        assert optimiser.converged and volume.value() == pytest.approx(area, rel=2e-3)
    with pytest.raises(ValueError, match="already has a column"):
        dm.HilbertianProjection(J, report={"objective": volume})


@both_optimisers
@pytest.mark.parametrize("share", [0.0, 1e-4])
@pytest.mark.parametrize("limit, status", [(1, "line_search_failed"), (0.05, "constraints_unmet")])
def test_a_design_that_cannot_move_has_not_converged(method, share, limit, status):
    def evolve(phi, speed, time):
        dm.shift(phi, speed, share * time)

    _, J, volume = well(8)
    optimiser = method(J, [volume <= limit], evolve=evolve, max_iterations=200, progress=False)
    assert optimiser.run().objective == J.value()
    assert optimiser.status == status and "cannot move" in optimiser.message


@both_optimisers
def test_tiny_steps_do_not_pass_for_convergence(method):
    optimiser = method(well(8)[1], max_step=1e-6, max_iterations=70, progress=False)
    optimiser.run()
    assert optimiser.status == "max_iterations"


@both_optimisers
@pytest.mark.parametrize("constrained", [False, True])
def test_constants_and_units_do_not_change_the_design(method, constrained):
    def found(inside=0.0, outside=0.0, unit=1.0, other_unit=1.0):
        D, _, volume = well(12)
        x, constant = ufl.SpatialCoordinate(D.mesh), fem.Constant(D.mesh, inside)
        J = ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 - 0.09) * dm.dx(D) + constant * ufl.dx(D.mesh)
        J = unit * dm.ReducedFunctional(J, D.level_sets) + outside
        optimiser = method(J, [other_unit * (volume - 0.2)] * constrained, progress=False)
        optimiser.run()
        assert optimiser.converged
        return len(optimiser.history), volume.value()

    expected = found()
    for change in ({"inside": 100.0}, {"outside": -100.0}, {"unit": 1e9, "other_unit": 1e-7}):
        assert found(**change) == pytest.approx(expected, rel=1e-6)


@both_optimisers
def test_a_run_that_starts_at_the_optimum_converges(method):
    _, J, _ = well()
    for _ in range(2):
        optimiser = method(J, progress=False)
        assert optimiser.run().objective == pytest.approx(least(0.09 * np.pi), rel=1e-4)
        assert optimiser.converged

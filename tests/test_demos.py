# SPDX-License-Identifier: MIT
"""Each demo, small and for a few iterations."""

import numpy as np
import pytest
from helpers import WORLD, size
from running import history, run_demo

import dolfinx_multiphase as dm

# Short enough that no junction crosses a facet, and long enough to stay above rounding error.
STEPS = 4.8e-3 / 2 ** np.arange(4)


@pytest.mark.parametrize(
    "name, options, targets, load",
    [
        ("diffusion", ["--resolution", 25], [0.05] * 2, 0.4),
        ("diffusion", ["--resolution", 25, "--obstacles"], [0.1] * 2, 0.4),
        ("diffusion_3d", ["--resolution", 20], [0.02] * 3, 3 * 0.05**2),
        ("diffusion_3d", ["--resolution", 20, "--iterative"], [0.02] * 3, 3 * 0.05**2),
        ("cantilever", ["--resolution", 20], [0.15] * 2, 0.04),
        ("cantilever_3d", ["--resolution", 8], [0.1] * 2, None),
        ("fsi", ["--resolution", 100], [0.035] * 2, None),
    ],
)
def test_a_few_iterations(name, options, targets, load, folder):
    demo = run_demo(name, *options, "--max-iterations", 3, "--output", folder)
    WORLD.barrier()
    columns = history(folder)
    assert columns["iteration"] == [0, 1, 2, 3] and min(columns["seconds"]) > 0
    assert columns["objective"][-1] == demo["J"].value() > 0
    volumes = np.transpose([columns[f"volume_{i + 1}"] for i in range(len(targets))])
    misses = abs(volumes - targets).sum(axis=1)
    assert misses[-1] < 0.97 * misses[0]
    assert load is None or columns["load"] == pytest.approx([load] * 4, rel=1e-12)
    for phi in demo["J"].level_sets:
        assert dm.taylor_test(demo["J"], phi, steps=STEPS).order == pytest.approx(2, abs=0.1)
    written = {path.name for path in folder.iterdir()}
    assert {"design.png", "history.png", "checkpoint.dmc"} < written and list(folder.glob("*.pvd"))


@pytest.mark.parametrize("scale", [1, 1000])
def test_the_conductor_becomes_a_cross(scale, folder):
    demo = run_demo("diffusion", "--resolution", 40, "--scale", scale, "--output", folder)
    last = demo["optimiser"].history[-1]
    assert demo["optimiser"].converged and np.all(np.abs(last.constraints) < 1e-3)
    # No design has less than 0.0736, and a straight cross has 0.0811.
    assert 0.0736 < last.objective / scale**4 < 0.085
    for axis, phase in [(1, demo["omega1"]), (0, demo["omega2"])]:
        strip = dm.Region(demo["level_set"](lambda x, axis=axis: abs(x[axis] - 0.5) - 0.05))
        assert size(dm.dx(phase & strip)) > 0.97 * size(dm.dx(phase))


def test_the_bracket_sheds_material_and_stiffens(folder):
    demo = run_demo("bracket", "--resolution", 16, "--max-iterations", 40, "--output", folder)
    steps = demo["optimiser"].history
    first = next(step for step in steps if step.constraints[0] < 0.005)
    assert steps[-1].constraints[0] < 0.002 and steps[-1].objective < first.objective


def test_the_poisson_demo_converges():
    errors = run_demo("poisson")["errors"]
    assert np.log2(errors[0] / errors[-1]) / 2 > 1.9

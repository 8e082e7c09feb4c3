# SPDX-License-Identifier: MIT
"""Recording into a folder again, or being interrupted, loses no results."""

import signal
from contextlib import nullcontext

import pytest
from helpers import WORLD, largest, regions, unit_mesh
from running import history

import dolfinx_multiphase as dm


def shrinking(iterations):
    (body,) = regions(unit_mesh(2, 12), dm.ball([0.5, 0.5], 0.4))
    area = dm.ReducedFunctional(1 * dm.dx(body), body.level_sets)
    optimiser = dm.HilbertianProjection(area, max_iterations=iterations, progress=False)
    return optimiser, {"body": body}


def assert_saved(folder, optimiser, entries):
    (phi,) = optimiser.level_sets
    saved = phi.copy()
    state = dm.load_checkpoint(folder / "checkpoint.dmc", [saved])
    assert largest(saved.x.array - phi.x.array) == 0
    assert len(state["history"]) == len(history(folder)["iteration"]) == len(optimiser.history)
    assert (folder / "body.pvd").read_text().count("<DataSet") == entries
    WORLD.barrier()


def test_running_a_cell_again_keeps_and_continues_its_own_results(folder):
    optimiser, phases = shrinking(2)
    for iterations in (2, 2, 3):
        optimiser.max_iterations = iterations
        list(dm.record(optimiser, folder, phases, overwrite=True, every=1))
        assert_saved(folder, optimiser, iterations + 1)


def test_a_finished_optimiser_is_saved_and_replaces_another_run_only_once_it_can(folder):
    first, phases = shrinking(2)
    first.run()
    list(dm.record(first, folder, phases))
    assert_saved(folder, first, 1)

    def fail(phi):
        raise RuntimeError("no first step")

    second, phases = shrinking(1)
    area = dm.ReducedFunctional(1 * dm.dx(phases["body"]), second.level_sets)
    with pytest.raises(RuntimeError, match="no first step"):
        next(
            dm.record(
                dm.HilbertianProjection(area, reinitialise=fail), folder, phases, overwrite=True
            )
        )
    with pytest.raises(TypeError, match="not a Function"):
        next(dm.record(second, folder, phases, {"body": {"u": 1}}, overwrite=True))
    assert_saved(folder, first, 1)
    list(dm.record(second, folder, phases, overwrite=True))
    assert_saved(folder, second, 2)


@pytest.mark.parametrize("when", [1, 3])
def test_ctrl_c_on_one_rank_interrupts_all_with_the_step_saved(folder, when):
    optimiser, phases = shrinking(3)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            for step in dm.record(optimiser, folder, phases, every=1):
                if step.iteration == when and WORLD.rank == 0:
                    signal.raise_signal(signal.SIGINT)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)
    assert_saved(folder, optimiser, when + 1)


def steps_saved(folder):
    WORLD.barrier()
    count = len(history(folder)["iteration"])
    WORLD.barrier()
    return count


def test_checkpoints_and_pictures_can_be_turned_down(folder):
    optimiser, phases = shrinking(3)
    steps = dm.record(optimiser, folder, phases, checkpoint_every=2, pictures=False)
    assert [steps_saved(folder) for _ in steps] == [1, 1, 3, 3]
    assert_saved(folder, optimiser, 2)
    assert not list(folder.glob("*.png"))
    with pytest.raises(ValueError, match="checkpoint_every"):
        next(dm.record(optimiser, folder, phases, resume=True, checkpoint_every=0))


@pytest.mark.parametrize("how", ["break", "error in the loop", "error in a step", "held"])
def test_the_last_step_is_saved_however_the_loop_is_left(folder, how):
    optimiser, phases = shrinking(4)
    (phi,), held = optimiser.level_sets, []

    def steps():
        made = dm.record(optimiser, folder, phases, checkpoint_every=100)
        held.extend([made] * (how == "held"))
        return made

    with pytest.raises(ZeroDivisionError) if "error" in how else nullcontext():
        for step in steps():
            if step.iteration == 2:
                accepted = phi.x.array.copy()
                phi.x.array[:] += 0.01
                optimiser._propose = lambda *_: 1 / 0
                if how == "error in the loop":
                    raise ZeroDivisionError
                if how != "error in a step":
                    break
    if held:
        # A run that is still open is saved before another takes its folder.
        list(dm.record(shrinking(0)[0], folder, phases, resume=True, pictures=False))
        held.pop().close()
    state = dm.load_checkpoint(folder / "checkpoint.dmc", [phi])
    assert len(state["history"]) == steps_saved(folder) == 3
    assert largest(phi.x.array - accepted) == 0

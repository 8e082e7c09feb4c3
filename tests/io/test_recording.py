# SPDX-License-Identifier: MIT
"""Stopping and resuming a recorded run, as a cluster's scheduler would."""

import os
import resource
import signal
import time

import numpy as np
import pytest
from helpers import WORLD
from running import RELEASED, finish, history, run_demo, start_demo

SMALL = "--resolution", 25


def options(folder, iterations, *more):
    return *SMALL, "--output", folder, "--max-iterations", iterations, *more


def assert_same_run(folder, other):
    ours, theirs = history(folder), history(other)
    for name in ("iteration", "objective", "volume_1", "volume_2"):
        assert ours[name] == pytest.approx(theirs[name], rel=1e-5)


def wait_for_a_step(process):
    """Return the number of the next iteration that a run prints."""
    for line in process.stdout:
        if line.split()[0].isdigit():
            return int(line.split()[0])
    raise AssertionError("The run ended early.")


@pytest.mark.skip_in_parallel
def test_four_iterations_on_two_ranks_and_four_on_three_equal_eight_on_one(folder):
    run_demo("released", *options(folder / "straight", 8))
    finish(start_demo("released", *options(folder / "split", 4), ranks=2))
    finish(start_demo("released", *options(folder / "split", 8, "--resume"), ranks=3))
    assert_same_run(folder / "split", folder / "straight")


@pytest.mark.skip_in_parallel
def test_twenty_kills_lose_at_most_the_step_in_hand(folder):
    run_demo("released", *options(folder / "straight", 3))
    killed, rng, reached = folder / "killed", np.random.default_rng(0), -1
    script, text = folder / "every_step.py", (RELEASED / "demo_diffusion.py").read_text()
    script.write_text(text.replace("resume=", "checkpoint_every=1, resume="))
    for _ in range(20):
        process = start_demo(script, *options(killed, 1000, "--resume"))
        # A step is printed just before it is saved, so the shorter waits end while writing.
        step = wait_for_a_step(process)
        time.sleep(10 ** rng.uniform(-3.5, -1.5))
        process.kill()
        lines = finish(process, -signal.SIGKILL).splitlines()
        assert step >= reached
        reached = step + sum(line.split()[0].isdigit() for line in lines)
    run_demo("released", *options(killed, reached + 1, "--resume"))
    run_demo("released", *options(folder / "straight", reached + 1, "--resume"))
    assert reached > 3
    assert_same_run(killed, folder / "straight")


@pytest.mark.skip_in_parallel
def test_sigterm_finishes_the_step_and_a_full_disk_spares_the_checkpoint(folder):
    process = start_demo("released", *options(folder, 1000))
    wait_for_a_step(process)
    for _ in range(2):
        os.kill(process.pid, signal.SIGTERM)
        time.sleep(0.002)
    assert "Terminated" in finish(process) and (folder / "design.png").exists()
    saved, last = (folder / "checkpoint.dmc").read_bytes(), int(history(folder)["iteration"][-1])

    process = start_demo("released", *options(folder, 1000, "--resume"))
    assert wait_for_a_step(process) == last + 1
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (len(saved) // 2,) * 2)
    assert "OSError" in finish(process, 1)
    demo = run_demo("released", *options(folder, last + 3, "--resume"))
    assert len(demo["optimiser"].history) == last + 4


def test_earlier_results_are_replaced_only_on_request(folder):
    run_demo("released", *options(folder, 2))
    with pytest.raises(FileExistsError, match="--resume"):
        run_demo("released", *options(folder, 1))
    with pytest.raises(ValueError, match="another mesh"):
        run_demo("released", *options(folder, 3, "--resume", "--resolution", 20))
    assert history(folder)["iteration"] == [0, 1, 2]
    run_demo("released", *options(folder, 1, "--overwrite"))
    WORLD.barrier()
    assert history(folder)["iteration"] == [0, 1]


def test_the_default_folder_is_new_each_time(folder, monkeypatch):
    monkeypatch.chdir(folder)
    for more, name in [([], "diffusion"), ([], "diffusion-2"), (["--resume"], "diffusion-2")]:
        demo = run_demo("released", *SMALL, "--max-iterations", 0, *more)
        assert demo["options"].output.name == name

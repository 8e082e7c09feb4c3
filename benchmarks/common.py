# SPDX-License-Identifier: MIT
"""The benchmarks' geometries and their stopwatch. Importing this needs NumPy alone."""

import os
import subprocess
import time
from collections.abc import Callable
from typing import Any

import numpy as np


def listing_values(x: np.ndarray) -> np.ndarray:
    """Return the level sets of the paper's Listing 1: a ball, less a small ball and a torus."""
    x, y, z = x - 0.5
    ball = np.sqrt(x**2 + y**2 + z**2) - 0.25
    bite = np.sqrt((x - 0.25) ** 2 + y**2 + z**2) - 0.1
    torus = np.hypot(0.25 - np.hypot(x, y), z) - 0.025
    return 1e-7 + np.array([ball, bite, torus])


def scaling_values(x: np.ndarray) -> np.ndarray:
    """Return the three level sets of the paper's scaling study."""
    waves = [(2, 0), (4, 1 / 4), (6, 1 / 6)]
    products = [np.cos(a * np.pi * (x - [[b], [0], [0]])).prod(axis=0) for a, b in waves]
    return np.array(products) - np.sqrt(2) / 10


def best_time(
    work: Callable[[], Any], load: Callable[[float], None], repeats: int = 7, comm: Any = None
) -> float:
    """Return the slowest rank's least time to load shifted level sets and do the work."""
    times = []
    for repeat in range(repeats, -1, -1):
        if comm:
            comm.barrier()
        start = time.perf_counter()
        load(1e-9 * repeat)
        work()
        seconds = time.perf_counter() - start
        times.append(max(comm.allgather(seconds)) if comm else seconds)
    return min(times)


def last_line(*command: object, **environment: str) -> str:
    """Run a command, and return the last line that it prints."""
    arguments, settings = list(map(str, command)), os.environ | environment
    return subprocess.check_output(arguments, env=settings, text=True).splitlines()[-1]


def show(name: str, ours: float, yardstick: float, target: str = "") -> None:
    """Print one ratio, with its two figures."""
    print(f"{name:58}{ours:9.4g} /{yardstick:9.4g} ={ours / yardstick:7.3f}   {target}", flush=True)

# SPDX-License-Identifier: MIT
"""Time and memory to read a sphere from STL onto a million cells, for two numbers of triangles.

A sphere is the hardest case for the distance: from within, much of it is almost equally near.
"""

import multiprocessing
import resource
import struct
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

RADIUS, CELLS_A_SIDE = 0.4, 55


def write_sphere(path: Path, count: int) -> int:
    """Write about this many triangles, between circles of latitude; return their number."""
    n = round((count / 4) ** 0.5)
    polar, azimuth = np.pi / n * np.mgrid[: n + 1, : 2 * n]
    ring = np.where(polar < polar.max(), np.sin(polar), 0)
    a = 0.5 + RADIUS * np.dstack([ring * np.cos(azimuth), ring * np.sin(azimuth), np.cos(polar)])
    b = np.roll(a, -1, axis=1)
    corners = np.stack([a[:-1], a[1:], b[1:], a[:-1], b[1:], b[:-1]], axis=2).reshape(-1, 9)
    records = np.zeros(len(corners), "(3,)<f4, (9,)<f4, <u2")
    records["f1"] = corners
    path.write_bytes(struct.pack("<80sI", b"sphere", len(records)) + records.tobytes())
    return len(records)


def measure(path: Path) -> str:
    """Read a file onto the mesh. This runs in a new process, so that the peak memory is its own."""
    from mpi4py import MPI

    import dolfinx
    import dolfinx_multiphase as dm
    from dolfinx_multiphase.levelset import from_stl

    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, *[CELLS_A_SIDE] * 3)
    exact = dm.level_set(mesh, dm.ball([0.5] * 3, RADIUS))
    started = time.process_time()
    phi = dm.level_set(exact.function_space, from_stl(path))
    seconds = time.process_time() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    error = abs(phi.x.array - exact.x.array).max()
    return f"{seconds:.1f} s of CPU, {peak:.0f} MiB with the mesh, largest error {error:.1e}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for count in (10**5, 10**6):
            written = write_sphere(path := Path(folder) / "sphere.stl", count)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(f"{written:,} triangles: {pool.submit(measure, path).result()}", flush=True)

# SPDX-License-Identifier: MIT
"""Geometric searches across ranks: each rank receives what lies near its own points."""

from mpi4py import MPI

import numpy as np
from scipy.spatial import cKDTree

from dolfinx_multiphase.geometry.exchange import from_other_ranks


def with_halo(comm: MPI.Comm, rows: np.ndarray, points: np.ndarray, reach: float) -> np.ndarray:
    """Append the other ranks' nearby rows to these. Each row starts with its three coordinates."""
    return np.concatenate([rows, from_other_ranks(comm, rows, rows[:, None, :3], points, reach)])


def nearest(
    comm: MPI.Comm, rows: np.ndarray, points: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's distance to the nearest of all ranks' rows, and that row. Collective.

    Where no row is within ``reach``, the distance is infinite and the row is zero.
    """
    rows = with_halo(comm, rows, points, reach)
    distances, found = cKDTree(rows[:, :3]).query(points, distance_upper_bound=reach)
    return distances, np.vstack([rows, np.zeros(rows.shape[1])])[found]

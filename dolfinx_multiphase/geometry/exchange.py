# SPDX-License-Identifier: MIT
"""Sending each rank the items that lie near its own points."""

from mpi4py import MPI

import numpy as np


def from_other_ranks(
    comm: MPI.Comm, rows: np.ndarray, corners: np.ndarray, points: np.ndarray, reach: float
) -> np.ndarray:
    """Receive the other ranks' rows that lie within ``reach`` of the box round ``points``.

    Args:
        comm: The ranks that take part.
        rows: This rank's data, as floats, with one entry along the first axis for each item.
        corners: Points that bound each item, shape (items, corners, 3).
        points: Where this rank is going to search, shape (n, 3).
        reach: How far it is going to look.
    """
    if comm.size == 1:
        return rows[:0]
    box = np.r_[points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf), reach]
    boxes = np.empty((comm.size, 7))
    comm.Allgather(box, boxes)
    low, high = corners.min(axis=1), corners.max(axis=1)

    def within(low: np.ndarray, high: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        gaps = np.maximum(np.maximum(low - boxes[..., 3:6], boxes[..., :3] - high), 0)
        return np.linalg.norm(gaps, axis=-1) < boxes[..., 6]

    near = within(low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf), boxes)
    near[comm.rank] = False
    parcels = [rows[within(low, high, box)].ravel() for box in boxes[near]]
    sent, received = np.zeros((2, comm.size), np.int64)
    sent[near] = [len(parcel) for parcel in parcels]
    comm.Alltoall(sent, received)
    result = np.empty(received.sum())
    comm.Alltoallv([np.concatenate([np.empty(0), *parcels]), sent], [result, received])
    return result.reshape(-1, *rows.shape[1:])

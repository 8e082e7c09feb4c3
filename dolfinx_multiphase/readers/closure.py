# SPDX-License-Identifier: MIT
"""Whether loose triangles make a closed surface, allowing for the flaws of real exporters."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

#: Coordinates are known to this share of the largest. Text files often have only six digits.
PRECISION = 1e-5


@dataclass(frozen=True)
class Shell:
    """A surface of triangles.

    Attributes:
        triangles: Their corners, shape (n, 3, 3).
        oriented: Whether neighbours all face the same way, so that bodies may overlap.
        cracked: Whether there are slits of no real width, as at a hanging node.
        rim: The ends of the edges round real holes, shape (m, 2, 3). A closed surface has none.
    """

    triangles: np.ndarray
    oriented: bool
    cracked: bool
    rim: np.ndarray


def make_shell(triangles: np.ndarray) -> Shell:
    """Join triangles at their corners, and mend no more than it takes to close them."""
    points, faces = _shared_corners(triangles)
    rim, excess = _unpaired(faces)
    if len(rim) == 0:
        return Shell(triangles, True, False, points[rim])
    # Text exporters round the same corner differently in different faces, and repeat triangles.
    width = min(PRECISION * abs(points).max(), 10 * PRECISION * np.ptp(points, axis=0).max())
    for reach in (width / 100, width / 10, width):
        faces = _without_repeats(_welded(points, np.unique(rim), reach)[faces])
        rim, excess = _unpaired(faces)
        # A triangle that faces the wrong way leaves each of its edges twice, and a hole once.
        if not np.any(excess % 2):
            return Shell(points[faces], len(rim) == 0, False, points[rim[:0]])
    wide = _round_holes(points, rim, excess, width)
    return Shell(points[faces], not wide.any(), True, points[rim[wide & (excess % 2 == 1)]])


def _shared_corners(triangles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct corners, and each triangle as three of their numbers."""
    corners = triangles.reshape(-1, 3)
    order = np.lexsort(corners.T)
    corners = corners[order]
    new = np.r_[True, (corners[1:] != corners[:-1]).any(axis=1)]
    numbers = np.empty(len(corners), np.int64)
    numbers[order] = np.cumsum(new) - 1
    return corners[new], numbers.reshape(-1, 3)


def _unpaired(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges that are run more often one way than the other, and by how many times."""
    a, b, base = faces.ravel(), np.roll(faces, -1, axis=1).ravel(), faces.max() + 1
    keys, edges = np.unique(np.minimum(a, b) * base + np.maximum(a, b), return_inverse=True)
    excess = np.bincount(edges, np.sign(b - a)).astype(int)
    return np.column_stack(np.divmod(keys[excess != 0], base)), excess[excess != 0]


def _components(links: np.ndarray, count: int) -> np.ndarray:
    graph = coo_array((np.ones(len(links), bool), links.T), (count, count))
    return connected_components(graph, directed=False)[1]


def _welded(points: np.ndarray, loose: np.ndarray, reach: float) -> np.ndarray:
    """Return new numbers for the points, in which loose ones within reach share one."""
    pairs = KDTree(points[loose]).query_pairs(reach, output_type="ndarray")
    labels, numbers = _components(pairs, len(loose)), np.arange(len(points))
    numbers[loose] = loose[np.unique(labels, return_index=True)[1]][labels]
    return numbers


def _without_repeats(faces: np.ndarray) -> np.ndarray:
    """Keep one of each triangle. Its reverse is another, where two bodies touch."""
    turns = (faces.argmin(axis=1)[:, None] + np.arange(3)) % 3
    faces = np.take_along_axis(faces, turns, axis=1)
    faces = faces[np.lexsort(faces.T)]
    return faces[np.r_[True, (faces[1:] != faces[:-1]).any(axis=1)]]


def _round_holes(
    points: np.ndarray, rim: np.ndarray, excess: np.ndarray, width: float
) -> np.ndarray:
    """Tell which unpaired edges lie round a hole, and not along a slit under ``width`` across.

    A fan of triangles would close each connected rim. For a slit its vector area vanishes, and so
    does the first moment of that, which tells it from two holes that face opposite ways.
    """
    _, first, labels = np.unique(
        _components(rim, len(points))[rim[:, 0]], return_index=True, return_inverse=True
    )
    a, b = (points[ends] - points[rim[first, 0]][labels] for ends in rim.T)
    weights = np.c_[np.ones(len(rim)), (a + b) / 3 / np.ptp(points, axis=0).max()]
    moments = (excess[:, None] * np.cross(a, b) / 2)[:, :, None] * weights[:, None]
    totals = [abs(np.bincount(labels, column)) for column in moments.reshape(len(rim), -1).T]
    lengths = np.bincount(labels, np.linalg.norm(b - a, axis=1))
    return (np.max(totals, axis=0) > width * lengths / 2)[labels]

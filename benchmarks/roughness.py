# SPDX-License-Identifier: MIT
"""The roughness of a part, measured from its STL file alone."""

from pathlib import Path

import numpy as np
from scipy.spatial import cKDTree


def read(path: Path) -> np.ndarray:
    """Return the corners of a binary STL's triangles, shape (n, 3, 3)."""
    words = np.frombuffer(path.read_bytes()[84:], np.uint8).reshape(-1, 50)
    return words[:, 12:48].copy().view("<f4").reshape(-1, 3, 3).astype(float)


def rough_share(triangles: np.ndarray, radius: float, samples: int = 20_000) -> float:
    """Return the share of the free surface that tilts over 20° from its mean normal nearby.

    Triangles across an axis are not free: they lie on the domain's sides or on kept boxes. The
    mean leaves out what faces away by over 120°, which is the far side of a wall.
    """
    vectors = np.cross(*(triangles[:, k] - triangles[:, 0] for k in (1, 2)))
    areas = np.linalg.norm(vectors, axis=1)
    free = abs(vectors).max(axis=1) < (1 - 1e-6) * areas
    vectors, areas, centres = vectors[free], areas[free], triangles[free].mean(axis=1)
    # Systematic sampling by area has no seed, and less scatter than a random draw.
    chosen = np.searchsorted(areas.cumsum(), (np.arange(samples) + 0.5) / samples * areas.sum())
    pairs = cKDTree(centres[chosen]).sparse_distance_matrix(
        cKDTree(centres), radius, output_type="ndarray"
    )
    own, others = vectors[chosen] / areas[chosen, None], pairs["j"]
    beside = (own[pairs["i"]] * vectors[others]).sum(axis=1) > -areas[others] / 2
    means = np.zeros_like(own)
    np.add.at(means, pairs["i"][beside], vectors[others[beside]])
    cosines = (own * means).sum(axis=1) / np.linalg.norm(means, axis=1)
    return float(np.mean(cosines < np.cos(np.radians(20))))

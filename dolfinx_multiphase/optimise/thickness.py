# SPDX-License-Identifier: MIT
"""The least thickness of members and gaps, as a penalty on the surfaces that are too near.

Allaire, Jouve and Michailidis, in "Thickness control in structural optimization via a level set
method" (2016), ask that the point a distance t behind a surface still be in its phase. The square
of the distance by which it is not is the penalty, so each surface is pushed out in proportion.
"""

import numpy as np
from scipy.spatial import cKDTree

from dolfinx_multiphase.levelset.surfaces import OUTSIDE, Samples
from dolfinx_multiphase.levelset.vertices import Vertices

#: The cosines of the angle between two surfaces at which the penalty starts, and is whole: 45 and
#: 25 degrees. A blunter wedge is a corner, and widening it would drive its tip into the joint.
FACING = 0.7, 0.9


def shortfalls(vertices: Vertices, samples: Samples, least: float, layer: bool) -> np.ndarray:
    """Return by what share a phase is thinner than ``least`` behind each piece. Collective.

    Args:
        vertices: The mesh's vertices.
        samples: The phase's surface.
        least: The least thickness.
        layer: Whether only a layer with the same phase on both its sides counts.
    """
    x, n = samples.points, samples.normals
    rows = vertices.with_halo(np.c_[x, n, samples.areas, samples.beyond], x, 2 * least)
    if len(rows) < 2:
        return np.zeros(len(x))
    behind = x - least * n
    distances, found = cKDTree(rows[:, :3]).query(behind, 7, distance_upper_bound=least)
    near = np.vstack([rows, np.zeros(rows.shape[1])])[found]
    # Each weight vanishes as its piece leaves the nearest few, so the mean is continuous.
    distances = np.minimum(distances, least)
    weights = near[..., 6] * (distances[:, -1:] - distances) ** 2
    outside = np.einsum("pki,pki->pk", behind[:, None] - near[..., :3], near[..., 3:6])
    facing = np.interp(-np.einsum("pi,pki->pk", n, near[..., 3:6]), FACING, [0, 1])
    if layer:
        facing *= near[..., 7] == samples.beyond[:, None]
    sums = weights.sum(axis=1)
    mean = (weights * facing * np.maximum(outside, 0)).sum(axis=1) / np.where(sums > 0, sums, 1)
    return mean / least * (samples.beyond != OUTSIDE)

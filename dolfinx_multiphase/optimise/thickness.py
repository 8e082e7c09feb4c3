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
from dolfinx_multiphase.optimise.descent import P

#: The cosines of the angle between two surfaces at which the penalty starts, and is whole: 45 and
#: 25 degrees. A blunter wedge is a corner, and widening it would drive its tip into the joint.
FACING = P("F0", 0.7), P("F1", 0.9)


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
    # Each piece looks for its mirror image, in position and normal together. With this weight on
    # the normals, its own side is further off than the bound.
    keys, bound = np.c_[rows[:, :3], least / 2 * rows[:, 3:6]], 0.8 * least
    tree = cKDTree(keys, leafsize=32, compact_nodes=False, balanced_tree=False)
    distances, found = tree.query(np.c_[x - least / 2 * n, -least / 2 * n], 5, distance_upper_bound=bound)
    paired = np.flatnonzero(np.isfinite(distances[:, 0]))
    near, distances = np.vstack([rows, np.zeros(8)])[found[paired]], np.minimum(distances[paired], bound)
    # Each weight vanishes as its piece leaves the nearest few, so the mean is continuous.
    weights = near[..., 6] * (distances[:, -1:] - distances)
    across = n[paired, None] - near[..., 3:6]
    lengths = np.linalg.norm(across, axis=2)
    thickness = np.einsum("pki,pki->pk", x[paired, None] - near[..., :3], across) / lengths
    short = np.maximum(1 - thickness / least, 0) * (thickness > 0)
    short *= np.interp(lengths**2 / 2 - 1, FACING, [0, 1])
    if layer:
        short *= near[..., 7] == samples.beyond[paired, None]
    result, sums = np.zeros(len(x)), weights.sum(axis=1)
    result[paired] = (weights * short).sum(axis=1) / np.where(sums > 0, sums, 1)
    return result * (samples.beyond != OUTSIDE)

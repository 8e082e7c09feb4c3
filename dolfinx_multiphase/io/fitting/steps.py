# SPDX-License-Identifier: MIT
"""The order of the steps, and the measurements that decide whether to take them again."""

import logging
from dataclasses import replace

import numpy as np

from dolfinx_multiphase.io.fitting.draft import Draft, qualities, volumes
from dolfinx_multiphase.io.fitting.mending import mended
from dolfinx_multiphase.io.fitting.outline import Outline
from dolfinx_multiphase.io.fitting.remeshing import remeshed

logger = logging.getLogger(__name__)

#: The promises of a fitted mesh: the relative error of each phase's volume, and the least quality.
VOLUME_ERROR, QUALITY = 0.005, 0.02

#: A size that would take more cells than this is a mistake of units. Mmg would run for an hour.
MOST_CELLS = 20_000_000

#: A mesh that breaks a promise is made again with finer features, unless it has more cells.
RETRY_BELOW = 100_000


def _phase_volumes(draft: Draft, phases: np.ndarray) -> np.ndarray:
    return np.bincount(phases[draft.labels], volumes(draft.x[draft.cells]), phases.max() + 1)


def _attempt(
    draft: Draft, outline: Outline, resolution: float, finest: float, inner: np.ndarray
) -> Draft:
    draft = outline.flattened(remeshed(draft, resolution, finest, inner))
    draft = mended(outline.approached(draft), outline)
    # Each step leaves about a tenth of the gap.
    return outline.approached(outline.approached(draft))


def fit(draft: Draft, phases: np.ndarray, marks: np.ndarray, size: float | None) -> Draft:
    """Turn a mesh that was split along the level sets into one that is fit to solve on.

    Args:
        draft: That mesh, with the sizes of the background cells.
        phases: The number of the phase that each label belongs to.
        marks: Each patch's mark, as :func:`gather` defines them.
        size: The edge length that is wanted everywhere, if any.
    """
    exact, outline = _phase_volumes(draft, phases), Outline(draft, marks != 0)
    resolution, finest = float(np.median(draft.sizes[draft.facets])), float(draft.sizes.min())
    if size is not None:
        # A regular triangle fills 0.43 of the square on its edge, a tetrahedron 0.12 of the cube.
        count = exact.sum() / size**draft.dim / {2: 0.43, 3: 0.12}[draft.dim]
        if count > MOST_CELLS:
            raise ValueError(
                f"size={size:g} would take about {count:.0e} cells. It is a length in the mesh's "
                f"units, in which the background cells are about {resolution:.2g} long."
            )
        # No member is thinner than two background cells, so that is the coarsest that will do.
        resolution, finest = min(size, 2 * resolution), min(size, 2 * finest)
        draft = replace(draft, sizes=np.full(len(draft.x), float(size)))
    inner, attempts = (marks != 0) & (marks % 2 == 0), []
    for share in (1, 1 / 2, 1 / 4):
        mesh = _attempt(draft, outline, share * resolution, share * finest, inner)
        error = max(abs(_phase_volumes(mesh, phases)[exact > 0] / exact[exact > 0] - 1))
        quality = qualities(mesh.x[mesh.cells])
        attempts.append((max(error, VOLUME_ERROR), -min(quality.min(), QUALITY), mesh, quality))
        if (error <= VOLUME_ERROR and quality.min() >= QUALITY) or len(quality) > RETRY_BELOW:
            break
    error, _, mesh, quality = min(attempts, key=lambda attempt: attempt[:2])
    if error > VOLUME_ERROR:
        logger.warning(
            f"The volume of a fitted phase is off by {error:.1%}, since it has features that are "
            "much smaller than a cell. Give a smaller size."
        )
    if quality.min() < QUALITY:
        place = mesh.x[mesh.cells[quality.argmin()]].mean(axis=0)
        logger.warning(
            f"{np.count_nonzero(quality < QUALITY)} of {len(quality)} fitted cells are slivers, "
            f"in wedges or films. The worst, at ({', '.join(f'{c:.3g}' for c in place)}), has "
            f"{quality.min():.1g} of the volume of a regular one."
        )
    return mesh

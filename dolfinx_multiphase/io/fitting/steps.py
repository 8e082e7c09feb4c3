# SPDX-License-Identifier: MIT
"""The order of the steps, and the measurements that decide whether to take them again."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from dolfinx_multiphase.io.fitting.draft import Draft, local_edges, qualities, volumes
from dolfinx_multiphase.io.fitting.mending import mended
from dolfinx_multiphase.io.fitting.outline import POOR, Outline
from dolfinx_multiphase.io.fitting.remeshing import remeshed
from dolfinx_multiphase.io.fitting.splitting import SNAP

logger = logging.getLogger(__name__)

#: The promises of a fitted mesh: the relative error of each phase's volume, and the least quality.
VOLUME_ERROR, QUALITY = 0.005, 0.02

#: A size that would take more cells than this is a mistake of units. Mmg would run for an hour.
MOST_CELLS = 20_000_000

#: A mesh that breaks a promise is made again with finer features, unless it has more cells than
#: this. Each attempt on a film takes nine times the cells of the last.
RETRY_BELOW, ATTEMPTS = 100_000, 3


def _phase_volumes(draft: Draft, phases: np.ndarray) -> np.ndarray:
    return np.bincount(phases[draft.labels], volumes(draft.x[draft.cells]), phases.max() + 1)


def warn_of_lost_films(draft: Draft, phases: np.ndarray, cut: Mapping[str, float]) -> None:
    """Compare the split mesh with the cut regions' volumes, which snapping a film can change."""
    found = np.bincount(phases[draft.labels], volumes(draft.x[draft.cells]), len(cut))
    for volume, (name, exact) in zip(found, cut.items()):
        # The margin round tagged cells can leave a speck of a phase that is otherwise absent.
        if abs(volume - exact) > VOLUME_ERROR * exact + 1e-5 * found.sum():
            logger.warning(
                f"The fitted volume of {name!r} is {volume:.3g}, not {exact:.3g}, as films under "
                f"{SNAP:g} of a cell thick are not meshed. Refine the background mesh."
            )


def _finished(rough: Draft, outline: Outline) -> Iterator[Draft]:
    """Yield Mmg's mesh with its poor cells mended, and then without: mending thickens a film."""
    near = outline.approached(rough)
    for mesh in (mended(near, outline), near):
        # Each step leaves about a tenth of the gap.
        yield outline.approached(outline.approached(mesh))


def _finer_at_slivers(draft: Draft, rough: Draft) -> Draft:
    """Cut the wanted sizes round Mmg's poor cells, which lie in films and wedges, to a third."""
    poor = rough.cells[qualities(rough.x[rough.cells]) < POOR]
    if len(poor) == 0:
        return draft
    distances = cKDTree(rough.x[np.unique(poor)]).query(draft.x)[0]
    # The size belongs to a vertex of the split mesh, which may be a whole cell away.
    edges = draft.cells[:, local_edges(draft.dim + 1)].reshape(-1, 2)
    reach = np.zeros(len(draft.x))
    np.maximum.at(reach, edges, np.linalg.norm(np.diff(draft.x[edges], axis=1), axis=2))
    return replace(draft, sizes=np.where(distances < reach / 2, draft.sizes / 3, draft.sizes))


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
    for attempt in range(ATTEMPTS):
        rough = outline.flattened(remeshed(draft, resolution, finest, inner))
        for mesh in _finished(rough, outline):
            error = max(abs(_phase_volumes(mesh, phases)[exact > 0] / exact[exact > 0] - 1))
            quality = qualities(mesh.x[mesh.cells])
            if error <= VOLUME_ERROR and quality.min() >= QUALITY:
                return mesh
            attempts.append((max(error, VOLUME_ERROR), -quality.min(), mesh, quality))
        # An attempt gains a factor of three to six in a film, and nothing at the tip of a wedge.
        hopeless = attempt > 0 and error <= VOLUME_ERROR and 6 * quality.min() < QUALITY
        if hopeless or len(rough.cells) > RETRY_BELOW:
            break
        if error > VOLUME_ERROR:
            resolution /= 2
        draft, finest = _finer_at_slivers(draft, rough), finest / 3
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

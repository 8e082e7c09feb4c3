# SPDX-License-Identifier: MIT
"""Changes of topology: where to put new holes and inclusions, and which thin features to remove.

Both paint a phase over some balls. These are proposals, and only a solve can confirm them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from dolfinx_multiphase.levelset.design import WIDTH, Design
from dolfinx_multiphase.levelset.halo import nearest
from dolfinx_multiphase.levelset.surfaces import OUTSIDE, Samples
from dolfinx_multiphase.optimise.moves import P
from dolfinx_multiphase.optimise.symmetry import Symmetry
from dolfinx_multiphase.optimise.thickness import ThinPieces

#: A hole is proposed where the estimated gain is this share of its terms' total size. For a
#: compliance, that is where the energy density is under 0.6 of the price of material.
WORTH_A_HOLE = P("HOLE", 0.25)

#: A thin feature is proposed for removal if it is pressed thinner at this speed, of at most 1.
PRESSED = P("PRESS", 0.1)

#: How many of its best places each rank offers for holes. It bounds the cost of choosing.
OFFERS = 2000


@dataclass(frozen=True)
class Proposal:
    """One change, or a set of mirror images of it.

    Attributes:
        score: How promising it is.
        place: A point by which to know it again, the same on every rank.
        balls: This rank's balls, as rows of centre, radius and the phase to paint.
    """

    score: float
    place: np.ndarray
    balls: np.ndarray


def painted(design: Design, values: np.ndarray, proposals: Sequence[Proposal], symmetry: Symmetry) -> np.ndarray:
    """Return level sets with the proposals carried out. Collective."""
    vertices, balls = design._vertices, np.vstack([p.balls for p in proposals])
    far = WIDTH * vertices.sizes
    reach = vertices.largest(balls[:, 3]) + vertices.largest(far)
    for phase in range(len(design._layout.names)):
        own = balls[balls[:, 4] == phase]
        if vertices.comm.allreduce(len(own)):
            distances, found = nearest(vertices.comm, own, vertices.x, reach)
            shape = symmetry.united(np.minimum(distances - found[:, 3], far))
            values = design._layout.painted(values, [phase], shape)
    return values


def removals(
    design: Design, thin: Sequence[ThinPieces], multipliers: np.ndarray, h: float, symmetry: Symmetry, pressed: float
) -> list[Proposal]:
    """List the members and gaps that are at their least thickness and pressed thinner, best first.

    Args:
        design: The design.
        thin: Each phase's thin pieces.
        multipliers: The Lagrangian's weight on each functional.
        h: The cell size.
    """
    vertices, proposals = design._vertices, []
    for pieces in thin:
        pressure = -pieces.share * ((pieces.own + pieces.opposite)[:, :-1] @ multipliers)
        chosen = (pressure > pressed) & (pieces.thickness < pieces.limit + 0.5 * h)
        chosen &= pieces.beyond != OUTSIDE
        if not vertices.comm.allreduce(np.count_nonzero(chosen)):
            continue
        # The balls reach a third of a cell beyond the feature, to leave no skin of it.
        balls = np.c_[pieces.middles, pieces.thickness / 2 + h / 2, pieces.beyond][chosen]
        corners, areas = pieces.vertices[chosen], pieces.areas[chosen]
        distances, found = nearest(vertices.comm, balls, vertices.x, pieces.limit + h)
        groups = vertices.groups((distances < found[:, 3] - h / 2) | vertices.marked(corners))
        count, labels = int(vertices.largest(groups)) + 1, groups[corners[:, 0]]
        sums = np.zeros((count, 5))
        np.add.at(sums, labels, areas[:, None] * np.c_[balls[:, :3], pressure[chosen], areas**0])
        for group, total in enumerate(vertices.comm.allreduce(sums)):
            if total[4] > 0:
                mean = total / total[4]
                proposals.append(Proposal(mean[3], mean[:3], balls[labels == group]))
    in_front = symmetry.in_front(np.reshape([p.place for p in proposals], (-1, 3)))
    return sorted(compress(proposals, in_front), key=lambda p: -p.score)


def insertions(
    design: Design,
    surfaces: Sequence[Samples],
    terms: np.ndarray,
    limits: np.ndarray,
    h: float,
    share: float,
    stretch: float,
    in_void: bool,
    symmetry: Symmetry,
) -> list[Proposal]:
    """List places for new holes and inclusions, best first. Collective.

    Args:
        design: The design.
        surfaces: Each phase's surface.
        terms: The Lagrangian's terms' :class:`Densities`, shape (vertices, phases, functionals).
        limits: Each phase's least thickness.
        h: The cell size.
        share: The largest share of the material to replace.
        in_void: Whether material may be put in the void, where it would have no support.
    """
    vertices, names = design._vertices, design._layout.names
    terms = vertices.mean(terms)
    sizes = abs(terms).sum(axis=2)
    gains = -terms.sum(axis=2)
    scores = gains / np.where(sizes > 0, sizes, np.inf)
    # Where all terms favour a change alike, its size ranks it.
    scores *= 1 + 0.1 * gains / (vertices.largest(abs(gains)) or 1)
    wall = max(2 * limits.max(), stretch)
    radii = np.maximum(0.6 * limits, P("R", 0.7) * wall)
    in_material = np.ones(len(vertices), bool)
    if "void" in names:
        in_material = ~design._layout.holds(design._values, len(names) - 1)
    offers, kept = [], np.zeros(len(vertices), bool)
    for part in design._kept.values():
        kept |= part.values < 0
    kept = vertices.x[kept]
    for phase, samples in enumerate(surfaces):
        allowed = (scores[:, phase] > WORTH_A_HOLE) & (vertices.sizes < radii[phase])
        allowed &= (in_material | in_void) & ~design._layout.holds(design._values, phase)
        allowed &= symmetry.in_front(vertices.x, radii[phase] + wall / 2)
        allowed &= np.isinf(nearest(vertices.comm, kept, vertices.x, radii[phase] + limits.max())[0])
        places = np.flatnonzero(allowed[vertices.owned])
        inner, clearance = samples.points[samples.beyond != OUTSIDE], radii[phase] + P("CLEAR", 1) * wall
        places = places[np.isinf(nearest(vertices.comm, inner, vertices.x[places], clearance)[0])]
        columns = np.broadcast_to([radii[phase], phase], (len(places), 2))
        offers.append(np.c_[vertices.x[places], columns, scores[places, phase]])
    rows = _best(np.vstack(vertices.comm.allgather(_best(np.vstack(offers)))))
    volume = design._volume * (1 - design.fraction("void").value() * (not in_void))
    proposals: list[Proposal] = []
    room = share * volume / 2 ** min(len(symmetry.mirrors), 3)
    while len(rows) and room > 0:
        balls = rows[:1, :5]
        place = rows[0, :3]
        proposals.append(Proposal(rows[0, 5], place, balls[: len(balls) * (vertices.comm.rank == 0)]))
        room -= np.sum((np.pi if vertices.dim == 2 else 4 * np.pi / 3) * balls[:, 3] ** vertices.dim)
        apart = np.linalg.norm(rows[:, None, :3] - balls[:, :3], axis=2) - balls[:, 3]
        rows = rows[apart.min(axis=1) > rows[:, 3] + P("WALL", 2) * wall]
    return proposals


def _best(rows: np.ndarray) -> np.ndarray:
    """Return the offers of highest score, in an order that does not depend on the numbering."""
    return rows[np.lexsort((*rows[:, :3].T, -rows[:, 5].round(7)))[:OFFERS]]

# SPDX-License-Identifier: MIT
"""Which members and gaps to remove, of those that are at their least thickness and pressed thinner.

Moving the surfaces can shorten a dead end, but it cannot break a loop or close a gap.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.levelset.surfaces import OUTSIDE
from dolfinx_multiphase.optimise.sensitivities import Point
from dolfinx_multiphase.optimise.symmetry import Symmetry
from dolfinx_multiphase.optimise.thickness import ThinPieces
from dolfinx_multiphase.optimise.topology import Proposal
from dolfinx_multiphase.parallel import anywhere, total

#: The speeds at which a thin feature must be pressed thinner to be idle, and underused. One
#: that does nothing at all is pressed at about 0.6.
IDLE, PRESSED = 0.45, 0.1

#: A thin feature with more members than a cross has is a net. It is pruned, and not removed whole.
CROSS = 4


def crowding(point: Point, multipliers: np.ndarray, h: float) -> float:
    """Return the share of the interfaces that is at the least thickness, and pressed thinner."""
    area = sum(
        t.areas[(t.thickness < t.limit + h / 4) & (t.pressure(multipliers) > PRESSED)].sum()
        for t in point.model.thin
    )
    return total(point.model.vertices.comm, area) / (point.area or np.inf)


@dataclass(frozen=True)
class _Thin:
    """The thin pieces of one phase, with their pressures and the balls that would remove them."""

    design: Design
    phase: int | None
    pieces: ThinPieces
    pressure: np.ndarray
    h: float

    @property
    def balls(self) -> np.ndarray:
        # They reach half a cell beyond the feature, to leave no skin of it.
        pieces = self.pieces
        return np.c_[pieces.middles, (pieces.thickness + self.h) / 2, pieces.beyond]

    def depth(self, chosen: np.ndarray) -> np.ndarray:
        """Return how far each vertex lies within the balls of some pieces."""
        vertices, reach = self.design._vertices, self.pieces.limit + self.h
        distances, found = vertices.nearest(self.balls[chosen], vertices.x, reach)
        return found[:, 3] - distances

    def proposals(self, chosen: np.ndarray, groups: np.ndarray) -> dict[int, Proposal]:
        """Return a proposal for each group of vertices, of the chosen pieces that touch it."""
        vertices, labels = self.design._vertices, groups[self.pieces.vertices].max(axis=1)
        chosen = chosen & (labels >= 0)
        balls, labels, areas = self.balls[chosen], labels[chosen], self.pieces.areas[chosen]
        sums = np.zeros((max(int(vertices.largest(groups)) + 1, 0), 5))
        columns = np.c_[balls[:, :3], self.pressure[chosen], areas**0]
        np.add.at(sums, labels, areas[:, None] * columns)
        return {
            group: Proposal(
                sum_[3] / sum_[4], sum_[:3] / sum_[4], balls[labels == group], self.phase
            )
            for group, sum_ in enumerate(total(vertices.comm, sums))
            if sum_[4] > 0
        }

    def contacts(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the pairs of a group of each of two numberings that share a cell."""
        vertices = self.design._vertices
        cells = vertices.owned_cells[(first[vertices.owned_cells] >= 0).any(axis=1)]
        pairs = np.c_[first[cells].max(axis=1), second[cells].max(axis=1)]
        pairs = np.unique(pairs[pairs[:, 1] >= 0], axis=0)
        return vertices.comm.allreduce(pairs, op=lambda *two: np.unique(np.vstack(two), axis=0))


def _spare(members: dict[int, Proposal], contacts: np.ndarray) -> list[Proposal]:
    """Return the least used member of each loop: what Kruskal's spanning tree leaves out."""
    joints, spare = DisjointSet(contacts[:, 1]), []
    for number in sorted(members, key=lambda number: round(members[number].score, 7)):
        ends = contacts[contacts[:, 0] == number, 1]
        if not any([joints.merge(ends[0], end) for end in ends[1:]]):
            spare.append(members[number])
    return spare


def removals(
    design: Design,
    thin: Sequence[ThinPieces],
    multipliers: np.ndarray,
    h: float,
    symmetry: Symmetry,
) -> Iterator[list[list[Proposal]]]:
    """List what could be removed of each phase, in three batches, best first. Collective.

    The first batch breaks the loops of nets, and leaves them connected. The others have whole
    features: the idle, and the underused.

    Args:
        design: The design.
        thin: Each phase's thin pieces and, with several materials and a void, their union's.
        multipliers: The Lagrangian's weight on each functional.
        h: The cell size.
        symmetry: The planes of symmetry. Only one of each set of mirror images is listed.
    """
    vertices, layout, values = design._vertices, design._layout, design._values
    insides = [layout.holds(values, phase) for phase in range(len(layout.names))]
    for pieces, (phase, inside) in zip(thin, [*enumerate(insides), (None, ~insides[-1])]):
        own = _Thin(design, phase, pieces, pieces.pressure(multipliers), h)
        narrow = pieces.thickness < pieces.limit + h / 2
        movable = narrow & (pieces.beyond != OUTSIDE)
        if not anywhere(vertices.comm, np.any(movable & (own.pressure > PRESSED))):
            continue
        # A member ends short of any surface that is not narrow, as in the fork of a joint.
        forks = np.vstack([pieces.elsewhere, pieces.points[~narrow]])
        clear = vertices.nearest(forks, pieces.middles, pieces.limit + 2 * h)[0]
        straight = movable & (clear > pieces.thickness / 2 + 1.5 * h)
        members = vertices.groups(inside & (own.depth(straight) > 0))
        batches: list[list[Proposal]] = [[], [], []]
        in_nets: set[int] = set()
        for batch, least in [(batches[1], IDLE), (batches[2], PRESSED)]:
            chosen = movable & (own.pressure > least)
            corners = vertices.marked(pieces.vertices[chosen])
            features = vertices.groups((own.depth(chosen) > h / 2) | corners)
            parts = own.contacts(features, members)
            for number, proposal in own.proposals(chosen, features).items():
                if len(found := parts[parts[:, 0] == number, 1]) > CROSS:
                    in_nets.update(found)
                elif symmetry.in_front(proposal.place[None])[0]:
                    batch.append(proposal)
        if in_nets:
            # A design that is connected in front of its planes of symmetry is connected as a whole.
            inside = inside & symmetry.in_front(vertices.x)
            members[~inside] = -1
            loose = own.proposals(straight, members).items()
            pressed = {k: p for k, p in loose if k in in_nets and p.score > PRESSED}
            members[~np.isin(members, list(pressed))] = -1
            joints = vertices.groups(inside & (members < 0))
            batches[0] += _spare(pressed, own.contacts(members, joints))
        yield [sorted(batch, key=lambda p: -p.score) for batch in batches]

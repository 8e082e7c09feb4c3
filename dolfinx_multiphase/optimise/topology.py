# SPDX-License-Identifier: MIT
"""Changes of topology, and where to put new holes and inclusions.

A change paints a phase over some balls. It is a proposal, and only a solve can confirm it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_multiphase.geometry import isolated_volumes
from dolfinx_multiphase.geometry.sets import current_cuts, is_within
from dolfinx_multiphase.levelset.design import WIDTH, Design
from dolfinx_multiphase.levelset.surfaces import OUTSIDE, Samples
from dolfinx_multiphase.optimise.connections import Connections
from dolfinx_multiphase.optimise.symmetry import Symmetry
from dolfinx_multiphase.parallel import anywhere, total

#: A hole is proposed where the estimated gain is this share of its terms' total size. For a
#: compliance, that is where the energy density is under 0.6 of the price of material.
WORTH_A_HOLE = 0.25

#: The largest share of the material that one batch of holes replaces: two steps' worth.
BATCH = 0.08

#: The depth of a layer that is peeled off the mesh's boundary, in cells: about one step's worth.
PEEL = 0.4

#: A separate piece of material is a speck if it is under this share of the largest.
SPECK = 0.01

#: How many of the best places for holes are kept, on each rank and as the ranks' lists are merged.
OFFERS = 2000


@dataclass(frozen=True)
class Proposal:
    """One change, or a set of mirror images of it.

    Attributes:
        score: How promising it is.
        place: A point by which to know it again, the same on every rank.
        balls: This rank's balls, as rows of centre, radius and the phase to paint.
        replaces: The only phase that is painted over, or None for all.
    """

    score: float
    place: np.ndarray
    balls: np.ndarray
    replaces: int | None = None


def painted(
    design: Design, values: np.ndarray, proposals: Sequence[Proposal], symmetry: Symmetry
) -> np.ndarray:
    """Return level sets with some proposals, which replace the same phase, made. Collective."""
    vertices, balls = design._vertices, np.vstack([p.balls for p in proposals])
    far = WIDTH * vertices.sizes
    reach = vertices.largest(balls[:, 3]) + vertices.largest(far)
    for phase in range(len(design._layout.names)):
        own = balls[balls[:, 4] == phase]
        if anywhere(vertices.comm, len(own)):
            distances, found = vertices.nearest(own, vertices.x, reach)
            shape = symmetry.united(np.minimum(distances - found[:, 3], far))
            if (old := proposals[0].replaces) is None:
                values = design._layout.painted(values, [phase], shape)
            else:
                values = design._layout.erased(values, old, phase, shape)
            if design._layout.names[phase] == "void":
                values = _opened(design, values, shape / vertices.sizes)
    return values


def _opened(design: Design, values: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Widen the cracks that new void has made, given the distance to it in cells. Collective.

    The active meshes on the two sides of a crack about a cell wide share vertices, so CutFEM still
    carries load across it. A solve would approve of a change that has severed a member. So where a
    vertex in the void has neighbours in separate pieces of material, those become void too.
    """
    vertices, void = design._vertices, len(design.phases)
    solid = ~design._layout.holds(values, void)
    pieces = vertices.groups(solid & (distance < 3))[vertices.owned_cells].max(axis=1)
    # A cell has at most one piece. Those round a vertex are the same if none is off their mean.
    sums, shares = vertices.cell_mean(np.c_[np.maximum(pieces, 0), pieces >= 0].astype(float)).T
    means = (sums / np.where(shares > 0, shares, 1))[vertices.owned_cells]
    differing = (pieces >= 0)[:, None] & (abs(means - pieces[:, None]) > 1e-6)
    bridges = vertices.marked(vertices.owned_cells[differing]) & ~solid & (distance < 1)
    lips = solid & (vertices.mean(1.0 * bridges) > 0)
    if not vertices.total(lips):
        return values
    return design._layout.painted(values, [void], np.where(lips, -0.25, WIDTH) * vertices.sizes)


class Islands:
    """The material that touches no support and no kept material, in a model that has either.

    In a periodic cell with no support, it is the material that does not run through the lattice.
    """

    def __init__(self, design: Design, connections: Connections) -> None:
        supports, endless = connections.supports, connections.endless
        self._design, self.possible = design, False
        kept = [region for key, region in design.kept.items() if key != "void"]
        # Springs or convection can hold a body that has no Dirichlet condition.
        padded = kept and connections.watching and not design._vertices.lattice
        if "void" in design._layout.names and (padded or anywhere(design.mesh.comm, len(supports))):
            topology, dim = design.mesh.topology, design.mesh.topology.dim
            corners = topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
            pads = [corners[cut.active].ravel() for cut in current_cuts(*kept)]
            self._marker = isolated_volumes(
                design.material, vertices=np.concatenate([supports, *pads])
            )
            self.possible = True
        elif "void" in design._layout.names and any(is_within(D, design.material) for D in endless):
            self._marker, self.possible = isolated_volumes(design.material), True

    def marked(self) -> np.ndarray:
        """Mark the vertices within the islands. Collective."""
        design, vertices, void = self._design, self._design._vertices, len(self._design.phases)
        if not self.possible:
            return np.zeros(len(vertices), bool)
        loose = self._marker.x.array[self._marker.function_space.dofmap.list[:, 0]] == 1
        attached = current_cuts(design.material)[0].active & ~loose
        inside = ~design._layout.holds(design._values, void)
        marked = vertices.marked(vertices.cells[loose]) & inside
        whole = attached & inside[vertices.cells].all(axis=1)
        return marked & ~vertices.marked(vertices.cells[whole])

    def drop(self) -> None:
        """Turn the islands into void. Collective."""
        design, vertices, void = self._design, self._design._vertices, len(self._design.phases)
        if vertices.total(marked := self.marked()):
            shape = np.where(marked, -1, WIDTH) * vertices.sizes
            values = design._layout.painted(design._values, [void], shape)
            design._values = design._with_kept(design._redistanced(values))


def insertions(
    design: Design,
    surfaces: Sequence[Samples],
    terms: np.ndarray,
    wall: float,
    in_void: bool,
    symmetry: Symmetry,
) -> list[Proposal]:
    """List places for new holes and inclusions, best first. Collective.

    Args:
        design: The design.
        surfaces: Each phase's surface.
        terms: The Lagrangian's terms' :class:`Densities`, shape (vertices, phases, functionals).
        wall: The least thickness to leave between a hole and any other surface. The holes have 0.7
            of it as their radius, and are two walls apart.
        in_void: Whether material may be put in the void, where it would have no support.
        symmetry: The planes of symmetry. Only one of each set of mirror images is listed.
    """
    vertices, names = design._vertices, design._layout.names
    terms = vertices.mean(terms)
    sizes = abs(terms).sum(axis=2)
    gains = -terms.sum(axis=2)
    scores = gains / np.where(sizes > 0, sizes, np.inf)
    # Where all terms favour a change alike, its size ranks it.
    largest = vertices.largest(abs(gains)) or 1
    scores *= 1 + 0.1 * gains / largest
    radius = 0.7 * wall
    in_material = np.ones(len(vertices), bool)
    if "void" in names:
        in_material = ~design._layout.holds(design._values, len(names) - 1)
    turns, offers, kept = np.zeros(len(names)), [], np.zeros(len(vertices), bool)
    for part in design._kept.values():
        kept |= part.values < 0
    kept = vertices.x[kept]
    for phase, samples in enumerate(surfaces):
        allowed = (scores[:, phase] > WORTH_A_HOLE) & (vertices.sizes < radius)
        allowed &= (in_material | in_void) & ~design._layout.holds(design._values, phase)
        allowed &= symmetry.in_front(vertices.x, radius + wall / 2)
        allowed &= np.isinf(vertices.nearest(kept, vertices.x, radius + wall / 2)[0])
        places = np.flatnonzero(allowed[vertices.owned])
        inner, clearance = samples.points[samples.beyond != OUTSIDE], radius + wall
        places = places[np.isinf(vertices.nearest(inner, vertices.x[places], clearance)[0])]
        if names[phase] == "void":
            # A hole across an interface could take most of a small phase with it.
            others = np.vstack([other.points[other.beyond != OUTSIDE] for other in surfaces])
            places = places[np.isinf(vertices.nearest(others, vertices.x[places], radius)[0])]
        # The phase with most to gain has the first turn.
        turns[phase] = -0.4 * max(vertices.largest(gains[places, phase]), 0) / largest
        columns = np.broadcast_to([radius, phase], (len(places), 2))
        own = _best(np.c_[vertices.x[places], columns, scores[places, phase]])
        offers.append(vertices.comm.allreduce(own, op=lambda *two: _best(np.vstack(two))))
    rows = np.vstack(offers)
    rows = rows[np.argsort(-rows[:, 5].round(7), kind="stable")]
    volume = design._volume * (1 - design.fraction("void").value() * (not in_void))
    proposals: list[Proposal] = []
    room = BATCH * volume / symmetry.count(radius)
    while len(rows) and (room > 0 or turns[rows[:, 4].astype(int)].min() < 0.5):
        # The phases take turns, so that one that has vanished is not crowded out.
        best = rows[np.argmin(turns[rows[:, 4].astype(int)])]
        balls, place = best[None, :5], best[:3]
        turns[int(best[4])] += 1
        proposals.append(Proposal(best[5], place, balls[: len(balls) * (vertices.comm.rank == 0)]))
        room -= np.sum(
            (np.pi if vertices.dim == 2 else 4 * np.pi / 3) * balls[:, 3] ** vertices.dim
        )
        apart = vertices.distances(rows[:, None, :3], balls[:, :3]) - balls[:, 3]
        rows = rows[apart.min(axis=1) > rows[:, 3] + 2 * wall]
    return proposals


def peelings(
    design: Design, surface: Samples, terms: np.ndarray, supports: np.ndarray, symmetry: Symmetry
) -> list[Proposal]:
    """List patches where the material should draw back from the mesh's boundary. Collective.

    Material that lies against the boundary has no zero set there, and so no shape derivative: it
    could never round a re-entrant corner of the mesh. Peeling off a thin layer gives it a surface.
    On a free boundary the frozen-state estimate is Hadamard's formula, exact to first order.

    Only patches where every term gains are listed, such as the flanks of a stress peak. To trade
    stiffness for volume there would cost a structure its depth, which it is slow to win back.

    Args:
        design: The design, which has a void.
        surface: The materials' surface.
        terms: As for :func:`insertions`.
        supports: The vertices that a Dirichlet condition holds. Those stay covered.
        symmetry: The planes of symmetry. Only one of each set of mirror images is listed.
    """
    vertices, void = design._vertices, len(design.phases)
    outside = surface.beyond == OUTSIDE
    chosen = vertices.marked(surface.vertices[outside][surface.hats[outside] > 1e-6])
    gains = -terms[:, void].sum(axis=1)
    chosen &= (gains > 0) & (terms[:, void] <= 0).all(axis=1)
    chosen &= ~design._layout.holds(design._values, void)
    held = vertices.marked(supports)
    for shape in [
        *(part.values for part in design._kept.values()),
        *(c[1] for c in design._covers),
    ]:
        held |= shape < vertices.sizes / 2
    chosen &= vertices.mean(1.0 * held) == 0
    proposals = _clearing(design, chosen & symmetry.in_front(vertices.x), PEEL, gains)
    return sorted(proposals, key=lambda p: -p.score)


def specks(design: Design, symmetry: Symmetry) -> list[Proposal]:
    """List the separate pieces of material that are far smaller than the largest. Collective.

    One that touches a support is no island, and a blob has no facing sides to be found thin by.
    """
    solid = ~design._layout.holds(design._values, len(design.phases))
    pieces = _clearing(design, solid, 1.0, design._vertices.sizes**design._vertices.dim)
    largest = max((piece.score for piece in pieces), default=0)
    small = [p for p in pieces if p.score < SPECK * largest and symmetry.in_front(p.place[None])[0]]
    return sorted(small, key=lambda p: p.score)


def _clearing(
    design: Design, chosen: np.ndarray, cells: float, scores: np.ndarray
) -> list[Proposal]:
    """Propose void within some cells of each connected group of vertices, scored by its sum."""
    vertices = design._vertices
    groups = vertices.groups(chosen)[vertices.owned]
    places = np.flatnonzero(groups >= 0)
    x, groups = vertices.x[places], groups[places]
    balls = np.c_[x, cells * vertices.sizes[places], np.full(len(x), len(design.phases))]
    sums = np.zeros((int(max(vertices.largest(groups), -1)) + 1, 5))
    np.add.at(sums, groups, np.c_[x, scores[places], np.ones(len(x))])
    return [
        Proposal(sum_[3], sum_[:3] / sum_[4], balls[groups == group])
        for group, sum_ in enumerate(total(vertices.comm, sums))
        if sum_[4]
    ]


def _best(rows: np.ndarray) -> np.ndarray:
    """Return the offers of highest score, in an order that does not depend on the numbering."""
    return rows[np.lexsort((*rows[:, :3].T, -rows[:, 5].round(7)))[:OFFERS]]

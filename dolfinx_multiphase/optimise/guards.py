# SPDX-License-Identifier: MIT
"""Keeping a line search from cutting off loads, ports and supports, and ways round such a cut.

A load that material withdraws from does no work, so the compliance falls, and the merit function
alone would welcome that. Nor can a shape derivative foresee that a member will break. These checks
find both from the geometry. ``trials.py`` says when each remedy is tried.
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np

from dolfinx import fem
from dolfinx_multiphase.geometry import exterior_simplices
from dolfinx_multiphase.geometry.sets import current_cuts
from dolfinx_multiphase.levelset.dofs import by_dof
from dolfinx_multiphase.levelset.vertices import Vertices
from dolfinx_multiphase.optimise.connections import Connections, pretending
from dolfinx_multiphase.optimise.resolution import Resolution, regions_of
from dolfinx_multiphase.parallel import counted, total
from dolfinx_multiphase.problems.functional import Functional


class Guards:
    """What the level sets' geometry says of a trial, with no solve. All is collective.

    Args:
        functionals: The objective and the constraints.
        level_sets: The level sets that move.

    Attributes:
        connections: The paths from kept material to the supports.
        resolution: The thin parts of the regions that the functionals integrate over.
    """

    def __init__(
        self, functionals: Sequence[Functional], level_sets: Sequence[fem.Function]
    ) -> None:
        V = level_sets[0].function_space
        self._level_sets, self._vertices = level_sets, Vertices(V)
        self._regions = [r for r in regions_of(functionals) if r.mesh is V.mesh]
        self.connections = Connections(functionals, level_sets)
        self.resolution = Resolution(self._regions, level_sets, self._vertices)
        self._exposed = by_dof(V, self.connections.exposed_loads())
        self._any_exposed = self._vertices.total(self._exposed) > 0

    def loaded(self) -> np.ndarray:
        """Mark the vertices of the load's facets that material covers and could withdraw from."""
        vertices, covered = self._vertices, np.zeros_like(self._exposed)
        for region in self._regions if self._any_exposed else ():
            pieces = exterior_simplices(region)
            corners, on_facet = vertices.cells[pieces.cells], pieces.barycentric.any(axis=1)
            listed = (self._exposed[corners] | ~on_facet).all(axis=1)
            covered |= vertices.marked(corners[on_facet & listed[:, None]])
        return covered

    def islands(self) -> np.ndarray:
        """Mark the owned cells whose material touches no support or pad."""
        count = len(self._vertices.owned_cells)
        marks = [island[:count] for island in self.connections.islands()]
        return np.any([np.zeros(count, bool), *marks], axis=0)

    def count(self, cells: np.ndarray) -> int:
        """Count the marked cells that the ranks own."""
        owned = cells[: len(self._vertices.owned_cells)]
        return counted(self._vertices.comm, np.count_nonzero(owned))

    def remove_islands(self, spared: np.ndarray, fixed: np.ndarray) -> None:
        """Remove the islands outside the ``spared`` cells, by giving a level set one sign there.

        Which of them bounds the material, and on which side, is found by trying each. The choice
        adds no material, and leaves the fewest cells in islands.
        """

        def counts() -> tuple[int, int]:
            filled = sum(self.count(current_cuts(region)[0].active) for region in self._regions)
            return self.count(self.islands() & ~spared), filled

        vertices, best = self._vertices, None
        chosen = vertices.marked(vertices.owned_cells[self.islands() & ~spared]) & ~fixed
        fewest, filled_before = counts()
        for phi, sign in product(self._level_sets, (1, -1)):
            values = np.where(chosen, sign * abs(phi.x.array), phi.x.array)
            with pretending([phi], [values]):
                left, filled = counts()
            if left < fewest and filled < filled_before:
                fewest, best = left, (phi, values)
        if best is not None:
            best[0].x.array[:] = best[1]

    def necks(self, start: np.ndarray, step: float, loose: np.ndarray) -> np.ndarray:
        """Mark the vertices to hold still, so that the move from ``start`` breaks nothing vital.

        The candidates are the thin members and gaps that it has crossed. Both sides of a member
        move, so a step can break any that is under twice as thick as the step is long, and the
        mesh's own error adds a cell. If the move cut something off, which is to say that it left
        more kept cells ``loose``, then only the necks that prevent that are marked.
        """
        vertices, trial = self._vertices, np.array([phi.x.array for phi in self._level_sets])
        with pretending(self._level_sets, list(start)):
            cells = self.resolution.thin_cells(1 + 2 * step)

        def connected(held: np.ndarray) -> bool:
            with pretending(self._level_sets, list(np.where(held, start, trial))):
                return not np.any(self.connections.loose() > loose)

        flipped = ((trial < 0) != (start < 0)).any(axis=0)
        crossed = vertices.marked(cells[flipped[cells].any(axis=1)])
        if connected(np.zeros_like(crossed)):
            return crossed
        # Two level sets can part within a cell, with no vertex changing sides, and a thin skin
        # on a pad or a wall need not have two sides that face each other.
        near = vertices.marked(vertices.cells[flipped[vertices.cells].any(axis=1)])
        for held in (crossed, near | vertices.marked(cells) | self._junctions()):
            if connected(held):
                return self._needed(held, abs(trial - start).sum(axis=0), connected)
        return held

    def _junctions(self) -> np.ndarray:
        """Mark the vertices of the cells that two of the regions' level sets cross."""
        cells, crossings = self._vertices.cells, np.zeros(len(self._vertices.cells))
        for phi in {id(phi): phi for r in self._regions for phi in r.level_sets}.values():
            values = phi.x.array[phi.function_space.dofmap.list]
            crossings += (values.min(axis=1) <= 0) & (values.max(axis=1) >= 0)
        return self._vertices.marked(cells[crossings > 1])

    def _needed(
        self, held: np.ndarray, speeds: np.ndarray, connected: Callable[[np.ndarray], bool]
    ) -> np.ndarray:
        """Let go of as many groups of held vertices as can go, the fastest first, by bisection."""
        vertices = self._vertices
        labels = vertices.groups(held)
        count, mine = int(vertices.largest(labels)) + 1, np.flatnonzero(held[vertices.owned])
        weights = speeds[mine] / vertices.sizes[mine], None
        sums, sizes = total(vertices.comm, [np.bincount(labels[mine], w, count) for w in weights])
        # Groups that are alike but for rounding go together, so that symmetry is kept.
        kinds, kind_of = np.unique(np.round(-sums / sizes, 6), return_inverse=True)
        order = np.r_[kind_of, -1][labels]
        ranges = [(0, len(kinds))]
        while ranges:
            first, end = ranges.pop()
            if connected(rest := held & ((order < first) | (order >= end))):
                held = rest
            elif end - first > 1:
                ranges += [((first + end) // 2, end), (first, (first + end) // 2)]
        return held

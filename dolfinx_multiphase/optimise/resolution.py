# SPDX-License-Identifier: MIT
"""Finding the parts of a design that the mesh does not resolve: thin members, gaps and beads.

CutFEM has one polynomial for a whole cut cell. A gap narrower than a cell therefore carries load,
and a member thinner than one is too stiff in bending. Descent exploits both, hence the warning.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import factorial

import numpy as np

from dolfinx import fem
from dolfinx_multiphase.forms.compiled import domains_of
from dolfinx_multiphase.geometry import Region, boundary, exterior_simplices, simplices
from dolfinx_multiphase.levelset.surfaces import OUTSIDE, Samples, _columns, facing, partners
from dolfinx_multiphase.levelset.vertices import Vertices
from dolfinx_multiphase.optimise.connections import problems_of
from dolfinx_multiphase.problems.functional import Functional

#: The cosine of the angle between the normals of a member's two sides is below this. Sides that
#: meet at over 25 degrees make an ordinary corner, which is thin near its tip on any mesh.
PARALLEL = -0.9

#: A separate piece is a bead if it would fit in a square or cube of this many cells a side. Nearly
#: all of its cells are then cut, so the ghost penalty decides its field.
BEAD_WIDTH = 2


def regions_of(functionals: Sequence[Functional]) -> list[Region]:
    """List the regions that some functionals and their problems integrate over, each once."""
    forms = [J._form for functional in functionals for J in functional._integrals()]
    domains = domains_of(
        [*forms, *(p._system.blocks if p._system else p.forms for p in problems_of(functionals))]
    )
    sides = [[d] if isinstance(d, Region) else d._operands for d in domains]
    # A functional of surfaces alone, such as a perimeter, shapes the regions behind them.
    regions = [d for d in domains if isinstance(d, Region)] or [side[0] for side in sides]
    return list({region._key: region for region in regions}.values())


class Resolution:
    """Measures regions against the local cell diameter. All is collective.

    Only what the level sets bound is counted, since a thin fixed pad is not the optimiser's doing.

    Args:
        regions: The regions to measure.
        level_sets: The level sets that move.
        vertices: Their dofs.
    """

    def __init__(
        self, regions: Sequence[Region], level_sets: Sequence[fem.Function], vertices: Vertices
    ) -> None:
        self._regions, self._level_sets, self._vertices = regions, level_sets, vertices

    def _crossed(self, corners: np.ndarray) -> np.ndarray:
        """Mark those of some cells, given by their vertices, that a moving level set crosses."""
        values = np.array([phi.x.array[corners] for phi in self._level_sets])
        return ((values.min(axis=2) <= 0) & (values.max(axis=2) >= 0)).any(axis=0)

    def _surfaces(self, region: Region) -> tuple[Samples, Samples]:
        """Sample the surface of a region's members, and of its gaps, which run off the mesh."""
        cut = _columns(self._vertices, simplices(boundary(region)), 0)
        edge = _columns(self._vertices, exterior_simplices(region), OUTSIDE)
        gaps = Samples(*cut)
        return Samples(*map(np.concatenate, zip(cut, edge))), replace(gaps, normals=-gaps.normals)

    def _widths(self, samples: Samples, cells: float, cosine: float) -> np.ndarray:
        """Return the thickness behind each piece in cells, or infinity if it is over ``cells``."""
        vertices = self._vertices
        sizes = vertices.sizes[samples.vertices].mean(axis=1)
        widths = np.full(len(sizes), np.inf)
        counted = (samples.beyond != OUTSIDE) & self._crossed(samples.vertices)
        # A search much longer than a member is thick can overshoot it, so a graded mesh takes one
        # for each halving of the cells' size.
        while (size := vertices.largest(sizes[counted])) > 0:
            pairs = partners(vertices, samples, np.empty((len(sizes), 0)), cells * size)
            thin, thickness, _, opposite = facing(vertices, samples, pairs, cells * size)
            now = counted & (sizes > size / 2)
            parallel = np.einsum("pi,pi->p", samples.normals[thin], opposite) < cosine
            found = now[thin] & parallel & (thickness < cells * sizes[thin])
            widths[thin[found]] = (thickness / sizes[thin])[found]
            counted &= ~now
        return widths

    def thin_cells(self, cells: float) -> np.ndarray:
        """Return the vertices of the cells on members or gaps under this many cells wide."""
        found = [self._vertices.cells[:0]]
        for samples in (s for region in self._regions for s in self._surfaces(region)):
            found.append(samples.vertices[np.isfinite(self._widths(samples, cells, 0))])
        return np.concatenate(found)

    def _where(self, scores: np.ndarray, points: np.ndarray) -> tuple[float, str]:
        """Return the lowest score on any rank, and its point as text."""
        rows = np.c_[scores, points][np.argsort(scores)[:1]]
        score, *point = min(np.concatenate(self._vertices.comm.allgather(rows)).tolist())
        return score, "(" + ", ".join(f"{x:.3g}" for x in point[: self._vertices.dim]) + ")"

    def _thin(self, name: str, surfaces: Sequence[Samples]) -> list[str]:
        """Describe what is under a cell wide, if it has at least a cell's worth of surface."""
        vertices = self._vertices
        widths = np.concatenate([self._widths(samples, 1, PARALLEL) for samples in surfaces])
        areas, points, corners, beyond = (
            np.concatenate([getattr(samples, field) for samples in surfaces])
            for field in ("areas", "points", "vertices", "beyond")
        )
        thin, in_cells = np.isfinite(widths), vertices.sizes[corners[:, 0]] ** (1 - vertices.dim)
        cells, area, total = vertices.comm.allreduce(
            np.array([(areas * in_cells) @ thin, areas @ thin, areas @ (beyond != OUTSIDE)])
        )
        if cells < 1:
            return []
        width, where = self._where(widths, points)
        return [
            f"{name} thinner than a cell along {100 * area / total:.3g}% of the boundary, "
            f"down to {width:.2g} cells at {where}"
        ]

    def _beads(self, region: Region) -> np.ndarray:
        """Return the volume in cells and the centre of each bead of a region, on every rank."""
        vertices, pieces = self._vertices, simplices(region)
        corners, dim = vertices.cells[pieces.cells], vertices.dim
        edges = (pieces.points[:, 1:] - pieces.points[:, :1])[..., :dim]
        volumes = abs(np.linalg.det(edges)) / factorial(dim) / vertices.sizes[corners[:, 0]] ** dim
        inside = (pieces.barycentric.max(axis=1) == 1) & (volumes > 0)[:, None]
        labels = vertices.groups(vertices.marked(corners[inside]))
        groups = labels[corners].max(axis=1)
        columns = np.c_[volumes, volumes[:, None] * pieces.points.mean(axis=1)]
        # The last row takes the slivers of cells that have no vertex in the region.
        sums = np.zeros((int(max(vertices.largest(labels), -1)) + 2, 5))
        np.add.at(sums, groups, np.c_[columns, self._crossed(corners)])
        sums = vertices.comm.allreduce(sums)[:-1]
        beads = sums[(sums[:, 0] > 0) & (sums[:, 0] < BEAD_WIDTH**dim) & (sums[:, 4] > 0)]
        return np.c_[beads[:, 0], beads[:, 1:4] / beads[:, :1]]

    def findings(self, necks: np.ndarray | None) -> list[str]:
        """Say how much of each kind is unresolved, and where the worst is.

        Args:
            necks: A mask of the vertices that had to be held to keep a load path, if any. A member
                that tapers to a point on a pad has no parallel sides, and shows only in this way.
        """
        if not self._regions:
            return []
        members, gaps = zip(*map(self._surfaces, self._regions))
        found = self._thin("members", members) + self._thin("gaps", gaps)
        if len(beads := np.concatenate([self._beads(region) for region in self._regions])):
            _, where = self._where(beads[:, 0], beads[:, 1:])
            count = f"{len(beads)} bead" + "s" * (len(beads) > 1)
            found.append(f"{count} under {BEAD_WIDTH} cells across, the smallest at {where}")
        if necks is not None:
            vertices = self._vertices
            number = int(vertices.largest(vertices.groups(necks))) + 1
            depths = np.min([abs(phi.x.array[necks]) for phi in self._level_sets], axis=0)
            _, where = self._where(depths / vertices.sizes[necks], vertices.x[necks])
            found.append(
                f"a load path that hangs by {number} neck{'s' * (number > 1)}, as at {where}"
            )
        return found

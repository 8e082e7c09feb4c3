# SPDX-License-Identifier: MIT
"""Gathering what the optimiser needs to know at one design."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dolfinx import la
from dolfinx_multiphase.forms import dGamma, dx, integrate, shape_gradient
from dolfinx_multiphase.geometry import boundary
from dolfinx_multiphase.levelset.corners import fillets, reentrant_points
from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.levelset.surfaces import Samples, material_surface, sample_surfaces
from dolfinx_multiphase.optimise.densities import Densities
from dolfinx_multiphase.optimise.moves import FLOOR, LONGEST, Linearisation, descent_fields
from dolfinx_multiphase.optimise.symmetry import Symmetry
from dolfinx_multiphase.optimise.thickness import thin_pieces
from dolfinx_multiphase.parallel import anywhere
from dolfinx_multiphase.problems.functional import Functional, magnitude


@dataclass(frozen=True)
class Point:
    """What is known at one design. Arrays have the objective first.

    Attributes:
        values: The functionals' values.
        sizes: The size of their terms.
        reach: To first order, the most that each could change if the surfaces moved by one cell.
            It is 0 if they cannot move.
        scales: What their changes are measured against.
        prices: For each constraint, the multiplier that makes it pull as hard as the objective:
            the objective's mean absolute sensitivity on the surfaces, over its own.
        area: The total area of the interfaces.
        tension: Its weight in the merit function.
        slope: The merit function's derivative along the previous move.
        model: The linear model, whose objective includes the tension.
        surfaces: Each phase's surface.
        densities: Shape (vertices, phases, functionals), if they were asked for.
    """

    values: np.ndarray
    sizes: np.ndarray
    reach: np.ndarray
    scales: np.ndarray
    prices: np.ndarray
    area: float
    tension: float
    slope: float
    model: Linearisation
    surfaces: list[Samples]
    densities: np.ndarray | None


class Sensitivities:
    """Linearise some functionals of a design. All is collective.

    Args:
        design: The design.
        functionals: The objective and the constraints.
        limits: Each phase's least thickness.
        h: The size of the cells at the surfaces.
    """

    def __init__(
        self, design: Design, functionals: Sequence[Functional], limits: np.ndarray, h: float
    ) -> None:
        self._design, self._functionals, self._limits, self._h = design, functionals, limits, h
        self._densities, regions = Densities(design), [design[n] for n in design._layout.names]
        self._volumes = [1 * dx(region) for region in regions[:-1]]
        # Each interface bounds two phases.
        share, sides = (1, regions[:1]) if len(regions) == 2 else (0.5, regions)
        self._area = sum(share * dGamma(boundary(region)) for region in sides)
        self._corners = None
        if "void" in design._layout.names and anywhere(design.mesh.comm, len(design._reentrant)):
            self._corners = reentrant_points(design.mesh)
        self.symmetry = Symmetry(design._vertices, design._copies)
        self.symmetry.observe(design._values)
        design._values = self.symmetry.snapped(design._values)

    def area(self) -> float:
        """Return the total area of the interfaces."""
        return integrate(self._area)

    def _columns(self, vectors: Sequence[la.Vector], level_sets: Sequence) -> np.ndarray:
        by_id, zero = dict(zip(map(id, level_sets), vectors)), np.zeros(len(self._design._vertices))
        own = self._design.level_sets
        columns = [by_id[id(phi)].array if id(phi) in by_id else zero for phi in own]
        return self._design._vertices.images.mean(np.column_stack(columns))

    def _allowed(self, values: np.ndarray, kept: list, distances: np.ndarray) -> np.ndarray:
        """Stop a move at some shapes, each of which is kept for a list of phases."""
        moved = values - distances
        for phases, shape in kept:
            moved = self._design._layout.painted(moved, phases, shape)
        return values - moved if kept else distances

    def __call__(
        self,
        values: np.ndarray,
        weights: np.ndarray,
        previous: np.ndarray,
        rounding: float,
        with_densities: bool,
    ) -> Point:
        """Linearise at the current design.

        Args:
            values: The functionals' values.
            weights: The Lagrangian's weight on each, from the previous step.
            previous: The previous move.
            rounding: The surface tension over the usual sensitivity, in cells. Corners are rounded
                to a radius of about twice this.
            with_densities: Whether to estimate the worth of new holes too.
        """
        design, vertices, h = self._design, self._design._vertices, self._h
        level_sets, copies, columns, sampled = design.level_sets, design._copies, [], []
        for f in self._functionals:
            columns.append(self._columns(f.gradient(), f.level_sets))
            sampled += [self._densities(f)] if with_densities else []
        densities = copies.averaged(np.stack(sampled, axis=2)) if with_densities else None
        growth = [-self._columns(shape_gradient(V, level_sets), level_sets) for V in self._volumes]
        growth.append(-np.sum(growth, axis=0))
        areas = np.sum(np.abs(growth), axis=0) / 2
        derivatives = copies.shared(np.stack(columns, axis=2), areas[..., None])

        sizes = np.array([magnitude(f) for f in self._functionals])
        sums = vertices.total(np.dstack([abs(derivatives), areas])).sum(axis=0)
        reach, area = h * sums[:-1], sums[-1]
        reach[reach <= 1e-11 * sizes] = 0  # Terms that cancel leave rounding error.
        derivatives *= reach > 0
        for data in [derivatives] if densities is None else [derivatives, densities]:
            self.symmetry.observe(vertices.spread(data))
        scales = np.maximum(sizes, np.r_[reach[0], abs(values[1:])])
        scales[scales == 0] = 1
        # Each functional's usual sensitivity, per unit of volume.
        on_surface = reach / h / (area or 1)
        usual = np.where(reach > 0, on_surface, np.where(sizes > 0, sizes, scales) / design._volume)
        typical = usual @ abs(weights)
        local = abs(derivatives) @ abs(weights) + FLOOR * typical * areas

        # No curvature beyond that of a quarter of a cell is real: it comes of grazing surfaces.
        limit = 4 * vertices.mean(areas) / h
        curvature = np.clip(
            self._columns(shape_gradient(self._area, level_sets), level_sets), -limit, limit
        )
        derivatives[..., 0] += rounding * h * typical * copies.shared(curvature, areas)
        fields = copies.copied(descent_fields(vertices, design._values, derivatives, local))
        slopes = vertices.total(np.einsum("nkf,nk->nf", derivatives, previous))
        if (active := 1 + np.flatnonzero((weights * reach)[1:])).size:
            # Momentum must not carry on mending a constraint, so it is projected off them.
            gram = vertices.total(
                np.einsum("nki,nkj->nij", derivatives[..., active], fields[..., active])
            )
            norms = np.sqrt(np.diag(gram))
            inverse = np.linalg.pinv(gram / np.outer(norms, norms), 1e-6)
            previous = previous - fields[..., active] @ (inverse @ (slopes[active] / norms) / norms)
        fields = np.concatenate([fields, previous[..., None]], axis=2)
        surfaces = sample_surfaces(design)
        bodies = [
            (samples, rate, least, len(surfaces) > 2 and name != "void")
            for samples, rate, least, name in zip(
                surfaces, growth, self._limits, design._layout.names
            )
        ]
        if len(design.phases) > 1 and "void" in design._layout.names:
            bodies.append((material_surface(surfaces), -growth[-1], self._limits[0], False))
        thin = [
            thin_pieces(vertices, samples, rate, -curvature, fields, least, LONGEST * h, tapering)
            for samples, rate, least, tapering in bodies
        ]
        owners = [*([k] for k in range(len(surfaces))), list(range(len(design.phases)))]
        kept = [(k, t.waists) for k, t in zip(owners, thin) if t.waists is not None]
        if self._corners is not None:
            pieces = np.c_[surfaces[-1].points, surfaces[-1].normals]
            if (balls := fillets(vertices, self._corners, pieces, h)) is not None:
                kept.append(([len(surfaces) - 1], balls))
        # The later prevails, so a member is held before a gap, and loaded facets before either.
        kept = [*sorted(kept, key=lambda pair: -pair[0][0]), *design._covers]
        allowed = partial(self._allowed, design._values, kept)
        return Point(
            values,
            sizes,
            reach,
            scales,
            usual[0] / usual[1:],
            self.area(),
            rounding * h * typical,
            -slopes @ weights,
            Linearisation(vertices, derivatives, fields, thin, areas, allowed),
            surfaces,
            densities,
        )

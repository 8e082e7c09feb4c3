# SPDX-License-Identifier: MIT
"""The variables of the later stages: filtered changes of the level sets, which move the surfaces."""

from collections.abc import Sequence

import numpy as np

from dolfinx import fem, la
from dolfinx_multiphase.forms import dGamma, dx, integrate, shape_gradient
from dolfinx_multiphase.geometry import boundary
from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.levelset.filter import Filter
from dolfinx_multiphase.levelset.surfaces import OUTSIDE, Samples, material_surface, sample_surfaces
from dolfinx_multiphase.optimise.descent import Linearisation, P
from dolfinx_multiphase.optimise.connections import problems_of
from dolfinx_multiphase.optimise.energies import COMPLIANCE, energies, relative
from dolfinx_multiphase.optimise.design import Evolution, Reinitialisation
from dolfinx_multiphase.optimise.thickness import shortfalls
from dolfinx_multiphase.parallel import total
from dolfinx_multiphase.problems.functional import Functional
from dolfinx_multiphase.problems.watch import Watch

#: The filter's radius, in vertex spacings.
RADIUS = P("R", 0.8)

#: The longest move of a surface, in vertex spacings.
LONGEST = P("L", 0.35)

#: The cost of a unit of surface, as the depth of material that costs as much, in vertex spacings.
#: Ripples of a few cells gain a stiffness that a finer mesh takes away, and this outweighs it.
TENSION = P("T", 0.06)

AT_REST = P("DEAD", 0.02) / 2, P("DEAD", 0.02)

#: A member that is too thin by this share is pushed out at full speed.
SHORTFALL = P("SF", 0.15)

#: Variables with this share of the usual amount of surface near them move at half speed.
IDLE = P("IDLE", 0.1)


def has_surface(design: Design) -> bool:
    """Whether a design has any surface but those of its kept parts. Collective."""
    volumes = [1 * dx(design[name]) for name in design.phases]
    gradients = [g.array for V in volumes for g in shape_gradient(V, design.level_sets)]
    return design._vertices.largest(np.abs(gradients)) > 0


class Boundaries:
    """The level sets of a design, which change only by filtered fields. All is collective.

    Args:
        design: The design.
        limits: The least thickness of each phase, with the void's last.
        spacing: The spacing of the vertices at the surfaces.
        evolve: Moves a level set; by default the move is added to it.
        reinitialise: Makes a level set a signed distance; by default the geometric method.
    """

    def __init__(
        self,
        design: Design,
        functionals: Sequence[Functional],
        limits: np.ndarray,
        spacing: float,
        evolve: Evolution | None,
        reinitialise: Reinitialisation | None,
    ) -> None:
        self.design, self._limits, self._spacing = design, limits, spacing
        self.longest, self.unit = LONGEST * spacing, spacing * design._vertices.dim**0.5
        self._evolve, self._reinitialise = evolve, reinitialise
        self.filter = Filter(design, RADIUS)
        regions = [design[name] for name in design._layout.names]
        self._volumes = [1 * dx(region) for region in regions[:-1]]
        # Each interface bounds two phases.
        share, sides = (1, regions[:1]) if len(regions) == 2 else (0.5, regions)
        self._area = sum(share * dGamma(boundary(region)) for region in sides)
        self._energies = energies(functionals)
        self._watch = Watch(design.mesh, self._area)

    @property
    def values(self) -> np.ndarray:
        """The level sets."""
        return self.design._values

    @values.setter
    def values(self, values: np.ndarray) -> None:
        self.design._values = values

    def advance(self, move: np.ndarray) -> None:
        """Filter a move, and make it."""
        design, change = self.design, self.filter(move)
        values = design._values + change
        if self._evolve:
            speed = fem.Function(design._V)
            for phi, speed.x.array[:] in zip(design.level_sets, -change.T):
                self._evolve(phi, speed, 1.0)
            values = design._values
        share = min(P("RE", 1) * design._vertices.largest(abs(change)) / self._spacing, 1)
        values = values + share * (design._redistanced(values, self._reinitialise) - values)
        design._values = design._with_kept(values)

    def _columns(self, vectors: Sequence[la.Vector], level_sets: Sequence) -> np.ndarray:
        by_id, zero = dict(zip(map(id, level_sets), vectors)), np.zeros(len(self.design._vertices))
        own = self.design.level_sets
        columns = [by_id[id(phi)].array if id(phi) in by_id else zero for phi in own]
        return self.design._vertices.images.mean(np.column_stack(columns))

    def surfaces(self) -> list[Samples]:
        """Return each phase's surface."""
        if self._watch.changed():
            self._surfaces = sample_surfaces(self.design)
            self._watch.remember()
        return self._surfaces

    def _push(self, growth: list[np.ndarray], stiffening: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Return the thickness penalty's descent, given the derivative of each phase's volume."""
        design, vertices, names = self.design, self.design._vertices, self.design._layout.names
        surfaces = self.surfaces()
        bodies = [
            (samples, rate, least, len(names) > 2 and name != "void")
            for samples, rate, least, name in zip(surfaces, growth, self._limits, names)
        ]
        if len(names) > 2 and "void" in names:
            bodies.append((material_surface(surfaces), -growth[-1], self._limits[0], False))
        push, self.thin = np.zeros_like(growth[0]), []
        for samples, rate, least, layer in bodies:
            short = shortfalls(vertices, samples, least * (1 + SHORTFALL / 2), layer)
            amounts = np.c_[short, np.ones(len(short))] * samples.areas[:, None]
            sums, areas = vertices.summed(samples.interpolation(len(vertices)).T @ amounts).T
            gain, size = vertices.mean(np.c_[(stiffening * np.sign(rate)).sum(axis=1), abs(rate).sum(axis=1)]).T
            held = np.interp(gain / np.where(size > 0, size, 1), [-P("CLOSE", 4), -P("CLOSE", 4) / 2], [0, 1])
            nearby = np.divide(*vertices.mean(np.c_[sums, areas + 1e-300], 2).T)
            force = rate * (sums / np.where(areas > 0, areas, 1))[:, None] - P("TIP", 0.25) * least * nearby[:, None] * curvature
            push += held[:, None] * force / SHORTFALL
            self.thin.append(round(float(samples.areas @ (short > 0) / max(samples.areas.sum(), 1e-300)), 3))
        specks = np.zeros(len(vertices))
        for k, least in enumerate(self._limits):
            labels = vertices.groups(design._layout.holds(design._values, k)) + 1
            count = int(vertices.largest(labels)) + 1
            sizes = total(vertices.comm, np.bincount(labels[vertices.owned], vertices.volumes[vertices.owned], count))
            specks += (labels > 0) & (sizes[labels] < (1.5 * least) ** vertices.dim)
        return push * (vertices.mean(specks) == 0)[:, None]

    def linearise(self, functionals: Sequence[Functional]) -> Linearisation:
        """Differentiate the functionals by the variables."""
        design, vertices, level_sets = self.design, self.design._vertices, self.design.level_sets
        columns = [self._columns(f.gradient(), f.level_sets) for f in functionals]
        *growth, area = (
            self._columns(shape_gradient(J, level_sets), level_sets)
            for J in [*self._volumes, self._area]
        )
        growth.append(-np.sum(growth, axis=0))
        volumes = np.sum(np.abs(growth), axis=0) / 2
        # No curvature beyond that of a quarter of a cell is real: it comes of grazing surfaces.
        limit = 4 * vertices.mean(volumes) / self._spacing
        least = min(design.fraction(name).value() for name in design._layout.names)
        depth = least * design._volume / (integrate(self._area) or np.inf)
        tension = TENSION * depth * np.clip(area, -limit, limit)
        works = [relative(vertices, self._columns(shape_gradient(E, level_sets), level_sets), volumes) for E in self._energies]
        stiffening = sum(works, 0 * volumes) / max(len(works), 1)
        tension -= COMPLIANCE * stiffening
        works += [relative(vertices, d, volumes) for d, f in zip(columns, functionals) if problems_of([f])]
        work, near = vertices.mean(np.c_[np.abs(works or [volumes]).sum(axis=(0, 2)), volumes.sum(axis=1)]).T
        push = self._push(growth, stiffening, np.clip(area, -limit, limit)) * np.interp(work / np.where(near > 0, near, 1), AT_REST, [0, 1])[:, None]
        stack = np.stack([*columns, volumes, tension, push], axis=2)
        # Values that a kept part or a covered load holds do not move.
        values, nudge = design._values, 1e-3 * self._spacing
        for moved in (values - nudge, values + nudge):
            stack[design._painted(moved) != moved] = 0
        *derivatives, volumes, tension, push = np.moveaxis(self.filter.adjoint(stack), 2, 0)
        volumes, masses = np.maximum(volumes, 0), vertices.volumes[:, None]
        usual = vertices.total(volumes**2 / masses).sum() / (vertices.total(volumes).sum() or 1)
        idle = IDLE * (usual or 1) * masses
        return Linearisation(np.stack(derivatives, axis=2), volumes, tension, push / (volumes + 1e-6 * idle), idle)

# SPDX-License-Identifier: MIT
"""The level sets that an optimiser moves: taking shape derivatives at them, and moving them.

This ``Design`` serves :class:`Optimiser`. The public ``dm.Design`` is in ``levelset/design.py``.
"""

from collections.abc import Callable, Sequence

import numpy as np

from dolfinx import fem, la
from dolfinx_multiphase.geometry import Region
from dolfinx_multiphase.geometry.background import background
from dolfinx_multiphase.levelset.dofs import by_dof, check_layout, dofs_in
from dolfinx_multiphase.levelset.smoothing import Roughness
from dolfinx_multiphase.optimise.gradients import Gradients, ceilings, smoothing_share
from dolfinx_multiphase.parallel import anywhere, greatest, owned, total
from dolfinx_multiphase.problems.functional import Functional, depends_on

Extension = Callable[[la.Vector], fem.Function]
Evolution = Callable[[fem.Function, fem.Function, float], None]
Reinitialisation = Callable[[fem.Function], None]

#: A shape derivative is capped at this multiple of its mean size per unit of surface. That is meant
#: to spare a stress concentration, and to catch the 1 / sin(angle) of a grazing junction.
PEAK_DERIVATIVE = 30

#: Entries below this share of the largest are what rounding leaves of terms that cancel.
CANCELLED = 1e-12

#: The move, in cells, by which to test that the design can move. It leaves most members whole.
PROBE = 0.25


class Design:
    """The level sets, with the tools that move them. See :class:`Optimiser` for the arguments."""

    def __init__(
        self,
        level_sets: Sequence[fem.Function],
        fixed: Region | None,
        smoothing: float,
        extension: Extension,
        evolve: Evolution,
        reinitialise: Reinitialisation,
    ) -> None:
        V = level_sets[0].function_space
        check_layout(V, *level_sets)
        self.level_sets, self.comm = level_sets, V.mesh.comm
        self._extension, self._evolve, self._reinitialise = extension, evolve, reinitialise
        self._smoothing, self._roughness, self._work = smoothing, Roughness(V), fem.Function(V)
        self._sizes = by_dof(V, background(V).vertex_sizes())
        self._count = V.dofmap.index_map.size_local
        self._areas = self._sizes[: self._count] ** (V.mesh.topology.dim - 1)
        self._frozen = np.zeros(len(self._sizes), bool) if fixed is None else dofs_in(V, fixed)
        self.fixed = self._frozen

    def hold(self, dofs: np.ndarray) -> None:
        """Keep these dofs' values, as well as the fixed region's, until the next call."""
        self.fixed = self._frozen | dofs

    def check(self, functional: Functional) -> None:
        """Refuse a functional whose gradient would leave out one of the level sets."""
        for phi in self.level_sets:
            if not any(phi is f for f in functional.level_sets) and depends_on(functional, phi):
                raise ValueError(
                    f"A constraint depends on the level set {phi.name!r} but does not list it. "
                    "Give the objective and the constraints the same level sets."
                )

    def differs(self, values: np.ndarray) -> bool:
        """Whether the level sets have other values than these, on any rank."""
        return anywhere(self.comm, not np.array_equal(self.save(), values))

    def save(self) -> np.ndarray:
        """Return a copy of the level sets' values."""
        return np.array([phi.x.array for phi in self.level_sets])

    def restore(self, values: np.ndarray) -> None:
        """Set the level sets' values."""
        for phi, saved in zip(self.level_sets, values):
            phi.x.array[:] = saved

    def start(self) -> None:
        """Reinitialise the starting design. The fixed part is only scaled, to match the rest."""
        for phi, before in zip(self.level_sets, self.save()):
            self._reinitialise(phi)
            near = np.flatnonzero((self.fixed & (abs(phi.x.array) < self._sizes))[: self._count])
            new, old = total(self.comm, [abs(v[near]).sum() for v in (phi.x.array, before)])
            if new > 0 and old > 0:
                phi.x.array[self.fixed] = new / old * before[self.fixed]

    def depth(self) -> float:
        """Return the volume on the smaller side of the boundaries over their area, in cells."""
        sizes = self._sizes[: self._count]
        distances, volumes = self.save()[:, : self._count] / sizes, self._areas * sizes
        shares = np.clip([0.5 - distances, 0.5 + distances, 1 - abs(distances)], 0, 1)
        inside, outside, band = total(self.comm, shares @ volumes)
        return max(np.minimum(inside, outside).sum() / band.sum(), 1.0) if band.any() else 1.0

    def mobility(self, gradients: Gradients) -> float:
        """Return the share of a move that evolving and reinitialising carry out. Collective.

        Each boundary is moved out and in, so that the reinitialisation's own drift cancels, and is
        then put back. The result is that of the level set which follows best.
        """
        start, shares = self.save(), [0.0]
        speed = PROBE * self._sizes * ~self.fixed
        try:
            for phi, before, near in zip(self.level_sets, start, gradients.derivatives.any(axis=0)):
                ends = []
                for sign in (-1, 1):
                    phi.x.array[:], self._work.x.array[:] = before, sign * speed
                    self._evolve(phi, self._work, 1.0)
                    self._reinitialise(phi)
                    ends.append((phi.x.array / self._sizes)[: self._count][near].sum())
                moved, count = total(self.comm, [ends[0] - ends[1], near.sum()])
                shares.append(moved / (2 * PROBE * max(count, 1)))
        finally:
            self.restore(start)
        return float(max(shares))

    def gradients(self, functionals: Sequence[Functional]) -> Gradients:
        """Differentiate the functionals, and extend their derivatives."""
        derivatives = np.array([self._derivative(functional) for functional in functionals])
        return self.extend(self._capped(derivatives))

    def extend(self, derivatives: np.ndarray) -> Gradients:
        """Turn shape derivatives into normal speeds that leave the fixed dofs alone. Collective."""
        derivatives = derivatives * ~self.fixed[: self._count]
        fields = np.array([[self._extended(row) for row in rows] for rows in derivatives])
        smoothing = self._smoothing * np.array([self._roughness(phi) for phi in self.level_sets])
        free = ~self.fixed
        return Gradients(self.comm, derivatives, fields * free, smoothing * free, self._sizes)

    def _derivative(self, functional: Functional) -> np.ndarray:
        """Return a shape derivative, as an array (level sets, owned dofs)."""
        vectors = dict(zip(map(id, functional.level_sets), functional.gradient()))
        rows = np.zeros((len(self.level_sets), self._count))
        for row, phi in zip(rows, self.level_sets):
            if id(phi) in vectors:
                row[:] = owned(vectors[id(phi)]) * ~self.fixed[: self._count]
        return rows

    def _capped(self, derivatives: np.ndarray) -> np.ndarray:
        """Cap the peaks of each functional's derivative.

        Where surfaces meet at a grazing angle, the exact derivative is huge, and holds only over a
        distance far shorter than any step.
        """
        densities = abs(derivatives) / self._areas
        # Terms that cancel leave rounding error, which must not count as part of the surface.
        largest = greatest(self.comm, densities.max(axis=(1, 2), initial=0))
        derivatives[densities < CANCELLED * largest[:, None, None]] = 0
        on_surface = [sizes[rows != 0] for sizes, rows in zip(densities, derivatives)]
        limits = self._areas * ceilings(self.comm, on_surface, PEAK_DERIVATIVE)[:, None, None]
        return np.clip(derivatives, -limits, limits)

    def _extended(self, derivative: np.ndarray) -> np.ndarray:
        owned(self._work.x)[:] = derivative
        self._work.x.scatter_forward()
        return self._extension(self._work.x).x.array.copy()

    def move(
        self,
        start: np.ndarray,
        gradients: Gradients,
        move: np.ndarray,
        step: float,
        keep_sides: bool = False,
    ) -> None:
        """Set the level sets to a trial design: evolve, smooth and reinitialise. Collective.

        Args:
            start: The level sets' values to move from, as :meth:`save` gave them.
            gradients: The gradients there.
            move: The weight of each gradient.
            step: The step in cells, which sets the amount of smoothing.
            keep_sides: Whether a vertex whose sign would change keeps its value instead. The
                active mesh of each level set then stays as it is.
        """
        self.restore(start)
        speeds = gradients.speeds(move) + smoothing_share(step) * gradients.smoothing
        for phi, before, speed in zip(self.level_sets, start, speeds):
            self._work.x.array[:] = speed
            self._evolve(phi, self._work, 1.0)
            held = self.fixed | (keep_sides & ((phi.x.array < 0) != (before < 0)))
            moved = phi.x.array[:] = np.where(held, before, phi.x.array)
            self._reinitialise(phi)
            # A short move takes only its share of the reinitialisation's error, so that the design
            # is a continuous function of the step. From half a cell on, it takes all.
            share = min(2 * max(step, gradients.length(move)), 1)
            phi.x.array[:] = np.where(held, before, moved + share * (phi.x.array - moved))

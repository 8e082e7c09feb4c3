# SPDX-License-Identifier: MIT
"""The supports of an elastic solid: clamps, rollers and springs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import ufl
from dolfinx import fem
from dolfinx_multiphase.physics import values
from dolfinx_multiphase.physics.elliptic import Elliptic
from dolfinx_multiphase.physics.places import Facets, Where, by_axis
from dolfinx_multiphase.physics.supports import describe_freedom, dirichlet, holding
from dolfinx_multiphase.physics.values import Expr, known, numbers


class SupportedSolid(Elliptic):
    """The part of :class:`Elasticity` that holds the solid."""

    #: Whether a support has a displacement of its own, which then loads the solid.
    _displaced = False

    def fix(
        self, on: Where, along: str | None = None, displacement: Any = None, keep: bool = False
    ) -> None:
        """Clamp a patch, or hold some components of its displacement.

        :func:`minimise` keeps the loads joined to each support, and uses as much of it as pays.

        Args:
            on: The patch.
            along: The axes to hold, such as ``"y"`` or ``"xz"``; by default all.
            displacement: A vector, or a function of x that returns one; by default zero.
            keep: Whether all of the patch must stay covered, as a bolt's seat must.
        """
        self._require_open()
        names = "xyz"[: self._dim]
        if along is not None and not (isinstance(along, str) and along):
            raise TypeError(f'along must name axes, as "x" or "{names}" do, not {along!r}.')
        axes = sorted({names.index(known("axis", axis, names)) for axis in along or names})
        self._displaced |= displacement is not None
        displacement = np.zeros(self._dim) if displacement is None else displacement
        value = values.interpolated("displacement", displacement, self.space)
        self._hold(self._whole_facets(self._patch(on, keep)), axes, value)

    def _hold(self, facets: Facets, axes: Sequence[int], value: fem.Function) -> None:
        self.bcs += dirichlet(value, facets.indices, axes)
        self._supports.append(holding(self._geometry, facets, np.eye(self._dim)[list(axes)]))

    def roller(self, on: Where, keep: bool = False) -> None:
        """Let the patch ``on`` slide without friction, but not move along its normal.

        If it is inclined or curved, the condition is imposed weakly, by Nitsche's method. ``keep``
        is as for :meth:`fix`.
        """
        self._require_open()
        patch = self._patch(on, keep)
        facets = self._whole_facets(patch)
        if (planes := by_axis(self._mesh, facets)) is not None:
            for axis, plane in planes.items():
                self._hold(plane, [axis], fem.Function(self.space))
            return
        n, h = ufl.FacetNormal(self._mesh), self._geometry.h

        def nitsche(name: str) -> Expr:
            u, v, stress = self.u[name], self.v[name], self._fluxes[name]
            un, vn, penalty = ufl.dot(u, n), ufl.dot(v, n), self._nitsche * self._moduli[name] / h
            return (
                penalty * un * vn - ufl.dot(stress(u) * n, n) * vn - ufl.dot(stress(v) * n, n) * un
            )

        self._stiffening.append(self._over(patch, nitsche))
        self._weakly_held.append(patch)
        self._supports.append(holding(self._geometry, facets, [facets.normals]))

    def symmetry(self, on: Where) -> None:
        """Make the patch ``on`` a mirror plane. Loads and responses are those of this half."""
        self.roller(on)

    def spring(self, stiffness: Any, on: Where | None = None, *, within: Any = None) -> None:
        """Tie a patch, or a kept part, to the ground by springs that are spread evenly.

        Args:
            stiffness: The total force per unit displacement: one number, or one for each axis.
            on: The patch, which is kept.
            within: A kept part of the volume, in place of that.
        """
        self._require_open()
        k = numbers("stiffness", stiffness, (), (self._dim,)) * np.ones(self._dim)
        if k.min() < 0 or not k.any():
            raise ValueError(f"A spring's stiffness must be positive, not {stiffness!r}.")
        patch = self._patch(on, True, within)
        K = self._per_area(patch) * self._constant(np.diag(k) / self._thickness)
        self._stiffening.append(self._over(patch, lambda n: ufl.dot(K * self.u[n], self.v[n])))
        self._supports.append(holding(self._geometry, patch.facets, np.eye(self._dim)[k > 0]))

    def _unsupported(self) -> str:
        remedy = "by fix, roller, symmetry or spring."
        if not self._supports:
            return f"The solid has no support. Add one {remedy}"
        motion = describe_freedom(self._supports, self._dim)
        return f"The supports leave the solid free to {motion}. Add a support {remedy}"

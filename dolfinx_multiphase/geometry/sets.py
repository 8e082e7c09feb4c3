# SPDX-License-Identifier: MIT
"""Regions and surfaces: set expressions in level sets.

A level set phi defines D = {phi < 0}. As in Section 2.2 of Wegert, Berggren and Challis, phases are
intersections, unions and complements of such sets. A set holds no geometry of its own: it is cut
from the background mesh when it is used, at the level sets' values of that moment.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

import dolfinx
from dolfinx import fem
from dolfinx_multiphase.geometry.affine import terms_of
from dolfinx_multiphase.geometry.background import check_level_set
from dolfinx_multiphase.geometry.core import lib
from dolfinx_multiphase.geometry.current import current_cuts as current_cuts
from dolfinx_multiphase.geometry.cut import Cut
from dolfinx_multiphase.geometry.program import Program, compile_regions
from dolfinx_multiphase.geometry.program import is_within as is_within
from dolfinx_multiphase.geometry.program import same_set as same_set
from dolfinx_multiphase.geometry.snapshot import Snapshot


class Domain:
    """A set of points, which follows the current values of its level sets."""

    def __init__(self, snapshots: list[Snapshot], operands: tuple["Region", ...]) -> None:
        unique = {s.key: s for s in reversed(snapshots)}
        if len({id(s.background) for s in snapshots}) > 1:
            raise ValueError(
                "The level sets are on different meshes. Interpolate all onto one mesh."
            )
        if len(unique) > lib.DM_MAX_LEVEL_SETS:
            raise ValueError(
                f"One set can use at most {lib.DM_MAX_LEVEL_SETS} level sets, and this one has "
                f"{len(unique)}. Merge some that never move, with np.minimum or np.maximum."
            )
        self._snapshots = sorted(unique.values(), key=lambda s: s.key)
        self._operands = operands
        self._cached: tuple[list[int], Cut] | None = None

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The background mesh."""
        return self._snapshots[0].terms[0][1].function_space.mesh

    @property
    def level_sets(self) -> list[fem.Function]:
        """The level sets that define the set, oldest first. A combination gives its parents."""
        parents = {phi.count(): phi for s in self._snapshots for _, phi in s.terms}
        return [parents[age] for age in sorted(parents)]

    @property
    def relaxation(self) -> Any:
        """What puts densities in the place of some of the level sets, or None."""
        return next((phi.relaxation for phi in self.level_sets if hasattr(phi, "relaxation")), None)

    def _rates(self, phi: fem.Function) -> np.ndarray:
        """Return the derivative by ``phi`` of each of the cutter's level sets."""
        return np.array([sum((w for w, f in s.terms if f is phi), 0.0) for s in self._snapshots])

    @property
    def _keys(self) -> tuple[Hashable, ...]:
        return tuple(snapshot.key for snapshot in self._snapshots)

    def _roots(self) -> list["Region"]:
        raise NotImplementedError

    @cached_property
    def _program(self) -> Program:
        program = compile_regions(self._roots(), self._keys)
        rank = np.linalg.matrix_rank([self._rates(phi) for phi in self.level_sets])
        return replace(program, dependent=bool(rank < len(self._snapshots)))

    @cached_property
    def _key(self) -> Hashable:
        """Equal for sets that are written alike in the same level sets."""
        return self._keys, self._program


class Region(Domain):
    """The set where a level set is negative. It follows the level set's current values.

    Regions combine by ``&`` (intersection), ``|`` (union), ``-`` (difference) and ``~``
    (complement). A vertex at which the level set is zero counts as outside. Making and combining
    regions cuts nothing yet. Do it on every rank, and with at most 64 level sets in one region.

    Args:
        phi: A scalar P1 function on a mesh of triangles or tetrahedra.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> left = dm.Region(dm.level_set(square, lambda x: x[0] - 0.3))
        >>> low = dm.Region(dm.level_set(square, lambda x: x[1] - 0.6))
        >>> [round(dm.integrate(1 * dm.dx(r)), 9) for r in (left & low, left | low, left - low)]
        [0.18, 0.72, 0.12]
    """

    def __init__(self, phi: fem.Function) -> None:
        check_level_set(phi)
        terms = terms_of(phi)
        self._op = lib.DM_LEVEL_SET
        if len(terms) > 1 and next((weight for weight, _ in terms if weight), 0) < 0:
            # f - g and g - f are cut as one level set, so that ties go to exactly one of them.
            opposite = Region.__new__(Region)
            Domain.__init__(opposite, [Snapshot([(-weight, f) for weight, f in terms])], ())
            opposite._op, self._op = lib.DM_LEVEL_SET, lib.DM_NOT
            super().__init__(opposite._snapshots, (opposite,))
        else:
            super().__init__([Snapshot(terms)], ())

    @staticmethod
    def _combine(op: int, *operands: "Region") -> "Region":
        region = Region.__new__(Region)
        Domain.__init__(
            region, [s for a in check_regions(*operands) for s in a._snapshots], operands
        )
        region._op = op
        return region

    def _roots(self) -> list["Region"]:
        return [self]

    def __and__(self, other: "Region") -> "Region":
        return self._combine(lib.DM_AND, self, other)

    def __or__(self, other: "Region") -> "Region":
        return self._combine(lib.DM_OR, self, other)

    def __invert__(self) -> "Region":
        return self._operands[0] if self._op == lib.DM_NOT else self._combine(lib.DM_NOT, self)

    def __sub__(self, other: "Region") -> "Region":
        return self & ~check_regions(other)[0]

    def __bool__(self) -> NoReturn:
        raise TypeError("Combine regions with &, | and ~, not with `and`, `or` and `not`.")


class Surface(Domain):
    """An oriented surface between two regions, made by :func:`interface` or :func:`boundary`.

    Those have examples. Making one is not collective.

    Args:
        a: The region that the normal points out of.
        b: The region that it points into.
    """

    def __init__(self, a: Region, b: Region) -> None:
        check_regions(a, b)
        super().__init__(a._snapshots + b._snapshots, (a, b))

    @property
    def sides(self) -> tuple[Region, ...]:
        """The region that the normal points out of, and the one that it points into."""
        return self._operands

    def _roots(self) -> list[Region]:
        # Where the regions overlap, neither ends where the other begins.
        a, b = self.sides
        return [a - b, b - a]


def interface(a: Region, b: Region) -> Surface:
    """Return the surface where ``a`` ends and ``b`` begins. Not collective.

    Args:
        a: The region that the normal points out of.
        b: The region that it points into, on the same mesh.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> left = dm.Region(dm.level_set(square, lambda x: x[0] - 0.3))
        >>> low = dm.Region(dm.level_set(square, lambda x: x[1] - 0.6))
        >>> round(dm.integrate(1 * dm.dGamma(dm.interface(left, low - left))), 9)
        0.6
    """
    return Surface(a, b)


def boundary(a: Region) -> Surface:
    """Return the cut boundary of a region, with its normal outwards. Not collective.

    The mesh's own boundary is not part of it; :func:`ds` integrates over that.

    Args:
        a: The region.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> left = dm.Region(dm.level_set(square, lambda x: x[0] - 0.3))
        >>> round(dm.integrate(1 * dm.dGamma(dm.boundary(left))), 9)
        1.0
    """
    return Surface(a, ~check_regions(a)[0])


def check_regions(*regions: Region) -> tuple[Region, ...]:
    """Refuse anything that is not a region."""
    for region in regions:
        if not isinstance(region, Region):
            raise TypeError(
                f"Expected a Region, not {type(region).__name__}. Make one with dm.Region(phi); "
                "a surface takes dm.dGamma."
            )
    return regions


def check_surface(surface: Surface) -> Surface:
    """Refuse anything that is not a surface."""
    if not isinstance(surface, Surface):
        raise TypeError(
            f"Expected a surface, not {type(surface).__name__}. "
            "Make one with dm.interface(a, b) or dm.boundary(a)."
        )
    return surface

# SPDX-License-Identifier: MIT
"""UFL measures on regions and surfaces, and the normal."""

import itertools
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import numpy.typing as npt

import basix.ufl
import ufl
from dolfinx_multiphase.forms.supports import Support
from dolfinx_multiphase.geometry.background import background, entity_mask
from dolfinx_multiphase.geometry.reference import check_degree
from dolfinx_multiphase.geometry.sets import Region, Surface, check_regions, check_surface

#: The ways to integrate over the pieces of cut cells. The default chooses by the integrand.
SCHEMES = ("default", "gauss", "moment_fitting")


class support_id(int):
    """A subdomain id that carries its support through every UFL transformation.

    UFL sorts integrals by the name of their id's type, and this name comes after "int" and "str".
    ``dolfinx.fem.form`` compares all subdomain data with the first, and so it goes on to compile,
    where ``checked_jit`` tells the user what is wrong.
    """

    support: Support


_ids = itertools.count(1_000_000)


def support_of(integral: ufl.Integral) -> Support | None:
    """Return an integral's support, or None if its measure is an ordinary one."""
    tag = integral.subdomain_id()
    return tag.support if isinstance(tag, support_id) else None


def check_metadata(metadata: dict, tdim: int) -> None:
    """Refuse quadrature settings that cut cells cannot honour."""
    if (scheme := metadata.get("quadrature_rule", "default")) not in SCHEMES:
        raise ValueError(
            f"A cut measure has no quadrature scheme {scheme!r}. Choose one of {SCHEMES}."
        )
    if "quadrature_degree" in metadata:
        check_degree(metadata["quadrature_degree"], tdim)


class CutMeasure(ufl.Measure):
    """A measure that stays cut when it is called again."""

    def reconstruct(self, metadata: dict | None = None, **changes: Any) -> "CutMeasure":
        """Return the same measure with other metadata."""
        tag, domain = self.subdomain_id(), self.ufl_domain()
        if (
            changes.get("subdomain_id") not in (None, "everywhere", tag)
            or changes.get("subdomain_data") is not None
            or ufl.domain.as_domain(changes.get("domain") or domain) != domain
            or changes.get("intersect_measures")
        ):
            raise ValueError(
                "A cut measure takes no subdomain or other mesh. Intersect its region with "
                "another, or choose facets with dm.ds(region, facets=tags.find(id))."
            )
        return _measure(tag, self.metadata() if metadata is None else metadata)


def _measure(tag: support_id, metadata: dict) -> CutMeasure:
    support = tag.support
    if support.has_cut:
        check_metadata(metadata, support.domain.mesh.topology.dim)
    return CutMeasure(support.integral_type, support.domain.mesh, tag, metadata)


def _new(
    support: Support, degree: int | None, metadata: dict | None, scheme: str | None = None
) -> ufl.Measure:
    if not isinstance(metadata, Mapping | None):
        raise TypeError(f"metadata must be a dict, not {type(metadata).__name__}.")
    if not isinstance(degree, Integral | None):
        check_degree(degree, support.domain.mesh.topology.dim)
    tag = support_id(next(_ids))
    tag.support = support
    return _measure(tag, {})(metadata=metadata, degree=degree, scheme=scheme)


def dx(
    region: Region,
    *,
    degree: int | None = None,
    scheme: str | None = None,
    metadata: dict | None = None,
) -> ufl.Measure:
    """Return the measure of a region.

    Args:
        region: The region to integrate over.
        degree: The quadrature degree. By default it is estimated from the integrand.
        scheme: How to integrate over cut cells. ``"moment_fitting"`` samples the integrand at
            fixed nodes throughout the cell, with signed weights. ``"gauss"`` samples it inside each
            piece, with positive weights. By default the first is used where it is exact: for
            polynomials within the degree.
        metadata: As for any UFL measure.
    """
    return _new(Support("dx", check_regions(region)[0]), degree, metadata, scheme)


def dGamma(
    surface: Surface,
    *,
    degree: int | None = None,
    scheme: str | None = None,
    metadata: dict | None = None,
) -> ufl.Measure:
    """Return the measure of a surface. It lies within cells, so terms take no restriction."""
    return _new(Support("dGamma", check_surface(surface)), degree, metadata, scheme)


def ds(
    region: Region,
    facets: npt.ArrayLike | None = None,
    *,
    degree: int | None = None,
    scheme: str | None = None,
    metadata: dict | None = None,
) -> ufl.Measure:
    """Return the measure of the mesh's own boundary within a region.

    Args:
        region: The region.
        facets: Local indices of the exterior facets to use; by default all. Listing any is
            collective.
        degree: The quadrature degree. By default it is estimated from the integrand.
        scheme: As for :func:`dx`.
        metadata: As for any UFL measure.
    """
    check_regions(region)
    listed: np.ndarray | None = None
    if facets is not None:
        mesh = background(region.mesh)
        listed = entity_mask(mesh, mesh.dim - 1, facets)
    return _new(Support("ds", region, listed), degree, metadata, scheme)


def dS(
    region: Region,
    *,
    degree: int | None = None,
    scheme: str | None = None,
    metadata: dict | None = None,
) -> ufl.Measure:
    """Return the measure of the parts of interior facets that lie within a region."""
    return _new(Support("dS", check_regions(region)[0]), degree, metadata, scheme)


def dGhost(
    region: Region, *, degree: int | None = None, metadata: dict | None = None
) -> ufl.Measure:
    """Return the measure of the whole facets between a cut cell and another active cell."""
    return _new(Support("dGhost", check_regions(region)[0]), degree, metadata)


def dActive(
    region: Region, *, degree: int | None = None, metadata: dict | None = None
) -> ufl.Measure:
    """Return the measure of the whole facets between any two cells that hold part of a region."""
    return _new(Support("dActive", check_regions(region)[0]), degree, metadata)


class Normal(ufl.Coefficient):
    """The unit normal of a surface, until the form is lowered."""

    def __init__(self, surface: Surface) -> None:
        mesh = surface.mesh
        element = basix.ufl.element("DG", mesh.basix_cell(), 0, shape=(mesh.geometry.dim,))
        super().__init__(ufl.FunctionSpace(mesh.ufl_domain(), element))
        self.surface = surface


def normal(surface: Surface) -> ufl.core.expr.Expr:
    """Return the unit normal out of a surface's first region, for use with :func:`dGamma`.

    It is differentiated with the level sets.
    """
    return Normal(check_surface(surface))

# SPDX-License-Identifier: MIT
"""Rewriting integrals over cut measures as ordinary ones that FFCx can compile.

On a cut cell, the integral of f becomes the sum of f(x_i) W_i over fixed nodes x_i: the stock
kernel of ``f * W * dx`` with a custom rule. The core supplies W, and a surface's normal, in the
reference cell; the mapping to physical space is written here, in UFL.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

import basix.ufl
import dolfinx
import ufl
from dolfinx_multiphase.backend import NodeElement
from dolfinx_multiphase.forms.degrees import measure_key, with_degrees
from dolfinx_multiphase.forms.measures import Normal, check_metadata, support_of
from dolfinx_multiphase.forms.supports import Support
from dolfinx_multiphase.geometry import reference
from dolfinx_multiphase.geometry.sets import Surface, is_within
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_elements
from ufl.algorithms.analysis import has_type
from ufl.utils.sorting import canonicalize_metadata


@dataclass(frozen=True)
class Term:
    """The source of one kernel.

    Attributes:
        integral: The integral, still with the user's measure.
        support: Its support, or None for an ordinary measure.
        nodes: The nodes, if the kernel is for cut cells or facets.
        weights: The coefficient that takes the weights at those nodes, if the integrand has one.
    """

    integral: ufl.Integral
    support: Support | None
    nodes: reference.Nodes | None = None
    weights: ufl.Coefficient | None = None

    def numbered(self, index: int) -> ufl.Integral:
        """Return the integral as FFCx should see it."""
        source, metadata = self.integral, dict(self.integral.metadata())
        if self.nodes:
            metadata["quadrature_rule"] = "custom"
            metadata["quadrature_points"] = self.nodes.points
            metadata["quadrature_weights"] = np.ones(self.nodes.size)
        return ufl.Integral(
            source.integrand(), source.integral_type(), source.ufl_domain(), index, metadata, None
        )


def _orientation(normal: Surface, measure: Surface) -> int:
    """Return the sign that turns the measure's own normal into that of another surface."""
    signs = {
        (-1) ** (i + j)
        for i, side in enumerate(measure.sides)
        for j, other in enumerate(normal.sides)
        if is_within(side - measure.sides[1 - i], other) or is_within(side, other)
    }
    if len(signs) != 1:
        raise ValueError(
            "A normal is used on a surface that it does not belong to. "
            "Give dm.normal and dm.dGamma the same surface."
        )
    return signs.pop()


class Lowering:
    """The terms of one form.

    Attributes:
        normal: The coefficient that takes a surface's unit normal in the reference cell.
    """

    def __init__(self, form: ufl.Form, mesh: dolfinx.mesh.Mesh) -> None:
        self._mesh = mesh
        vectors = basix.ufl.element("DG", mesh.basix_cell(), 0, shape=(mesh.topology.dim,))
        self.normal = ufl.Coefficient(self._space(vectors))
        groups: dict[Hashable, ufl.Integral] = {}
        for integral in expand_derivatives(with_degrees(form)).integrals():
            key = measure_key(integral), canonicalize_metadata(integral.metadata())
            if key in groups:
                integral = integral.reconstruct(groups[key].integrand() + integral.integrand())
            groups[key] = integral
        self._whole: list[Term] = []
        self._cut: list[Term] = []
        for integral in groups.values():
            self._add(integral, support_of(integral))

    def _space(self, element: ufl.AbstractFiniteElement) -> ufl.FunctionSpace:
        return ufl.FunctionSpace(self._mesh.ufl_domain(), element)

    def _add(self, integral: ufl.Integral, support: Support | None) -> None:
        f, tdim = integral.integrand(), self._mesh.topology.dim
        normals = [c for c in extract_coefficients(f) if isinstance(c, Normal)]
        if support and isinstance(support.domain, Surface):
            if has_type(f, ufl.FacetNormal):
                raise ValueError("On dm.dGamma, use dm.normal(surface) instead of FacetNormal.")
            mapped = ufl.dot(self.normal, ufl.JacobianInverse(self._mesh))
            stretch = ufl.sqrt(ufl.dot(mapped, mapped))
            signs = {n: _orientation(n.surface, support.domain) for n in normals}
            f = stretch * ufl.replace(f, {n: s / stretch * mapped for n, s in signs.items()})
        elif normals:
            raise ValueError("dm.normal(surface) can only be integrated over dm.dGamma(surface).")
        if support is None or support.has_whole:
            self._whole.append(Term(integral, support))
        if support and support.has_cut:
            check_metadata(integral.metadata(), tdim)
            for element in extract_elements(integral):
                if element.has_custom_quadrature or element.cell.topological_dimension != tdim:
                    raise ValueError(
                        "Quadrature elements and functions on facet meshes have no values within "
                        "a cut cell. Use a DG space on the background mesh."
                    )
                if element.polyset_type != basix.PolysetType.standard:
                    raise ValueError(
                        "A macro element is not a polynomial within a cell, so it cannot be "
                        "integrated over part of one. Use a Lagrange element on a refined mesh."
                    )
            dim = tdim if support.integral_type == "cell" else tdim - 1
            nodes = reference.nodes(dim, int(integral.metadata()["quadrature_degree"]))
            self._cut.append(Term(integral.reconstruct(f), support, nodes))

    @staticmethod
    def _one_sided(expression: ufl.classes.Expr, term: Term) -> ufl.classes.Expr:
        return expression("+") if term.integral.integral_type() == "interior_facet" else expression

    def integrals(self) -> list[Term]:
        """Return the terms that assemble the form."""
        terms = list(self._whole)
        for term in self._cut:
            assert term.nodes
            W = ufl.Coefficient(self._space(NodeElement(self._mesh.basix_cell(), term.nodes.size)))
            weighted = self._one_sided(W, term) * term.integral.integrand()
            terms.append(replace(term, integral=term.integral.reconstruct(weighted), weights=W))
        return terms

    def samples(self) -> tuple[list[Term], tuple[int, int]]:
        """Return linear terms that sample a functional's integrands on cut cells and facets.

        Returns:
            The terms, and the shape of each one's output: for each node the integrand and then,
            if the form has surfaces, its derivatives by the reference normal.
        """
        on_surface = [t.support is not None and t.support.kind == "dGamma" for t in self._cut]
        size = max((term.nodes.size for term in self._cut if term.nodes), default=1)
        width = 1 + self._mesh.topology.dim * any(on_surface)
        element = NodeElement(self._mesh.basix_cell(), size)
        test = ufl.TestFunction(self._space(basix.ufl.blocked_element(element, shape=(width,))))
        terms = []
        for term, surface in zip(self._cut, on_surface):
            f = term.integral.integrand()
            sample = f * self._one_sided(test[0], term)
            if surface:
                direction = ufl.as_vector([test[i] for i in range(1, width)])
                sample += ufl.derivative(f, self.normal, direction)
            terms.append(replace(term, integral=term.integral.reconstruct(sample)))
        return terms, (size, width)

# SPDX-License-Identifier: MIT
"""Rewriting integrals over cut measures as ordinary ones that FFCx can compile.

FFCx fixes its quadrature points when it compiles, but a cut cell's pieces move. Moment fitting
keeps the points and moves the weights. With L_i the Lagrange basis on fixed nodes x_i, and E the
part of the reference cell that is in the region, any polynomial f of the nodes' degree has

    integral of f over E = sum_i f(x_i) W_i,    with W_i = integral of L_i over E.

That sum is the stock kernel of ``f * W * dx``, with a custom rule of unit weights at the x_i, and W
a coefficient whose i-th dof is its value at x_i. Some W_i are negative, and some x_i lie outside
the region, so any other f is left for a Gauss rule on each piece. The core supplies the weights,
and a surface's normal, in the reference cell; the mapping to physical space is written here.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

import basix.ufl
import dolfinx
import ufl
from dolfinx import fem
from dolfinx_multiphase.backend import Alias, NodeElement
from dolfinx_multiphase.forms.degrees import measure_key, polynomial_degree, with_degrees
from dolfinx_multiphase.forms.measures import Normal, check_metadata, support_of
from dolfinx_multiphase.forms.supports import Support
from dolfinx_multiphase.geometry import reference
from dolfinx_multiphase.geometry.sets import Surface, is_within
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_elements
from ufl.algorithms.analysis import extract_constants, extract_type, has_type
from ufl.utils.sorting import canonicalize_metadata


@dataclass(frozen=True)
class Term:
    """The source of one kernel.

    Attributes:
        integral: The integral, still with the user's measure.
        support: Its support, or None for an ordinary measure.
        nodes: The nodes, if the kernel is for cut cells or facets, by moment fitting.
        weights: The coefficient that takes the weights at those nodes, if the integrand has one.
        flat: A further integrand, which is constant on each cell and so takes a rule of one point.
        measure: On cut cells, the coefficient that takes the weight of that point.
        gauss: Whether it is for cut cells or facets, by a Gauss rule on each piece.
        positive: Whether it is for whole ones, by that same rule. FFCx's own has negative weights
            on tetrahedra at some degrees.
    """

    integral: ufl.Integral
    support: Support | None
    nodes: reference.Nodes | None = None
    weights: ufl.Coefficient | None = None
    flat: ufl.classes.Expr | None = None
    measure: ufl.Coefficient | None = None
    gauss: bool = False
    positive: bool = False

    @property
    def is_cut(self) -> bool:
        """Whether it runs over cut cells or facets, and not whole ones."""
        return self.gauss or self.nodes is not None

    @property
    def degree(self) -> int:
        """The degree of its rule."""
        return int(self.integral.metadata()["quadrature_degree"])

    @property
    def dim(self) -> int:
        """The dimension of its cells or facets."""
        tdim = self.integral.ufl_domain().topological_dimension
        return tdim - (self.integral.integral_type() != "cell")

    @property
    def sides(self) -> int:
        """How many cells its kernel is given."""
        return 2 if self.integral.integral_type() == "interior_facet" else 1

    @property
    def on_surface(self) -> bool:
        """Whether its measure is a surface's."""
        return self.support is not None and self.support.kind == "dGamma"

    def one_sided(self, expression: ufl.classes.Expr) -> ufl.classes.Expr:
        """Restrict an expression to the first cell, if there are two."""
        return expression("+") if self.sides == 2 else expression

    def source(self) -> ufl.Form:
        """Return the form for FFCx, which makes one kernel of it, with its rules written out."""
        metadata = dict(self.integral.metadata())
        if self.support and self.support.has_cut:
            metadata.pop("quadrature_rule", None)
        if self.positive:
            points, weights = reference.gauss(self.dim, self.degree)
            metadata |= custom_rule(points[:, 1:], weights / math.factorial(self.dim))
        if self.nodes:
            metadata |= custom_rule(self.nodes.points, np.ones(self.nodes.size))
        parts = [(self.integral.integrand(), metadata)]
        if self.flat is not None:
            point = custom_rule(reference.nodes(self.dim, 0).points, np.ones(1))
            parts.append((self.flat, {"quadrature_degree": 0, **(point if self.nodes else {})}))
        kind, mesh = self.integral.integral_type(), self.integral.ufl_domain()
        return ufl.Form([ufl.Integral(f, kind, mesh, 0, rule, None) for f, rule in parts])


def custom_rule(points: np.ndarray, weights: np.ndarray) -> dict:
    """Return the metadata by which FFCx takes a rule in reference coordinates."""
    return {
        "quadrature_rule": "custom",
        "quadrature_points": np.ascontiguousarray(points),
        "quadrature_weights": weights,
    }


def _with_flat_part(term: Term) -> Term:
    """Set apart the summands of a bilinear integrand that are constant on each cell.

    P1 stiffness plus mass has degree 2, and FFCx would add the stiffness matrix up at every point:
    at ten nodes in a cut tetrahedron. Any rule is exact for it, so one point gives the same.
    """
    several_points = term.degree > (0 if term.nodes else 1)
    if not several_points:
        return term
    parts: dict[bool, list] = {True: [], False: []}
    pending = [term.integral.integrand()]
    while pending:
        f = pending.pop()
        if isinstance(f, ufl.classes.Sum):
            pending += f.ufl_operands
        else:
            parts[polynomial_degree(f) == 0].append(f)
    if not all(parts.values()):
        return term
    return replace(
        term, integral=term.integral.reconstruct(sum(parts[False])), flat=sum(parts[True])
    )


def orientation(normal: Surface, measure: Surface) -> int:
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


def _joined(integrals: list[ufl.Integral]) -> ufl.Integral:
    first, *others = (integral.integrand() for integral in integrals)
    return integrals[0].reconstruct(sum(others, first))


def _takes_gauss_rule(integral: ufl.Integral) -> bool:
    """Whether the user asks for a Gauss rule on each piece, or moment fitting would be inexact.

    Where it is exact the two agree, so a form and its derivatives may each decide for themselves.
    """
    scheme = integral.metadata().get("quadrature_rule", "default")
    if scheme == "default":
        return polynomial_degree(integral.integrand()) > integral.metadata()["quadrature_degree"]
    return scheme == "gauss"


def _check_cuttable(integral: ufl.Integral) -> None:
    """Refuse what has no value at some points of a cell, or is not smooth within it."""
    tdim = integral.ufl_domain().topological_dimension
    check_metadata(integral.metadata(), tdim)
    for element in extract_elements(integral):
        if element.has_custom_quadrature or element.cell.topological_dimension != tdim:
            raise ValueError(
                "Quadrature elements and functions on facet meshes have no values within "
                f"a cut cell, and the form has a {element.family_name} element on a "
                f"{element.cell}. Use a DG space on the background mesh."
            )
        if element.polyset_type != basix.PolysetType.standard:
            raise ValueError(
                "A macro element is not a polynomial within a cell, so it cannot be "
                "integrated over part of one. Use a Lagrange element on a refined mesh."
            )
    for quantity in extract_type(integral, ufl.classes.GeometricQuantity):
        name = type(quantity).__name__
        if ufl.domain.extract_unique_domain(quantity).topological_dimension != tdim:
            raise ValueError(
                f"A cut measure cannot take the {name} of a facet mesh. Use the background mesh's."
            )
        if not (quantity.is_cellwise_constant() or isinstance(quantity, ufl.SpatialCoordinate)):
            raise ValueError(f"A cut measure cannot take {name}. Use ufl.SpatialCoordinate.")


class Lowering:
    """The terms of one form: for each measure, one on uncut cells and up to two on cut ones.

    Attributes:
        normal: The coefficient that takes a surface's unit normal in the reference cell.
    """

    def __init__(self, form: ufl.Form, mesh: dolfinx.mesh.Mesh) -> None:
        self._mesh, self._bilinear = mesh, len(form.arguments()) == 2
        vectors = basix.ufl.element("DG", mesh.basix_cell(), 0, shape=(mesh.topology.dim,))
        self.normal = ufl.Coefficient(self._space(vectors))
        groups: dict[Hashable, list[ufl.Integral]] = {}
        for integral in expand_derivatives(with_degrees(form)).integrals():
            key = measure_key(integral), canonicalize_metadata(integral.metadata())
            groups.setdefault(key, []).append(integral)
        self._whole: list[Term] = []
        self._cut: list[Term] = []
        self._gauss: list[Term] = []
        for integrals in groups.values():
            self._add(integrals, support_of(integrals[0]))

    def _space(self, element: ufl.AbstractFiniteElement) -> ufl.FunctionSpace:
        return ufl.FunctionSpace(self._mesh.ufl_domain(), element)

    def _add(self, integrals: list[ufl.Integral], support: Support | None) -> None:
        """Add the terms of some integrals that share a measure and metadata."""
        whole = _joined(integrals)
        surface = support.domain if support and isinstance(support.domain, Surface) else None
        if not surface and any(isinstance(c, Normal) for c in extract_coefficients(whole)):
            raise ValueError("dm.normal(surface) can only be integrated over dm.dGamma(surface).")
        takes_gauss = []
        if support and support.has_cut:
            _check_cuttable(whole)
            takes_gauss = [_takes_gauss_rule(integral) for integral in integrals]
        if support is None or support.has_whole:
            self._whole.append(Term(whole, support, positive=any(takes_gauss)))
        for gauss in sorted(set(takes_gauss)):
            integral = _joined([i for i, choice in zip(integrals, takes_gauss) if choice == gauss])
            f = self._on_own_mesh(integral.integrand())
            if surface:
                f = self._on_surface(f, surface)
            term = Term(integral.reconstruct(f), support, gauss=gauss)
            if gauss:
                self._gauss.append(term)
            else:
                self._cut.append(replace(term, nodes=reference.nodes(term.dim, term.degree)))

    def _on_own_mesh(self, f: ufl.classes.Expr) -> ufl.classes.Expr:
        """Move constants to the mesh. One on a facet mesh would make FFCx permute the nodes."""
        foreign = [
            c
            for c in extract_constants(f)
            if isinstance(c, fem.Constant) and c.ufl_domain() != self._mesh.ufl_domain()
        ]
        return ufl.replace(f, {c: Alias(c, self._mesh) for c in foreign}) if foreign else f

    def _on_surface(self, f: ufl.classes.Expr, surface: Surface) -> ufl.classes.Expr:
        """Map the normal and the area from the reference cell, by Nanson's formula.

        With J the cell's Jacobian and N the reference normal, ``n = J^-T N / |J^-T N|`` and
        ``dS = |det J| |J^-T N| dS_ref``. FFCx supplies ``|det J|``, as for any cell integral.
        """
        if has_type(f, ufl.FacetNormal):
            raise ValueError("On dm.dGamma, use dm.normal(surface) instead of FacetNormal.")
        mapped = ufl.dot(self.normal, ufl.JacobianInverse(self._mesh))
        stretch = ufl.sqrt(ufl.dot(mapped, mapped))
        normals = [c for c in extract_coefficients(f) if isinstance(c, Normal)]
        signs = {n: orientation(n.surface, surface) for n in normals}
        return stretch * ufl.replace(f, {n: s / stretch * mapped for n, s in signs.items()})

    def integrals(self) -> list[Term]:
        """Return the terms that assemble the form."""
        whole, cut = (
            [
                _with_flat_part(t) if self._bilinear and t.support and t.support.has_cut else t
                for t in terms
            ]
            for terms in (self._whole, self._cut)
        )
        return whole + self._gauss + [self._weighted(term) for term in cut]

    def _weighted(self, term: Term) -> Term:
        """Multiply a term for moment fitting by the coefficients that take its weights."""

        def weights(size: int) -> ufl.Coefficient:
            return ufl.Coefficient(self._space(NodeElement(self._mesh.basix_cell(), size)))

        assert term.nodes
        W = weights(term.nodes.size)
        integral = term.integral.reconstruct(term.one_sided(W) * term.integral.integrand())
        term = replace(term, integral=integral, weights=W)
        if term.flat is None:
            return term
        # The L_i add up to 1, so the W_i add up to the measure of the piece.
        measure = weights(1)
        return replace(term, flat=term.one_sided(measure) * term.flat, measure=measure)

    def samples(self) -> tuple[list[Term], tuple[int, int]]:
        """Return linear terms that sample a functional's integrands on cut cells and facets.

        Returns:
            The terms, and the shape of each one's output: for each node the integrand and then,
            if the form has surfaces, its derivatives by the reference normal. Terms for a Gauss
            rule are left as they are.
        """
        size = max((term.nodes.size for term in self._cut if term.nodes), default=1)
        width = 1 + self._mesh.topology.dim * any(term.on_surface for term in self._cut)
        element = NodeElement(self._mesh.basix_cell(), size)
        test = ufl.TestFunction(self._space(basix.ufl.blocked_element(element, shape=(width,))))
        terms = list(self._gauss)
        for term in self._cut:
            f = term.integral.integrand()
            sample = f * term.one_sided(test[0])
            if term.on_surface:
                direction = ufl.as_vector([test[i] for i in range(1, width)])
                sample += ufl.derivative(f, self.normal, direction)
            terms.append(replace(term, integral=term.integral.reconstruct(sample)))
        return terms, (size, width)

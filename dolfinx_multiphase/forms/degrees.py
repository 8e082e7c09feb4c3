# SPDX-License-Identifier: MIT
"""Choosing quadrature degrees, once, so that a form and its derivatives use the same rule."""

from collections.abc import Hashable

import ufl
from dolfinx_multiphase.forms.measures import support_of
from dolfinx_multiphase.geometry.affine import Combination
from dolfinx_multiphase.geometry.reference import MAX_DEGREE
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives


def measure_key(integral: ufl.Integral) -> Hashable:
    """Return a key that is equal for integrals over the same set."""
    if support := support_of(integral):
        return support.key
    return integral.integral_type(), integral.subdomain_id(), id(integral.subdomain_data())


def _is_polynomial(integrand: classes.Expr) -> bool:
    never = (classes.MathFunction, classes.BesselFunction, classes.Atan2, classes.Abs)
    piecewise = (classes.Conditional, classes.MinValue, classes.MaxValue)
    for node in ufl.corealg.traversal.unique_pre_traversal(integrand):
        if isinstance(node, classes.Division):
            suspects = node.ufl_operands[1:]
        elif isinstance(node, classes.Power):
            exponent = node.ufl_operands[1]
            natural = isinstance(exponent, classes.IntValue) and int(exponent) >= 0
            suspects = () if natural else node.ufl_operands
        else:
            suspects = (node,) if isinstance(node, never + piecewise) else ()
        if any(estimate_total_polynomial_degree(suspect) > 0 for suspect in suspects):
            return False
    return True


def _estimate(integral: ufl.Integral) -> int:
    integrand = expand_derivatives(integral.integrand())
    degree, support = int(estimate_total_polynomial_degree(integrand)), support_of(integral)
    if support and support.has_cut:
        # UFL's estimate for other integrands is only a guess, and is no reason to refuse them.
        limit = MAX_DEGREE[support.domain.mesh.topology.dim]
        if degree > limit and not _is_polynomial(integrand):
            return limit
    return degree


def _in_parents(form: ufl.Form) -> ufl.Form:
    sums = {
        c: sum(weight * phi for weight, phi in c.terms)
        for c in form.coefficients()
        if isinstance(c, Combination)
    }
    return ufl.replace(form, sums) if sums else form


def with_degrees(form: ufl.Form) -> ufl.Form:
    """Give each integral without a degree the highest estimate among those over its set.

    Combinations of level sets are written out, so that UFL can differentiate by their parents.
    """
    form = _in_parents(form)
    degrees: dict[Hashable, int] = {}
    for integral in form.integrals():
        if "quadrature_degree" not in integral.metadata():
            key = measure_key(integral)
            degrees[key] = max(degrees.get(key, 0), _estimate(integral))
    return ufl.Form(
        [
            i.reconstruct(
                metadata={"quadrature_degree": degrees.get(measure_key(i))} | i.metadata()
            )
            for i in form.integrals()
        ]
    )

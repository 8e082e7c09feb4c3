# SPDX-License-Identifier: MIT
"""Choosing quadrature degrees, once, so that a form and its derivatives use the same rule."""

import math
from collections.abc import Hashable
from itertools import compress

import ufl
from dolfinx_multiphase.forms.measures import support_of
from dolfinx_multiphase.geometry.affine import Combination
from dolfinx_multiphase.geometry.reference import MAX_DEGREE
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.algorithms.estimate_degrees import SumDegreeEstimator
from ufl.corealg.map_dag import map_expr_dag
from ufl.utils.sorting import canonicalize_metadata

#: Stands for the degree of a function that is not a polynomial, since UFL counts in integers.
_BEYOND = 10**9


def measure_key(integral: ufl.Integral) -> Hashable:
    """Return a key that is equal for integrals over the same set."""
    if support := support_of(integral):
        return support.key
    tag = integral.subdomain_id()
    return integral.integral_type(), tag, tag == "everywhere" or id(integral.subdomain_data())


def _rule_key(integral: ufl.Integral) -> Hashable:
    """Return a key that is equal for integrals that share a rule: as in FFCx, if they are uncut."""
    settings = () if support_of(integral) else canonicalize_metadata(integral.metadata())
    return measure_key(integral), settings


class _ExactDegree(SumDegreeEstimator):
    """UFL's count of degrees, with ``_BEYOND`` in place of its guesses for other functions."""

    def _constant_or_beyond(self, node: classes.Expr, *operands: int | None) -> int:
        return _BEYOND if any(operands) else 0

    math_function = bessel_function = atan2 = abs = _constant_or_beyond
    condition = min_value = max_value = _constant_or_beyond

    def conditional(self, node: classes.Expr, condition: int, true: int, false: int) -> int:
        return max(condition, true, false)

    def division(self, node: classes.Expr, *operands: int) -> int:
        return _BEYOND if operands[1] else operands[0]

    def power(self, node: classes.Expr, base: int, varying: int) -> int:
        exponent = node.ufl_operands[1]
        if isinstance(exponent, classes.RealValue) and float(exponent) == abs(int(exponent)):
            return base * int(exponent)
        return self._constant_or_beyond(node, base, varying)


def polynomial_degree(integrand: classes.Expr) -> float:
    """Return the degree within a cell of an integrand whose derivatives are expanded.

    It is infinite for one that is not a polynomial. Any function of what is constant on each
    cell, such as a power of the stress of a P1 displacement, has degree 0.
    """
    degree = map_expr_dag(_ExactDegree(1, {}), integrand)
    return degree if degree < _BEYOND else math.inf


def _estimate(integral: ufl.Integral) -> int:
    integrand = expand_derivatives(integral.integrand())
    guess, support = int(estimate_total_polynomial_degree(integrand)), support_of(integral)
    if not (support and support.has_cut):
        return guess
    # UFL's estimate for other integrands is only a guess, and is no reason to refuse them.
    degree = polynomial_degree(integrand)
    limit = MAX_DEGREE[support.domain.mesh.topology.dim]
    return min(guess, limit) if degree == math.inf else int(degree)


def _with_element_rules(form: ufl.Form) -> ufl.Form:
    """Write a quadrature element's rule into the integrals that FFCx would apply it to.

    Those are all with its measure and metadata. A derivative may lose the element, but must not
    lose the rule.
    """
    keys = [_rule_key(i) for i in form.integrals()]
    rules = {}
    for key, integral in zip(keys, form.integrals()):
        for element in extract_elements(integral):
            if element.has_custom_quadrature and not support_of(integral):
                points, weights = element.custom_quadrature()
                rules[key] = dict(
                    quadrature_rule="custom", quadrature_points=points, quadrature_weights=weights
                )
    if not rules:
        return form
    return ufl.Form(
        [
            i.reconstruct(metadata=i.metadata() | rules.get(key, {}))
            for key, i in zip(keys, form.integrals())
        ]
    )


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
    form = _with_element_rules(_in_parents(form))
    # FFCx takes a negative degree for none.
    unset = [i.metadata().get("quadrature_degree", -1) < 0 for i in form.integrals()]
    degrees: dict[Hashable, int] = {}
    for integral in compress(form.integrals(), unset):
        key = _rule_key(integral)
        degrees[key] = max(degrees.get(key, 0), _estimate(integral))
    return ufl.Form(
        [
            i.reconstruct(metadata=i.metadata() | {"quadrature_degree": degrees[_rule_key(i)]})
            if is_unset
            else i
            for i, is_unset in zip(form.integrals(), unset)
        ]
    )

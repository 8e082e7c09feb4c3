# SPDX-License-Identifier: MIT
"""Derivatives of functionals by the constants in their integrands."""

import numpy as np

import ufl
from dolfinx import fem
from dolfinx_multiphase.backend import cache_of
from dolfinx_multiphase.forms.compiled import Options, form, integrate
from ufl.algorithms import expand_derivatives


def constant_derivative(J: ufl.Form, constant: fem.Constant, options: Options) -> np.ndarray:
    """Differentiate a functional by each component of a constant. Collective.

    UFL cannot differentiate by a constant c. So c is replaced by c + t d, for a variable t that is
    zero, and the direction d takes each unit vector in turn, with one compiled form.
    """
    result, cache = np.zeros(constant.ufl_shape), cache_of(J)
    if not any(constant is c for c in J.constants()):
        return result
    if id(constant) not in cache:
        domain = J.ufl_domains()[0]
        direction, t = fem.Constant(domain, result.copy()), ufl.variable(fem.Constant(domain, 0.0))
        moved = ufl.replace(expand_derivatives(J), {constant: constant + t * direction})
        slope = expand_derivatives(ufl.diff(moved, t))
        compiled = slope if slope.empty() else form(slope, np.float64, *options)
        cache[id(constant)] = direction, compiled
    direction, compiled = cache[id(constant)]
    for index in np.ndindex(result.shape):
        direction.value[...] = 0
        direction.value[index] = 1
        result[index] = integrate(compiled)
    return result

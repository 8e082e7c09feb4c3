# SPDX-License-Identifier: MIT
"""Writing an integrand in terms of jets: its functions' values and derivatives at one point.

FFCx tabulates basis functions at points that are fixed when it compiles. An integrand that takes
its functions' jets as plain numbers needs no tables, so its kernel serves at any point. The jets
are those of the reference cell; the maps to physical space stay in the integrand.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

import basix
import ufl
from dolfinx_multiphase.geometry import reference
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_function_pullbacks import apply_function_pullbacks
from ufl.algorithms.apply_restrictions import apply_restrictions, default_restriction_map
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction


@dataclass(frozen=True)
class Jet:
    """One scalar that an integrand reads at each point.

    Attributes:
        function: An argument, a coefficient or the spatial coordinate.
        side: 1 for the "-" cell of an interior facet, and otherwise 0.
        component: Which component of the function's flattened reference value.
        derivatives: How often it is differentiated along each reference axis.
    """

    function: classes.Terminal
    side: int
    component: int
    derivatives: tuple[int, ...]

    @property
    def degree(self) -> int:
        """Its polynomial degree within a cell."""
        if isinstance(self.function, classes.SpatialCoordinate):
            return 1
        element = self.function.ufl_element().get_component_element(self.component)[0]
        return max(element.embedded_superdegree - sum(self.derivatives), 0)

    def layout(self) -> tuple[int, int, np.ndarray]:
        """Return the ``first``, ``stride`` and ``table`` of its ``dm_jet``, within its function."""
        tdim = len(self.derivatives)
        if isinstance(self.function, classes.SpatialCoordinate):
            return 3 * (tdim + 1) * self.side + self.component, 3, np.eye(tdim + 1)
        whole = self.function.ufl_element()
        element, offset, stride = whole.get_component_element(self.component)
        table = _table(element, self.derivatives, self.degree)
        return whole.dim * self.side + int(offset), int(stride), table


@cache
def _table(element: Any, derivatives: tuple[int, ...], degree: int) -> np.ndarray:
    """Expand a derivative of each basis function in products of barycentric coordinates."""
    tdim = len(derivatives)
    points = reference.nodes(tdim, degree).points
    values = element.tabulate(sum(derivatives), points)[basix.index(*derivatives)]
    coordinates = reference.barycentric(points)
    products = combinations_with_replacement(range(tdim + 1), degree)
    monomials = np.column_stack([coordinates[:, list(p)].prod(axis=1) for p in products])
    table = np.linalg.solve(monomials, values).T
    # The coefficients of P1 and P2 are integers. With those exact, a level set keeps its sign at
    # the points of a sliver, however thin. The bound is some hundred rounding units.
    whole = np.rint(table)
    return np.ascontiguousarray(np.where(abs(table - whole) < 2.0**-45, whole, table))


def in_reference_cell(integral: ufl.Integral) -> classes.Expr:
    """Take an integrand through FFCx's first steps, which leave derivatives on reference values."""
    f = apply_derivatives(apply_function_pullbacks(expand_derivatives(integral.integrand())))
    side = default_restriction_map[integral.integral_type()]
    domains = ufl.domain.extract_domains(f)
    return apply_restrictions(f, dict.fromkeys(domains, side))


class _Substitution(MultiFunction):
    def __init__(self, tdim: int, value_of: Callable[[Jet], classes.Expr]) -> None:
        super().__init__()
        self._tdim, self._value_of = tdim, value_of

    expr = MultiFunction.reuse_if_untouched

    def terminal(self, node: classes.Expr) -> classes.Expr:
        return node

    def restricted(self, node: classes.Expr) -> classes.Expr:
        """Replace a function, with all the derivatives and restrictions on it, by its jets."""
        function, side, order = node, 0, 0
        while not isinstance(function, classes.Terminal):
            order += isinstance(function, classes.ReferenceGrad)
            side += isinstance(function, classes.NegativeRestricted)
            (function,) = function.ufl_operands
        if not isinstance(function, classes.FormArgument | classes.SpatialCoordinate):
            return node
        shape = node.ufl_shape
        rank = len(shape) - order
        values = np.empty(shape, object)
        for index in np.ndindex(shape):
            component = int(np.ravel_multi_index(index[:rank], shape[:rank])) if rank else 0
            derivatives = tuple(index[rank:].count(axis) for axis in range(self._tdim))
            values[index] = self._value_of(Jet(function, side, component, derivatives))
        return ufl.as_tensor(values.tolist()) if shape else values.item()

    reference_value = reference_grad = spatial_coordinate = restricted


def substituted(f: classes.Expr, tdim: int, value_of: Callable[[Jet], Any]) -> classes.Expr:
    """Replace each jet in a result of :func:`in_reference_cell`."""
    return map_expr_dag(_Substitution(tdim, value_of), f)


def jets_of(f: classes.Expr, tdim: int) -> dict[int | None, list[Jet]]:
    """List the jets of an integrand's first and second arguments, and under None all others."""
    found: dict[int, dict[Jet, None]] = defaultdict(dict)

    def note(jet: Jet) -> classes.Expr:
        is_argument = isinstance(jet.function, ufl.Argument)
        found[jet.function.number() if is_argument else -1][jet] = None
        return classes.IntValue(1)

    visitor = _Substitution(tdim, note)
    modifiers = classes.Restricted, classes.ReferenceValue, classes.ReferenceGrad
    pending, seen = [f], set()
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            if isinstance(node, (*modifiers, classes.SpatialCoordinate)):
                visitor.restricted(node)
            else:
                pending += node.ufl_operands
    data = list(found.pop(-1, ()))
    # A linear form's only argument may be a trial function.
    tests, trials, *_ = [list(found[number]) for number in sorted(found)] + [[], []]
    return {0: tests, 1: trials, None: data}

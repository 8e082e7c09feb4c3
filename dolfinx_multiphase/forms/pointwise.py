# SPDX-License-Identifier: MIT
"""Kernels that evaluate an integrand at one point, for Gauss rules on the pieces of cut cells.

The integrand's jets (``jets.py``) become the components of DG0 vectors, and FFCx compiles it with a
rule of one point. For a bilinear form, that kernel returns the small matrix D which couples the
test and trial jets. At each Gauss point, ``cpp/integration/integrand.cpp`` evaluates the jets B of
the basis functions, calls the kernel, and adds the weight times B^T D B to the element matrix.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import basix.ufl
import dolfinx
import ufl
from dolfinx_multiphase.backend import compiled_integrals
from dolfinx_multiphase.forms.jets import Jet, in_reference_cell, jets_of, substituted
from dolfinx_multiphase.forms.lowering import Term, custom_rule
from dolfinx_multiphase.geometry.core import ffi, lib, pointer
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction


class _FlatRoots(MultiFunction):
    """Give roots a slope of zero where their base is zero.

    Otherwise sqrt(max(g, 0)) would have the slope 0 / 0 wherever g is negative.
    """

    expr = MultiFunction.reuse_if_untouched

    def power(self, node: classes.Expr, base: classes.Expr, *exponent: classes.Expr) -> Any:
        node = self.reuse_if_untouched(node, base, *exponent)
        if exponent and isinstance(exponent[0], classes.IntValue):
            return node
        return ufl.conditional(ufl.eq(base, 0), 0, node)

    sqrt = power


class Pointwise:
    """The terms of one form that take a Gauss rule on each piece, as the core's ``dm_integrand``.

    Args:
        mesh: The background mesh.
        terms: The terms, by their numbers in the form.
        normal: Their coefficient for the reference normal.
        differentiated: Whether the terms are a functional's, for its shape gradient.

    Attributes:
        source: The form for FFCx to compile.
        functions: The coefficients that each term reads.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        terms: Mapping[int, Term],
        normal: ufl.Coefficient,
        differentiated: bool,
    ) -> None:
        self._mesh, self._terms, self._differentiated = mesh, terms, differentiated
        self._normal, self._tdim = normal, mesh.topology.dim
        integrands = {i: in_reference_cell(term.integral) for i, term in terms.items()}
        self._jets = {i: jets_of(f, self._tdim) for i, f in integrands.items()}
        for jets in self._jets.values():
            jets[None] = [jet for jet in jets[None] if jet.function is not normal]
        self.functions = {
            i: [jet.function for jet in jets[None] if isinstance(jet.function, ufl.Coefficient)]
            for i, jets in self._jets.items()
        }
        # A form has one space for each argument, so all terms take the largest.
        tests, trials, data = (
            max(len(jets[number]) for jets in self._jets.values()) for number in (0, 1, None)
        )
        if differentiated:
            turns = any(term.on_surface for term in terms.values())
            tests, data = 1 + (1 + turns) * self._tdim, (1 + self._tdim) * data
        self._shape = max(tests, 1), max(trials, 1)
        self._arguments = [
            ufl.Argument(self._numbers(size), n) for n, size in enumerate((tests, trials)) if size
        ]
        self._data = ufl.Coefficient(self._numbers(self._tdim + data))
        self.source = ufl.Form([self._integral(i, f) for i, f in integrands.items()])
        self._kept: list[Any] = []

    def _numbers(self, count: int) -> ufl.FunctionSpace:
        element = basix.ufl.element("DG", self._mesh.basix_cell(), 0, shape=(count,))
        return ufl.FunctionSpace(self._mesh.ufl_domain(), element)

    def _integral(self, index: int, f: classes.Expr) -> ufl.Integral:
        """Write a term with ``data`` = [normal, jets, their slopes] in place of its functions."""
        term, jets, tdim = self._terms[index], self._jets[index], self._tdim
        data, *arguments = map(term.one_sided, (self._data, *self._arguments))
        values = {jet: data[tdim + k] for k, jet in enumerate(jets[None])}
        for number, argument in enumerate(arguments):
            values |= {jet: argument[k] for k, jet in enumerate(jets[number])}

        def value_of(jet: Jet) -> classes.Expr:
            return data[jet.component] if jet.function is self._normal else values[jet]

        f = substituted(f, tdim, value_of)
        if self._differentiated:
            f = self._with_slopes(f, term, jets[None])
        metadata = custom_rule(np.full((1, term.dim), 1 / (term.dim + 1)), np.ones(1))
        kind = term.integral.integral_type()
        return ufl.Integral(f, kind, self._mesh.ufl_domain(), index, metadata, None)

    def _with_slopes(self, f: classes.Expr, term: Term, jets: list[Jet]) -> classes.Expr:
        """Return f, its derivatives along the reference axes, and those by a surface's normal.

        Each multiplies one component of a test function, so the kernel returns them as a vector.
        """
        data, (test,), tdim = self._data, self._arguments, self._tdim
        direction: list[Any] = [0] * len(data)
        for k, jet in enumerate(jets):
            if jet.degree:
                direction[tdim + k] = sum(
                    test[i] * data[tdim + i * len(jets) + k] for i in range(1, term.dim + 1)
                )
        if term.on_surface:
            direction[:tdim] = [test[1 + tdim + i] for i in range(tdim)]
        slopes = ufl.derivative(map_expr_dag(_FlatRoots(), f), data, ufl.as_vector(direction))
        return f * term.one_sided(test[0]) + expand_derivatives(slopes)

    def integrands(
        self, compiled: tuple, coefficients: Sequence[ufl.Coefficient]
    ) -> dict[int, Any]:
        """Describe each term that is not zero, given the coefficients that DOLFINx packs."""
        starts = np.cumsum([0] + [c.ufl_element().dim for c in coefficients])
        offsets = {c.count(): int(start) for c, start in zip(coefficients, starts)}
        return {
            index: self._integrand(index, kernel, offsets)
            for index, kernel, _ in compiled_integrals(compiled)
        }

    def _integrand(self, index: int, kernel: int, offsets: dict[int, int]) -> Any:
        term, width, records = self._terms[index], 0, []
        for number, jets in self._jets[index].items():
            for jet in jets:
                first, stride, table = jet.layout()
                source = {0: lib.DM_TEST, 1: lib.DM_TRIAL, None: lib.DM_COORDINATES}[number]
                if isinstance(jet.function, ufl.Coefficient):
                    source = lib.DM_COEFFICIENTS
                    first += term.sides * offsets[jet.function.count()]
                if number == 1:
                    width = term.sides * jet.function.ufl_element().dim
                sizes = first, stride, len(table), jet.degree
                records.append((source, jet.side, *sizes, pointer(table)))
                self._kept.append(table)
        array = ffi.new("dm_jet[]", records)
        self._kept.append(array)
        # FFCx doubles each argument on an interior facet, and only its "+" half is used.
        rows, columns = (
            size * (term.sides if number < len(self._arguments) else 1)
            for number, size in enumerate(self._shape)
        )
        fields = kernel, self._tdim, term.dim, term.sides, len(records), array, rows, columns
        return ffi.new("dm_integrand*", (*fields, width, self._differentiated))

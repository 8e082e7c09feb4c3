# SPDX-License-Identifier: MIT
"""Sums of partial derivatives by level sets, other functions and constants."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import ufl
from dolfinx import fem, la
from dolfinx_multiphase.backend import LiveFunction, frozen
from dolfinx_multiphase.forms.compiled import Options, domains_of, require_finite
from dolfinx_multiphase.forms.gradient import partial_derivative, shape_gradient
from dolfinx_multiphase.forms.parameters import constant_derivative
from dolfinx_multiphase.parallel import accumulate
from dolfinx_multiphase.problems.adjoint import AdjointProblem
from dolfinx_multiphase.problems.dependencies import prescribes, refuse_views

#: Something to differentiate by.
type Control = fem.Function | fem.Constant


class Source(NamedTuple):
    """A functional, with the compiler options that everything derived from it takes."""

    ufl_form: ufl.Form
    options: Options


def derivative_by(u: fem.Function, terms: Sequence[tuple[Source, float]]) -> la.Vector:
    """Assemble the derivative of a weighted sum by a function in its integrands. Collective."""
    total = fem.create_vector(u.function_space)
    for J, weight in terms:
        if (L := partial_derivative(J.ufl_form, u, None, J.options)) is not None:
            part = np.zeros_like(total.array)
            fem.assemble_vector(part, frozen(L))
            total.array[:] += weight * part
    require_finite(u.function_space.mesh.comm, accumulate(total), f"The derivative by {u.name!r}")
    return total


def check_controls(
    controls: Sequence[Control], problems: Sequence[AdjointProblem], read: list[fem.Function]
) -> None:
    """Refuse controls whose derivative the forms do not hold. ``read`` is what those forms use."""
    for control in controls:
        name = repr(control.name) if isinstance(control, fem.Function) else "a constant"
        if isinstance(control, LiveFunction) or any(
            control is u for problem in problems for u in problem.solutions
        ):
            raise ValueError(
                f"Cannot differentiate by {name}: it is a solution, or follows the level sets. "
                "Differentiate by the data that it depends on."
            )
        if any(prescribes(problem, control) for problem in problems):
            raise ValueError(
                f"Cannot differentiate by {name}: a Dirichlet condition takes its values from it. "
                "Impose that condition weakly, by Nitsche's method."
            )
    if functions := [control for control in controls if isinstance(control, fem.Function)]:
        refuse_views(read, functions)


def total_derivatives(
    terms: Sequence[tuple[Source, float, str]],
    controls: Sequence[Control],
    level_sets: Sequence[fem.Function],
) -> list[Any]:
    """Differentiate a sum of (functional, weight, method), with its states fixed. Collective."""
    domains = domains_of([J.ufl_form for J, _, _ in terms])
    cutting = {id(phi) for phi in level_sets} | {id(f) for d in domains for f in d.level_sets}
    moving = list({id(c): c for c in controls if id(c) in cutting}.values())
    found: dict[int, Any] = {id(phi): fem.create_vector(phi.function_space) for phi in moving}
    for J, weight, method in terms if moving else ():
        if not J.ufl_form.empty():
            for phi, term in zip(moving, shape_gradient(J, moving, method)):
                found[id(phi)].array[:] += weight * term.array
    for control in controls:
        if isinstance(control, fem.Constant):
            parts = [w * constant_derivative(J.ufl_form, control, J.options) for J, w, _ in terms]
            found[id(control)] = np.sum(parts, axis=0)
        elif id(control) not in found:
            found[id(control)] = derivative_by(control, [term[:2] for term in terms])
    return [found[id(control)] for control in controls]

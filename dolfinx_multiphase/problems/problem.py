# SPDX-License-Identifier: MIT
"""What linear and nonlinear problems share: solving only when needed, and the adjoint."""

import weakref
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

import ufl
from dolfinx import fem
from dolfinx_multiphase.backend import is_value_of
from dolfinx_multiphase.forms.compiled import Options, require_finite
from dolfinx_multiphase.forms.gradient import partial_derivative
from dolfinx_multiphase.problems.arguments import kinds, listed
from dolfinx_multiphase.problems.system import System
from dolfinx_multiphase.problems.watch import Watch

#: The problems that exist, so that a functional can tell a solution from fixed data.
existing: "weakref.WeakSet[Problem]" = weakref.WeakSet()


class Source(NamedTuple):
    """A functional, with the compiler options that everything derived from it takes."""

    ufl_form: ufl.Form
    options: Options


def as_functions(u: fem.Function | Sequence[fem.Function]) -> list[fem.Function]:
    """Return one or more distinct functions as a list, or refuse them."""
    functions = list(u) if isinstance(u, Sequence) else [u]
    if not functions or not all(isinstance(f, fem.Function) for f in functions):
        raise TypeError(
            f"u must be a dolfinx.fem.Function, or a list with one for each field, not {kinds(u)}."
        )
    for f in functions:
        if f.dtype != np.float64:
            raise ValueError(f"u has {f.dtype} values. Use a float64 mesh, and real float64 data.")
    if len(set(map(id, functions))) < len(functions):
        raise ValueError("u lists the same function twice. Give each field a function of its own.")
    return functions


class Problem:
    """A system of equations for one or more fields.

    Attributes:
        u: The solution, as it was given: one function or a list.
        bcs: The Dirichlet conditions.
        solves: How many times the problem has been solved.
    """

    _compiler: dict[str, Any]

    def __init__(
        self, u: Any, bcs: Sequence[fem.DirichletBC] | None, system: System, forms: Any
    ) -> None:
        self.bcs = listed("bcs", bcs, fem.DirichletBC, "conditions from dolfinx.fem.dirichletbc")
        self.u, self.solves = u, 0
        self._functions, self._system, self._fields = as_functions(u), system, system.fields
        self._watch = Watch(self._fields.mesh, forms)
        self._fields.dirichlet(self.bcs)

    @property
    def A(self) -> PETSc.Mat | None:
        """The last matrix, on the active dofs that have no Dirichlet condition."""
        return self._system.reduced

    @property
    def solver(self) -> PETSc.KSP | None:
        """The linear solver of that matrix. Each new matrix gets a new one."""
        return self._system.ksp

    def solve(self) -> Any:
        """Solve for the level sets' current values, and return ``u``. Collective.

        Raises:
            SolveError: If the solve fails. ``u`` then keeps its values.
        """
        self._watch.forget()
        fixed, values = self._fields.dirichlet(self.bcs)
        require_finite(self._fields.mesh.comm, values, "A Dirichlet value")
        solution = self._solve(fixed, values)
        self._fields.write(solution, self._functions)
        self._watch.remember(fixed, values, solution)
        self.solves += 1
        return self.u

    def _solve(self, fixed: np.ndarray, values: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _residual(self, multipliers: list[fem.Function]) -> ufl.Form:
        """Return the residual at ``u``, with the multipliers in place of the test functions."""
        raise NotImplementedError

    def _solve_if_stale(self) -> None:
        state = *self._fields.dirichlet(self.bcs), self._fields.read(self._functions)
        if self._watch.changed(*state):
            self.solve()

    def _reads(self, f: fem.Function) -> bool:
        """Whether a function other than the solution enters the forms or the conditions."""
        if any(f is u for u in self._functions):
            return False
        return any(f is g for g in self._watch.functions) or self._prescribes(f)

    def _prescribes(self, f: fem.Function) -> bool:
        local = any(is_value_of(bc, f) for bc in self.bcs)
        return self._fields.mesh.comm.allreduce(local, op=MPI.LOR)

    @cached_property
    def _multipliers(self) -> list[fem.Function]:
        return [fem.Function(V) for V in self._fields.spaces]

    @cached_property
    def _lagrangian(self) -> ufl.Form:
        return self._residual(self._multipliers)

    def _solve_adjoint(self, load: np.ndarray) -> None:
        """Find the multipliers that cancel a derivative by the solution, with its factorisation."""
        require_finite(self._fields.mesh.comm, load, "The derivative by the solution")
        self._system.update(self._fields.dirichlet(self.bcs)[0])
        self._fields.write(self._system.solve(-load, transpose=True), self._multipliers)

    @property
    def _source(self) -> Source:
        """The Lagrangian, with the problem's compiler options."""
        options = self._compiler["form_compiler_options"], self._compiler["jit_options"]
        return Source(self._lagrangian, options)

    def _derivative_of(self, J: Source) -> np.ndarray:
        """Assemble a functional's derivative by the solution."""
        forms = [partial_derivative(J.ufl_form, u, None, J.options) for u in self._functions]
        return self._fields.assemble(forms)

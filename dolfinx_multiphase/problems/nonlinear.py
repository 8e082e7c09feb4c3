# SPDX-License-Identifier: MIT
"""Nonlinear problems, solved by PETSc's SNES on the active dofs."""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

import ufl
from dolfinx import fem
from dolfinx_multiphase.forms.compiled import form, require_finite
from dolfinx_multiphase.problems.fields import Fields, as_blocks, check_spaces, paired
from dolfinx_multiphase.problems.problem import Problem, as_functions
from dolfinx_multiphase.problems.solver import HINT, Options, SolveError, reason_name
from dolfinx_multiphase.problems.system import System
from ufl.algorithms import expand_derivatives


class NonlinearProblem(Problem):
    """The problem F(u; v) = 0, solved by Newton's method on the dofs that ``F`` reaches.

    Newton's method starts from the values in ``u``. If that fails, as it can when the level sets
    have moved far, it starts again from the values that ``u`` had at the first solve. Inactive
    dofs keep their values.

    Args:
        F: The residual: of one space, of a ``ufl.MixedFunctionSpace``, or its blocks.
        u: The function for the solution, or a list with one for each field.
        bcs: Dirichlet conditions, as for :class:`LinearProblem`.
        petsc_options: Options of the SNES and its KSP. The default is a backtracking line search
            to a relative residual of 1e-10, with MUMPS.
        petsc_options_prefix: The prefix under which the command line can override them.
        form_compiler_options: As for :func:`dolfinx.fem.form`.
        jit_options: Likewise.

    Attributes:
        iterations: The number of Newton steps in the last solve.
    """

    def __init__(
        self,
        F: ufl.Form | Sequence[ufl.Form | None],
        u: fem.Function | Sequence[fem.Function],
        *,
        bcs: Sequence[fem.DirichletBC] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
    ) -> None:
        functions = as_functions(u)
        fields = Fields([f.function_space for f in functions])
        self._blocks = as_blocks(F, 1, len(functions))
        check_spaces(self._blocks, fields.spaces)
        jacobian = [[_derivative(row, f) for f in functions] for row in self._blocks]
        defaults = {"snes_rtol": 1e-10, "snes_stol": 1e-10, "snes_linesearch_type": "bt"}
        options = Options(defaults | dict(petsc_options or {}), petsc_options_prefix)
        compiler: dict[str, Any] = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
        }
        system = System(as_blocks(jacobian, 2), fields, options, compiler)
        super().__init__(u, bcs, system, self._blocks)
        self._F = form(self._blocks.tolist(), **compiler)
        self._first_guess: np.ndarray | None = None
        self.iterations = 0

    def _solve(self, fixed: np.ndarray, values: np.ndarray) -> np.ndarray:
        start = self._fields.read(self._functions)
        if self._first_guess is None:
            self._first_guess = start
        try:
            try:
                return self._newton(start, fixed, values)
            except (SolveError, FloatingPointError):
                same = np.array_equal(start, self._first_guess)
                if self._fields.mesh.comm.allreduce(same, op=MPI.LAND):
                    raise
                return self._newton(self._first_guess, fixed, values)
        finally:
            self._fields.write(start, self._functions)

    def _residual_at(self, state: np.ndarray) -> np.ndarray:
        self._fields.write(state, self._functions)
        return self._fields.assemble(self._F)

    def _newton(self, start: np.ndarray, fixed: np.ndarray, values: np.ndarray) -> np.ndarray:
        system, comm = self._system, self._fields.mesh.comm
        residual = self._residual_at(start)
        require_finite(comm, residual, "The residual")
        system.update(fixed)
        # A linear step spreads new Dirichlet values, which could otherwise invert nearby cells.
        jump = np.where(fixed, values - start, 0)
        state = np.where(fixed, values, start)
        self.iterations = int(comm.allreduce(jump.any(), op=MPI.LOR))
        if self.iterations:
            state += system.solve(-residual - system.multiply(jump))
        if system.num_free:
            self._run_snes(state)
        return self._polished(state, fixed, abs(residual))

    def _polished(self, state: np.ndarray, fixed: np.ndarray, first: np.ndarray) -> np.ndarray:
        """Take plain Newton steps until each field's residual is small beside its own terms.

        SNES watches a single norm, in which a field with small units is lost.
        """
        system, norms = self._system, self._fields.norms
        tolerance = max(1e-8, 100 * float(system.options.values["snes_rtol"]))
        for _ in range(20):
            residual = self._residual_at(state)
            system.check_supported(residual)
            sizes = first + system.term_sizes(state)
            if np.all(norms(system.free * residual) <= tolerance * norms(system.free * sizes)):
                return state
            system.update(fixed)
            state += system.solve(-residual)
            self.iterations += 1
        raise SolveError(
            "Newton's method did not converge in every field. Scale the equations to like sizes."
        )

    def _run_snes(self, state: np.ndarray) -> None:
        system, free = self._system, self._system.free

        def residual(_: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
            state[free] = x.array_r
            result.array[:] = self._residual_at(state)[free]

        def jacobian(_: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
            state[free] = x.array_r
            self._fields.write(state, self._functions)
            system.reassemble()

        snes = PETSc.SNES().create(self._fields.mesh.comm)
        x, b = system.reduced.createVecs()
        try:
            with system.options.applied():
                snes.setOptionsPrefix(system.options.prefix)
                snes.setFunction(residual, b)
                snes.setJacobian(jacobian, system.reduced)
                snes.setFromOptions()
                system.configure(snes.getKSP())
                x.array[:] = state[free]
                snes.solve(None, x)
            self.iterations += snes.getIterationNumber()
            if snes.getConvergedReason() <= 0:
                raise SolveError(
                    f"Newton's method did not converge: {reason_name(snes)} after "
                    f"{self.iterations} steps. Try a better first guess or a smaller load. {HINT}"
                )
            state[free] = x.array_r
        finally:
            for owned in (snes, x, b):
                owned.destroy()

    def _residual(self, multipliers: list[fem.Function]) -> ufl.Form:
        return paired(self._blocks, multipliers)


def _derivative(F: ufl.Form | None, u: fem.Function) -> ufl.Form | None:
    if F is None:
        return None
    trial = ufl.Argument(u.function_space, 1, F.arguments()[0].part())
    return expand_derivatives(ufl.derivative(F, u, trial))

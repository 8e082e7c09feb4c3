# SPDX-License-Identifier: MIT
"""PETSc options, and linear solves that raise when they fail."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

import numpy as np

_prefixes = itertools.count()

HINT = (
    "The matrix may be singular: look for material that is cut off from its supports "
    "(dm.isolated_volumes), a missing boundary condition, or a missing ghost penalty."
)


class SolveError(RuntimeError):
    """A linear or nonlinear solve failed. It is raised on every rank."""


def amg_options(rtol: float = 1e-10) -> dict[str, Any]:
    """Return ``petsc_options`` for conjugate gradients with algebraic multigrid.

    They suit symmetric positive definite problems, which need a ghost penalty of about 0.1 and a
    Nitsche penalty of 10 to 20, both relative to the stiffness. Vector problems are given their
    rigid-body modes.
    """
    return {
        "ksp_type": "cg",
        "ksp_rtol": rtol,
        "ksp_max_it": 2000,
        "ksp_norm_type": "unpreconditioned",
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.01,
        "pc_gamg_coarse_eq_limit": 100,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
        "mg_coarse_pc_type": "svd",
    }


class Options:
    """A solver's options, which are in PETSc's database only while the solver reads them."""

    def __init__(self, options: Mapping[str, Any] | None, prefix: str | None) -> None:
        if prefix == "":
            raise ValueError("The PETSc options prefix cannot be empty.")
        self.prefix = prefix or f"dolfinx_multiphase_{next(_prefixes)}_"
        given = {key.lstrip("-"): value for key, value in (options or {}).items()}
        self.values: dict[str, Any] = {"ksp_rtol": 1e-10}
        method = PETSc.Options(self.prefix).getString("pc_type", given.get("pc_type", "lu"))
        if method in ("lu", "cholesky"):
            self.values |= {
                "ksp_type": "preonly",
                "pc_type": method,
                "pc_factor_mat_solver_type": "mumps",
                # Leave room for pivoting, and pass over specks of material with no volume.
                "mat_mumps_icntl_14": 200,
                "mat_mumps_icntl_24": 1,
            }
        self.values |= given

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Set those options that the command line has not, and report PETSc's errors."""
        database = PETSc.Options(self.prefix)
        added = [key for key in self.values if not database.hasName(key)]
        for key in added:
            database[key] = self.values[key]
        try:
            yield
        except PETSc.Error as error:
            raise SolveError(f"PETSc could not solve the system.\n{error}") from error
        finally:
            for key in added:
                del database[key]


def reason_name(solver: PETSc.KSP | PETSc.SNES) -> str:
    """Return PETSc's name for why a solver stopped."""
    reasons = vars(type(solver).ConvergedReason)
    return next((k for k, v in reasons.items() if v == solver.getConvergedReason()), "unknown")


def solve(ksp: PETSc.KSP, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
    """Solve with the operator of ``ksp``, or its transpose, for this rank's entries."""
    A = ksp.getOperators()[0]
    x, b = A.createVecs()
    r = b.duplicate()
    try:
        b.array[:] = rhs
        if (size := b.norm()) == 0:
            return np.zeros_like(rhs)
        transpose = transpose and ksp.getType() not in ("cg", "minres")
        (ksp.solveTranspose if transpose else ksp.solve)(b, x)
        if ksp.getConvergedReason() <= 0:
            raise SolveError(f"The linear solve failed with {reason_name(ksp)}. {HINT}")
        # A factorisation reports success even when it returns nonsense.
        (A.multTranspose if transpose else A.mult)(x, r)
        r.axpy(-1, b)
        limit = 1e-5 if ksp.getType() == "preonly" else max(1e-2, 10 * ksp.getTolerances()[0])
        if not (residual := r.norm() / size) <= limit:
            raise SolveError(f"The linear solve left a relative residual of {residual:.1e}. {HINT}")
        return x.array.copy()
    finally:
        for vector in (x, b, r):
            vector.destroy()

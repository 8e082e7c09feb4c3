# SPDX-License-Identifier: MIT
"""Linear, nonlinear and eigenvalue solves on the active dofs, and functionals of the results."""

from dolfinx_multiphase.problems.adjoint import AdjointProblem
from dolfinx_multiphase.problems.eigen import EigenProblem
from dolfinx_multiphase.problems.elementary import exp, log, smooth_max, smooth_min
from dolfinx_multiphase.problems.functional import Functional, Inequality, ReducedFunctional
from dolfinx_multiphase.problems.linear import LinearProblem
from dolfinx_multiphase.problems.nonlinear import NonlinearProblem
from dolfinx_multiphase.problems.options import amg_options
from dolfinx_multiphase.problems.solver import SolveError
from dolfinx_multiphase.problems.taylor import TaylorResult, taylor_test

__all__ = [
    "AdjointProblem",
    "EigenProblem",
    "Functional",
    "Inequality",
    "LinearProblem",
    "NonlinearProblem",
    "ReducedFunctional",
    "SolveError",
    "TaylorResult",
    "amg_options",
    "exp",
    "log",
    "smooth_max",
    "smooth_min",
    "taylor_test",
]

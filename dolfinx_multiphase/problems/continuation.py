# SPDX-License-Identifier: MIT
"""What to try next when Newton's method fails: other starts, damping, and stepping the load."""

import numpy as np

from dolfinx_multiphase.problems.loads import Unsupported
from dolfinx_multiphase.problems.newton import Newton
from dolfinx_multiphase.problems.solver import SolveError

#: The least increment, as a share of the load. Failing at that means a limit point, or no solution.
_LEAST_INCREMENT = 2.0**-7


def converge(
    newton: Newton, warm: np.ndarray | None, rest: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Return the first solution found: from the warm start, by stepping the load, or by damping.

    The increment of the load starts as the whole, halves on failure, and doubles after two
    successes in a row.

    Args:
        newton: The solver.
        warm: A guess near the solution, if there is one.
        rest: The state at no load.
        values: The Dirichlet values at the full load.
    """
    failures: list[tuple[type[Exception], str]] = []

    def attempt(start: np.ndarray, damped: bool, share: float = 1.0) -> np.ndarray | None:
        if damped and newton.prescribed:
            return None
        try:
            return newton.solve(start, values + (1 - share) * (rest - values), damped, share)
        except Unsupported:
            raise
        except (SolveError, FloatingPointError) as failure:
            failures.append((type(failure), str(failure)))
            return None

    for damped in (False, True):
        if warm is not None and (solution := attempt(warm, damped)) is not None:
            return solution
    state, reached, increment, growth = rest, 0.0, 1.0, 1
    while increment >= _LEAST_INCREMENT:
        share = min(reached + increment, 1.0)
        if (solution := attempt(state, False, share)) is None:
            increment, growth = (share - reached) / 2, 1
        elif share == 1:
            return solution
        else:
            state, reached, increment, growth = solution, share, growth * increment, 2
    if (solution := attempt(rest, True)) is not None:
        return solution
    kind, message = failures[-1]
    if reached == 0:
        raise kind(f"{message} A smaller load fails too. Is the first guess in u admissible?")
    raise SolveError(
        f"Newton's method converged up to {reached:.0%} of the load only. The structure may buckle "
        f"or snap through there: try a smaller load, or a better first guess. {message}"
    )

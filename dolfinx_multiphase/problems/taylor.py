# SPDX-License-Identifier: MIT
"""Checking a gradient against the functional's own values."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from dolfinx import fem
from dolfinx_multiphase.geometry.background import background
from dolfinx_multiphase.parallel import owned, require
from dolfinx_multiphase.problems.arguments import expect, listed
from dolfinx_multiphase.problems.fields import cell_dofs
from dolfinx_multiphase.problems.functional import Functional


@dataclass(frozen=True)
class TaylorResult:
    """The outcome of :func:`taylor_test`. It is the same on all ranks.

    Attributes:
        derivative: The directional derivative that the gradient predicts.
        steps: The step lengths.
        remainders: For each, the error of the first-order prediction.
    """

    derivative: float
    steps: np.ndarray
    remainders: np.ndarray

    @property
    def rates(self) -> np.ndarray:
        """The orders at which the remainder falls from one step to the next."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.diff(np.log(self.remainders)) / np.diff(np.log(self.steps))

    @property
    def order(self) -> float:
        """The median rate: 2 for a right gradient, 1 for a wrong one, inf if J is linear."""
        if np.all(self.remainders <= 1e-9 * abs(self.derivative) * self.steps):
            return np.inf
        return float(np.median(self.rates))


def _default_direction(phi: fem.Function) -> np.ndarray:
    """Return a smooth relative change of phi, which moves its zero set across no vertex."""
    mesh = background(phi.function_space)
    x = phi.function_space.tabulate_dof_coordinates() / mesh.extent()
    wave = 0.5 + 0.4 * np.sin(x @ [5.1, 3.7, 2.3] + 0.4)
    return wave * abs(phi.x.array)


def taylor_test(
    functional: Functional,
    level_sets: fem.Function | Sequence[fem.Function] | None = None,
    directions: Sequence[fem.Function] | None = None,
    steps: Sequence[float] = (1e-2, 5e-3, 2.5e-3, 1.25e-3),
) -> TaylorResult:
    """Measure how fast the error of the gradient's prediction falls with the step. Collective.

    Args:
        functional: The functional to test.
        level_sets: Which of its level sets to move; by default all.
        directions: A function to add, times the step, to each of them. By default each value grows
            by a smooth fraction of its own size. Then no vertex changes sides, which would change
            the active dofs and make the functional jump.
        steps: The step lengths.

    Returns:
        The remainders, and their ``order``. The level sets are left as they were.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> phi = dm.level_set(square, lambda x: x[0] - 0.3)
        >>> area = dm.ReducedFunctional(1 * dm.dx(dm.Region(phi)), [phi])
        >>> round(dm.taylor_test(area**2).order)
        2
    """
    expect("functional", functional, Functional, "a dm.ReducedFunctional, or arithmetic on some")
    moved = listed("level_sets", level_sets, fem.Function, "functions") or functional.level_sets
    comm = moved[0].function_space.mesh.comm
    if directions is not None:
        directions = listed("directions", directions, fem.Function, "P1 functions")
        for d, phi in zip(directions, moved):
            alike = np.array_equal(cell_dofs(d.function_space), cell_dofs(phi.function_space))
            require(comm, alike, ValueError(f"Interpolate {d.name!r} into its level set's space."))
    steps = listed("steps", steps, Real, "numbers")
    if not np.isfinite(steps).all():
        raise ValueError(f"The steps must be finite, not {steps}.")
    if len(set(steps)) < max(len(steps), 2) or min(steps) <= 0:
        warnings.warn(
            f"A rate needs two or more distinct, positive steps, not {steps}. Only the derivative "
            "and the remainders will have meaning.",
            stacklevel=2,
        )
    value = functional.value()
    gradients = dict(zip(map(id, functional.level_sets), functional.gradient()))
    if not all(id(phi) in gradients for phi in moved):
        raise ValueError("A level set to move is not one of the functional's level sets.")
    if directions is not None and len(directions) != len(moved):
        raise ValueError(f"There are {len(directions)} directions for {len(moved)} level sets.")
    changes = [d.x.array for d in directions or []] or [_default_direction(phi) for phi in moved]
    slopes = [owned(gradients[id(phi)]) for phi in moved]
    derivative = comm.allreduce(float(sum(g @ d[: len(g)] for g, d in zip(slopes, changes))))
    starts, remainders = [phi.x.array.copy() for phi in moved], []
    try:
        for step in steps:
            for phi, start, change in zip(moved, starts, changes):
                phi.x.array[:] = start + step * change
                phi.x.scatter_forward()
            remainders.append(abs(functional.value() - value - step * derivative))
    finally:
        for phi, start in zip(moved, starts):
            phi.x.array[:] = start
    functional.value()
    return TaylorResult(derivative, np.array(steps), np.array(remainders))

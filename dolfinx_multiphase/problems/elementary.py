# SPDX-License-Identifier: MIT
"""The logarithm, the exponential, and the smooth maximum and minimum of functionals."""

import math
from collections.abc import Callable, Iterable
from numbers import Real

import numpy as np
from scipy.special import logsumexp, softmax

from dolfinx_multiphase.problems.arguments import expect, listed, number
from dolfinx_multiphase.problems.functional import Composition, Functional

#: The default power of a smooth maximum. Two equal values then count as 3.5% more than one, and a
#: value 20% below the largest has a hundredth of its weight.
POWER = 20.0


class _Elementary(Composition):
    def __init__(self, f: Callable, derivative: Callable, operand: Functional) -> None:
        self._f, self._derivative = f, derivative
        wanted = "a dm.ReducedFunctional, or arithmetic on some"
        super().__init__(expect(f"The argument of {f.__name__}", operand, Functional, wanted))

    def _evaluate(self, values: list[float], by: int | None) -> float:
        value = self._f(*values)
        return value if by is None else self._derivative(*values)

    def _describe(self, values: list[float]) -> str:
        return f"{self._f.__name__}({values[0]})"


def log(functional: Functional) -> Functional:
    """Return the natural logarithm of a positive functional. Not collective.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> phi = dm.level_set(square, lambda x: x[0] - 0.3)
        >>> area = dm.ReducedFunctional(1 * dm.dx(dm.Region(phi)), [phi])
        >>> round(dm.log(area / 0.3).value() + 1, 9)
        1.0
    """
    return _Elementary(math.log, lambda a: 1 / a, functional)


def exp(functional: Functional) -> Functional:
    """Return the exponential of a functional. Not collective.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> phi = dm.level_set(square, lambda x: x[0] - 0.3)
        >>> area = dm.ReducedFunctional(1 * dm.dx(dm.Region(phi)), [phi])
        >>> round(dm.exp(area - 0.3).value(), 9)
        1.0
    """
    return _Elementary(math.exp, math.exp, functional)


class _Extreme(Composition):
    """A smooth maximum if ``sign`` is 1, and a minimum if it is -1."""

    def __init__(self, sign: int, items: Iterable, p: float | None, width: float | None) -> None:
        self._name = "smooth_max" if sign > 0 else "smooth_min"
        operands = listed("functionals", items, Functional | Real, "functionals and numbers")
        if not any(isinstance(operand, Functional) for operand in operands):
            raise ValueError(f"{self._name} needs at least one functional, but got {operands}.")
        if p is not None and width is not None:
            raise ValueError(f"{self._name} takes p or width, not both: got {p} and {width}.")
        # The p-norm is the Kreisselmeier-Steinhauser function of the logarithms.
        self._relative = width is None
        if width is None:
            self._sharpness = sign * number("p", POWER if p is None else p, positive=True)
        else:
            self._sharpness = sign / number("width", width, positive=True)
        super().__init__(*operands)

    def _evaluate(self, values: list[float], by: int | None) -> float:
        if not self._relative:
            exponents = self._sharpness * np.array(values)
            return logsumexp(exponents) / self._sharpness if by is None else softmax(exponents)[by]
        if min(values) < 0:
            return math.nan
        extreme = max(values) if self._sharpness > 0 else min(values)
        if extreme == 0:
            return 0.0 if by is None else math.nan
        norm = extreme * sum((a / extreme) ** self._sharpness for a in values) ** (
            1 / self._sharpness
        )
        return norm if by is None else (values[by] / norm) ** (self._sharpness - 1)

    def _describe(self, values: list[float]) -> str:
        hint = ", which needs width= for values that are not positive," * self._relative
        return f"{self._name}({values}){hint}"


def smooth_max(
    functionals: Iterable[Functional | float], p: float | None = None, *, width: float | None = None
) -> Functional:
    r"""Return a differentiable upper bound on the largest of some functionals. Not collective.

    By default it is the p-norm :math:`(\sum_i f_i^p)^{1/p}`, which suits positive values in any
    units. For n values it exceeds their maximum by a factor of at most :math:`n^{1/p}`.

    Args:
        functionals: The functionals. Some may be numbers.
        p: The power; by default 20. A higher one is closer to the maximum, and less smooth.
        width: For values of either sign, give this in place of ``p``, in their units. The result is
            then the Kreisselmeier-Steinhauser function :math:`w \log \sum_i e^{f_i / w}`, which
            exceeds the maximum by at most :math:`w \log n`.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> phi = dm.level_set(square, lambda x: x[0] - 0.3)
        >>> area = dm.ReducedFunctional(1 * dm.dx(dm.Region(phi)), [phi])
        >>> round(dm.smooth_max([area, 0.4], p=2).value(), 9)
        0.5
    """
    return _Extreme(1, functionals, p, width)


def smooth_min(
    functionals: Iterable[Functional | float], p: float | None = None, *, width: float | None = None
) -> Functional:
    r"""Return a differentiable lower bound on the least of some functionals. Not collective.

    It is :math:`(\sum_i f_i^{-p})^{-1/p}` or :math:`-w \log \sum_i e^{-f_i / w}`, with the
    arguments of :func:`smooth_max`. It is symmetric in the :math:`f_i`, so for eigenvalues it stays
    differentiable where they cross.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> phi = dm.level_set(square, lambda x: x[0] - 0.3)
        >>> area = dm.ReducedFunctional(1 * dm.dx(dm.Region(phi)), [phi])
        >>> round(dm.smooth_min([area, 0.4], p=2).value(), 9)
        0.24
    """
    return _Extreme(-1, functionals, p, width)

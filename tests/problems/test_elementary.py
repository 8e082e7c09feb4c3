# SPDX-License-Identifier: MIT
"""Logarithms, exponentials and smooth extremes of functionals."""

import numpy as np
import pytest
from helpers import close, regions, total, unit_mesh

import dolfinx_multiphase as dm
from dolfinx_multiphase.parallel import owned
from dolfinx_multiphase.problems import exp, log, smooth_max, smooth_min
from dolfinx_multiphase.problems.functional import magnitude


@pytest.fixture(scope="module")
def areas():
    """The areas 0.3 - t and 0.7 + t, where t is added to the level set."""
    (left,) = regions(unit_mesh(2, 4), lambda x: x[0] - 0.3)
    return [dm.ReducedFunctional(1 * dm.dx(D), left.level_sets) for D in (left, ~left)]


@pytest.mark.parametrize(
    "build, formula",
    [
        (lambda a, b: log(a) * exp(b), lambda a, b: np.log(a) * np.exp(b)),
        (lambda a, b: smooth_max([a, b, 0.6], 4), lambda a, b: (a**4 + b**4 + 0.6**4) ** 0.25),
        (lambda a, b: smooth_min([2 * a, b]), lambda a, b: ((2 * a) ** -20 + b**-20) ** -0.05),
        (lambda a, b: 1e-200 * smooth_max([1e200 * a, 0, b]), lambda a, b: a),
        (
            lambda a, b: smooth_max([-a, b], width=0.5),
            lambda a, b: np.log(np.exp(-2 * a) + np.exp(2 * b)) / 2,
        ),
        (lambda a, b: smooth_min([a, -b], width=1e-6), lambda a, b: -b),
    ],
)
def test_values_and_slopes_match_the_formulas(areas, build, formula):
    J, step = build(*areas), 1e-30j
    expected = formula(0.3 - step, 0.7 + step)
    assert J.value() == close(expected.real)
    assert total(owned(J.gradient()[0])) == close(expected.imag / step.imag, 1e-12)


def test_mistakes_are_named(areas):
    a, b = areas
    with pytest.raises(FloatingPointError, match=r"log\(-0.*no finite value"):
        log(a - b).value()
    with pytest.raises(FloatingPointError, match="needs width="):
        smooth_max([-a, b]).value()
    with pytest.raises(ValueError, match="at least one functional"):
        smooth_min([])
    with pytest.raises(ValueError, match="p must be positive"):
        smooth_min(areas, -2)
    with pytest.raises(ValueError, match="not both"):
        smooth_min(areas, 2, width=1)
    with pytest.raises(TypeError, match="argument of exp"):
        exp(2.0)


def test_a_norm_is_measured_against_itself_and_not_a_pth_of_it():
    phi = dm.level_set(unit_mesh(2, 2), lambda x: x[0] - 0.4)
    norm = dm.ReducedFunctional(1 * dm.dx(dm.Region(phi)), [phi]) ** (1 / 8)
    assert magnitude(3 * norm - 1) == pytest.approx(3 * 0.4 ** (1 / 8))

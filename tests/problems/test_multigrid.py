# SPDX-License-Identifier: MIT
"""Multigrid solves whatever a factorisation does, and is chosen where it pays."""

import numpy as np
import pytest
from helpers import close, unit_mesh

import dolfinx_multiphase as dm
from dolfinx_multiphase.physics.stokes import ITERATIVE

SOFT, STIFF = dm.Isotropic(1.0, 0.3), dm.Isotropic(100.0, 0.3)
ORIGIN = [0, 0, 0]


def shell(radius, options=None, lined=False):
    """An eighth of a sphere under pressure. Its rollers leave nodes with one or two free dofs."""
    start = {"wall": dm.ball(ORIGIN, radius) - dm.ball(ORIGIN, 0.5)}
    if lined:
        start["cover"] = dm.ball(ORIGIN, radius + 0.17) - dm.ball(ORIGIN, radius)
    design = dm.Design(unit_mesh(3, 8), list(start), start=start)
    solid = dm.Elasticity(design, dict(zip(start, (SOFT, STIFF))), petsc_options=options)
    for axis in range(3):
        solid.symmetry(lambda x, axis=axis: np.isclose(x[axis], 0))
    solid.pressure(1.0, within=dm.ball(ORIGIN, 0.53))
    return solid


@pytest.mark.parametrize("lined", [False, True])
def test_multigrid_solves_shells_on_rollers(lined):
    options = dm.amg_options() | ({"ksp_type": "gmres"} if lined else {})
    for radius in np.linspace(0.6, 0.8, 8)[:: 1 + 2 * lined]:
        solid = shell(radius, options, lined)
        expected = shell(radius, None, lined).compliance().value()
        assert solid.compliance().value() == close(expected, 1e-8)
        assert solid.problem().solver.getIterationNumber() < 100


def test_multigrid_solves_flow_along_planes_of_symmetry():
    def dissipation(radius, options):
        pipe = {"oil": lambda x: np.hypot(x[1], x[2]) - radius}
        design = dm.Design(unit_mesh(3, 6), ["oil"], start=pipe)
        flow = dm.Stokes(design, oil=1, petsc_options=options)
        for axis in (1, 2):
            flow.symmetry(lambda x, axis=axis: np.isclose(x[axis], 0))
        for end in (0, 1):
            port = lambda x, end=end: np.isclose(x[0], end) & (np.maximum(x[1], x[2]) < 0.34)  # noqa: E731
            flow.opening(port, pressure=end)
        return flow.dissipation().value()

    for radius in (0.55, 0.7, 0.85):
        assert dissipation(radius, ITERATIVE) == close(dissipation(radius, None), 1e-8)


def test_a_failed_preconditioner_is_not_blamed_on_the_supports():
    # Without pivoting or a shift, an incomplete factorisation takes every pivot here for zero.
    options = {"ksp_type": "gmres", "pc_type": "bjacobi", "sub_pc_factor_zeropivot": 1e9}
    options |= {"sub_pc_type": "ilu", "sub_pc_factor_shift_type": "none"}
    with pytest.raises(dm.SolveError, match="bjacobi, could not be set up") as caught:
        shell(0.7, options).compliance().value()
    assert "support" not in str(caught.value)

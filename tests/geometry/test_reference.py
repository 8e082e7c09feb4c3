# SPDX-License-Identifier: MIT
"""Integrals against those of ngsxfem 2.1.2608, an independent cut-cell code."""

import json
from functools import reduce
from operator import and_
from pathlib import Path

import numpy as np
import pytest
from helpers import WORLD, close, regions, size, total, unit_mesh

import dolfinx_multiphase as dm
import ufl
from dolfinx.mesh import DiagonalType, create_unit_square

CASES = json.loads((Path(__file__).parents[1] / "data" / "integrals.json").read_text())["cases"]


def function(source):
    return lambda x: eval(source, {"np": np, "x": x})


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_integrals_match_ngsxfem(case):
    n, diagonal = case["mesh"]["n"], DiagonalType[case["mesh"]["diagonal"]]
    flat = case["mesh"]["dim"] == 2
    mesh = create_unit_square(WORLD, n, n, diagonal=diagonal) if flat else unit_mesh(3, n)
    balls, cubic = regions(mesh, *map(function, case["level_sets"])), function(case["polynomial"])
    for row in case["values"]:
        back, front = (
            reduce(and_, [~D if (s or zero) > 0 else D for D, s in zip(balls, row["signs"])])
            for zero in (-1, 1)
        )
        domain = dm.interface(back, front) if 0 in row["signs"] else back
        measure = dm.dGamma(domain) if 0 in row["signs"] else dm.dx(domain)
        expected = close(row["polynomial"], 1e-12)
        assert size(measure) == close(row["one"], 1e-12)
        assert dm.integrate(cubic(ufl.SpatialCoordinate(mesh)) * measure) == expected
        rule = dm.quadrature(domain, 3)
        assert total(rule.weights * cubic(rule.points.T)) == expected

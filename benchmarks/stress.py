# SPDX-License-Identifier: MIT
"""The L-bracket's design problems. Each returns the arguments of ``dm.minimise``.

The mesh is the unit square less [0.4, 1]^2, in plane stress with E = 1 and nu = 0.3. It is clamped
on y = 1, and pulled down by a unit force on x = 1, y > 0.31. The norm is the 8th root of the mean
over the mesh of the von Mises stress to the 8th, leaving out 0.1 round the clamp and the pad.
"""

import numpy as np
from designs import Problem, rectangle

import dolfinx
import dolfinx_multiphase as dm

PAD = dm.box([0.95, 0.31], [1, 0.4])
SINGULAR = [dm.box([0, 0.9], [1, 1]), dm.box([0.85, 0.21], [1, 0.5])]

#: The least true norm that any run has reached at 40%.
LEAST_NORM = 26.57


def l_shape(cells: int) -> dolfinx.mesh.Mesh:
    """Return the L, with this many crossed cells per unit length: a multiple of 5."""
    if cells % 5:
        raise ValueError(f"The inner corner needs a multiple of 5 cells, not {cells}.")
    square = rectangle(1, cells)
    kept = dolfinx.mesh.locate_entities(square, 2, lambda x: np.minimum(x[0], x[1]) < 0.4 + 1e-9)
    return dolfinx.mesh.create_submesh(square, 2, kept)[0]


def bracket(design: dm.Design, degree: int = 1) -> dm.Elasticity:
    """Return the loaded bracket."""
    solid = dm.Elasticity(design, solid=dm.Isotropic(1, 0.3), degree=degree)
    solid.fix(lambda x: np.isclose(x[1], 1))
    solid.load((0, -1), on=dm.box([1, 0.31], [2, 0.4]))
    return solid


def norm(design: dm.Design, degree: int = 1) -> dm.Functional:
    """Return the norm of the bracket's stress."""
    return bracket(design, degree).stress_norm(8, outside=SINGULAR)


def l_bracket(cells: int = 25, limit: float | None = None) -> Problem:
    """The least stressed bracket that fills 40%, or the lightest whose norm is within a limit."""

    def model(design: dm.Design, degree: int = 1) -> tuple:
        stress, share = norm(design, degree), design.fraction("solid")
        return (share, [stress <= limit]) if limit else (stress, [share <= 0.4])

    return {"model": model, "mesh": l_shape(cells), "phases": ["solid"], "keep": {"solid": PAD}}


def stiffest_l_bracket(cells: int = 25, fillet: float = 0.03) -> Problem:
    """The stiffest bracket that fills 40%, with its inner corner drilled out, for comparison."""

    def model(design: dm.Design, degree: int = 1) -> tuple:
        return bracket(design, degree).compliance(), [design.fraction("solid") <= 0.4]

    keep = {"solid": PAD, "void": dm.ball([0.4, 0.4], fillet)}
    return l_bracket(cells) | {"model": model, "keep": keep}

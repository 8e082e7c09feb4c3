# SPDX-License-Identifier: MIT
"""Checks and selections of the dofs of level sets."""

import numpy as np

from dolfinx import fem
from dolfinx_multiphase.geometry.background import background
from dolfinx_multiphase.geometry.sets import Region, check_regions, current_cuts
from dolfinx_multiphase.geometry.snapshot import check_level_set
from dolfinx_multiphase.parallel import require


def check_layout(V: fem.FunctionSpace, *functions: fem.Function) -> None:
    """Refuse functions that are not finite, or whose dofs are not numbered as those of V."""
    for f in functions:
        check_level_set(f)
        W = f.function_space
        same = W is V or (W.mesh is V.mesh and np.array_equal(W.dofmap.list, V.dofmap.list))
        require(V.mesh.comm, same, ValueError(f"Interpolate {f.name!r} into the same P1 space."))
        error = ValueError(f"The function {f.name!r} has NaN or infinite values.")
        require(V.mesh.comm, np.isfinite(f.x.array).all(), error)


def by_dof(V: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
    """Reorder values at the background's vertices to the dofs of V."""
    result = np.empty_like(values)
    result[background(V).numbering(V)] = values
    return result


def dofs_in(V: fem.FunctionSpace, region: Region) -> np.ndarray:
    """Mark the dofs, ghosts included, of the cells that hold part of a region."""
    mesh = background(V)
    if check_regions(region)[0].mesh is not V.mesh:
        raise ValueError("The fixed region is on another mesh.")
    (cut,) = current_cuts(region)
    marks = np.zeros(mesh.num_vertices)
    marks[mesh.cells[cut.active]] = 1
    return by_dof(V, mesh.share(marks, add=True) > 0)

# SPDX-License-Identifier: MIT
"""Checks and selections of the dofs of level sets."""

from collections.abc import Sequence
from numbers import Integral

import numpy as np
import numpy.typing as npt

from dolfinx import fem
from dolfinx_multiphase.geometry.background import Background, background
from dolfinx_multiphase.geometry.periodic import lattice_of
from dolfinx_multiphase.geometry.sets import Region, current_cuts
from dolfinx_multiphase.geometry.snapshot import check_level_set
from dolfinx_multiphase.geometry.ties import Images
from dolfinx_multiphase.parallel import accumulate, anywhere, collective
from dolfinx_multiphase.problems.arguments import expect, kinds


def background_of(V: fem.FunctionSpace) -> Background:
    """Return the background of a tool's argument ``V``, which must be a space of level sets."""
    wanted = "the level sets' function space, phi.function_space"
    return background(expect("V", V, fem.FunctionSpace, wanted))


def check_layout(V: fem.FunctionSpace, *functions: fem.Function) -> None:
    """Refuse functions that are not finite, or whose dofs are not numbered as those of V."""
    faults = []
    for f in functions:
        check_level_set(f)
        W = f.function_space
        same = W is V or (W.mesh is V.mesh and np.array_equal(W.dofmap.list, V.dofmap.list))
        faults.append([not same, not np.isfinite(f.x.array).all()])
    for f, (renumbered, infinite) in zip(functions, anywhere(V.mesh.comm, faults)):
        if renumbered:
            raise ValueError(f"Interpolate {f.name!r} into the same P1 space.")
        if infinite:
            raise ValueError(f"The function {f.name!r} has NaN or infinite values.")


def by_dof(V: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
    """Reorder values at the background's vertices to the dofs of V."""
    result = np.empty_like(values)
    result[background(V).numbering(V)] = values
    return result


def images_of(V: fem.FunctionSpace) -> Images:
    """Return the periodic images among the dofs of a space of level sets. Collective."""
    return Images(lattice_of(V.mesh), V.dofmap.index_map, by_dof(V, background(V).coordinates()))


def dofs_in(V: fem.FunctionSpace, region: Region) -> np.ndarray:
    """Mark the dofs, ghosts included, of the cells that hold part of a region."""
    mesh = background(V)
    if not isinstance(region, Region):
        raise TypeError(
            f"fixed must be a dm.Region, not {kinds(region)}. Make one with "
            "dm.Region(dm.level_set(mesh, shape))."
        )
    if region.mesh is not V.mesh:
        raise ValueError("The fixed region is on another mesh.")
    (cut,) = current_cuts(region)
    marks = np.zeros(mesh.num_vertices)
    marks[mesh.cells[cut.active]] = 1
    return by_dof(V, mesh.share(marks, add=True) > 0)


def marked_dofs(V: fem.FunctionSpace, fixed: Region | npt.ArrayLike | None) -> np.ndarray:
    """Mark the dofs, ghosts included, of a region or of any rank's list or mask. Collective."""
    if isinstance(fixed, Region):
        return dofs_in(V, fixed)
    marks = fem.create_vector(V)
    with collective(V.mesh.comm):
        size, dofs = len(marks.array), np.zeros(0, int)
        if fixed is not None:
            usable = isinstance(fixed, Sequence | Integral) or hasattr(fixed, "__array__")
            dofs = np.ravel(fixed if usable else np.array(None))  # type: ignore[arg-type]
        if dofs.dtype == bool and len(dofs) == size:
            dofs = np.flatnonzero(dofs)
        whole = dofs.dtype.kind in "iu" or (dofs.dtype.kind == "f" and np.all(dofs % 1 == 0))
        if len(dofs) and not whole:
            raise TypeError(
                f"fixed must be a dm.Region or an array of local dofs, not {kinds(fixed)}. For "
                "MeshTags, pass dolfinx.fem.locate_dofs_topological(V, tags.dim, tags.find(value))."
            )
        dofs = dofs.astype(int)
        if len(outside := dofs[(dofs < -size) | (dofs >= size)]):
            raise ValueError(
                f"fixed lists the dof {outside[0]}, but this rank has {size}. Use local numbers, "
                "as dolfinx.fem.locate_dofs_geometrical returns."
            )
        marks.array[dofs] = 1
    return accumulate(marks) > 0

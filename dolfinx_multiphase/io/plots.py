# SPDX-License-Identifier: MIT
"""Pictures of designs and histories. Matplotlib and PyVista are imported only when used."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from dolfinx_multiphase.geometry import Region, Surface
from dolfinx_multiphase.io.figures import View, flat_axes, new_figure, save, solid_axes
from dolfinx_multiphase.io.mirrors import Mirror, planes_of
from dolfinx_multiphase.io.optional import need
from dolfinx_multiphase.io.pieces import Field, check_phases, phase_colour, sample
from dolfinx_multiphase.io.skins import PLACE, outline, scene_of, skin
from dolfinx_multiphase.parallel import collective
from dolfinx_multiphase.problems.arguments import listed

if TYPE_CHECKING:
    import pyvista
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_design(
    phases: Mapping[str, Region],
    path: str | os.PathLike | None = None,
    ax: Axes | None = None,
    *,
    view: View = None,
    mirror: Mirror = None,
) -> Figure | None:
    """Draw the phases' true cut geometry, gathered on rank 0. Collective, and needs no screen.

    A 3D view is lit and smooth if PyVista can render. Otherwise, or in axes of your own, it is made
    of flat triangles.

    Args:
        phases: Regions on one mesh, by their names in the legend. The first three are blue, red
            and green.
        path: A file to save the picture in, in the format that its suffix names.
        ax: Rank 0's axes to draw in; for a 3D mesh they need ``projection="3d"``.
        view: In 3D, the viewer's elevation and azimuth in degrees; by default ``(30, -60)``.
        mirror: Planes of symmetry on the mesh's boundary to complete it by, as ``{"y": 0}``.

    Returns:
        The figure on rank 0, and ``None`` elsewhere.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> left = dm.Region(dm.level_set(square, lambda x: x[0] - 0.3))
        >>> figure = dm.plot_design({"steel": left})
    """
    mesh = check_phases(phases)
    planes = planes_of(mirror, mesh)
    lines = outline(mesh, planes)
    skins: list[Any] = [skin(region, planes) for region in phases.values()]
    with collective(mesh.comm):
        if lines is None:
            return None
        need("matplotlib")
        from matplotlib.colors import to_rgba_array
        from matplotlib.patches import Patch, PathPatch
        from matplotlib.path import Path

        colours = [phase_colour(i) for i in range(len(phases))]
        if mesh.topology.dim == 2:
            ax = flat_axes(ax, lines, "black")
            for rows, colour in zip(skins, colours):
                # One compound path is filled in one pass, which leaves no seams between triangles.
                shape = Path.make_compound_path_from_polys(rows[..., :2])
                ax.add_artist(PathPatch(shape, facecolor=colour, linewidth=0, snap=False))
        else:
            corners = np.concatenate(skins)[..., PLACE]
            paint = to_rgba_array(colours)[:, None, :3].repeat(list(map(len, skins)), axis=0)
            ax = solid_axes(ax, scene_of(skins, corners, paint.repeat(3, axis=1), lines), view)
        ax.legend(
            [Patch(color=colour) for colour in colours],
            list(phases),
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=4,
            frameon=False,
        )
        return save(ax.figure.figure, path, dpi=200)


def plot_history(
    history: Sequence[Mapping[str, float]],
    path: str | os.PathLike | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Figure | None:
    """Draw the objective, and the volumes or else the constraints, by iteration. Collective.

    Args:
        history: Rows with ``iteration`` and ``objective``; rank 0's are drawn. The second panel
            has the columns ``volume_1``, ``volume_2``, ..., or without them ``constraint_*``.
        path: A file to save the picture in, in the format that its suffix names.
        comm: The ranks that make this call.

    Returns:
        The figure on rank 0, and ``None`` elsewhere.

    Example:
        >>> figure = dm.plot_history([{"iteration": i, "objective": 2.0**-i} for i in range(8)])
    """
    with collective(comm):
        if comm.rank != 0:
            return None
        history = listed("history", history, Mapping, "rows, [s.row() for s in optimiser.history]")
        if not all("iteration" in row and "objective" in row for row in history):
            raise ValueError("Every row of the history needs 'iteration' and 'objective'.")
        keys = dict.fromkeys(["iteration", "objective", *(key for row in history for key in row)])
        columns = {k: [row.get(k, np.nan) for row in history] for k in keys}
        volumes = [k for k in keys if re.fullmatch(r"volume_\d+", k)]
        names = volumes or [k for k in keys if k.startswith("constraint_")]
        iterations, objective = (np.array(columns[k], float) for k in ("iteration", "objective"))
        marker = "o" if len(history) == 1 else None

        figure = new_figure(9 if names else 5, 3.5)
        axes = figure.subplots(1, 2 if names else 1, squeeze=False)[0]
        axes[0].plot(iterations, objective, color="black", marker=marker)
        finite = objective[np.isfinite(objective)]
        if len(finite) and 0 < 10 * finite.min() < finite.max():
            axes[0].set_yscale("log")
        for i, name in enumerate(names):
            values = np.array(columns[name], float)
            label = name.replace("_", " ")
            axes[1].plot(iterations, values, color=phase_colour(i), marker=marker, label=label)
        if names:
            axes[1].legend(frameon=False)
        for ax, label in zip(axes, ["objective", "volume" if volumes else "constraint"]):
            ax.set(xlabel="iteration", ylabel=label)
            ax.locator_params(axis="x", integer=True, min_n_ticks=1)
            ax.grid(alpha=0.3)
        return save(figure, path)


def to_pyvista(
    domain: Region | Surface, fields: Mapping[str, Field] | None = None
) -> pyvista.UnstructuredGrid:
    """Return this rank's true cut pieces, with fields on them, as a PyVista grid. Collective.

    Args:
        domain: A region or a surface.
        fields: Functions or UFL expressions on its mesh, by name.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> phi = dm.level_set(square, lambda x: x[0] - 0.3)
        >>> grid = dm.to_pyvista(dm.Region(phi), {"phi": phi})
    """
    pieces = sample(domain, {} if fields is None else fields)
    with collective(domain.mesh.comm):
        grid = need("pyvista").UnstructuredGrid({pieces.cell_type: pieces.cells}, pieces.points)
        for target, data in [
            (grid.point_data, pieces.point_data),
            (grid.cell_data, pieces.cell_data),
        ]:
            for name, values in data.items():
                if len(values):
                    target[name] = values[:, 0] if values.shape[1] == 1 else values
                else:  # PyVista refuses an empty array of vectors, which VTK does not.
                    target.VTKObject.AddArray(
                        need("pyvista").convert_array(values, name, deep=True)
                    )
        return grid

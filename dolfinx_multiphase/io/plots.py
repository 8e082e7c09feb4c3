# SPDX-License-Identifier: MIT
"""Pictures of designs and histories. Matplotlib and PyVista are imported only when used."""

from __future__ import annotations

import importlib
import os
import re
from collections.abc import Mapping, Sequence
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from dolfinx import fem
from dolfinx.mesh import Mesh, entities_to_geometry, exterior_facet_indices
from dolfinx_multiphase.geometry import Region, Surface, simplices
from dolfinx_multiphase.io.files import replacing
from dolfinx_multiphase.io.pieces import closed_surface, sample, unit_normals
from dolfinx_multiphase.io.rendezvous import label_rows
from dolfinx_multiphase.parallel import collective
from dolfinx_multiphase.problems.arguments import listed

if TYPE_CHECKING:
    import pyvista
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = [f"tab:{name}" for name in "blue red green orange purple cyan brown pink olive".split()]


def plot_design(
    phases: Mapping[str, Region], path: str | os.PathLike | None = None, ax: Axes | None = None
) -> Figure | None:
    """Draw the phases' true cut geometry, gathered on rank 0. Collective, and needs no screen.

    Args:
        phases: Regions on one mesh, by their names in the legend. The first three are blue, red
            and green.
        path: A file to save the picture in, in the format that its suffix names.
        ax: Rank 0's axes to draw in; for a 3D mesh they need ``projection="3d"``.

    Returns:
        The figure on rank 0, and ``None`` elsewhere.
    """
    if not isinstance(phases, Mapping) or not all(isinstance(r, Region) for r in phases.values()):
        raise TypeError("phases must map names to regions, as in {'solid': Region(phi)}.")
    if len({id(region.mesh) for region in phases.values()}) != 1:
        raise ValueError("plot_design needs at least one phase, and all on one mesh.")
    mesh = next(iter(phases.values())).mesh
    flat = mesh.topology.dim == 2
    local = [simplices(r).points if flat else closed_surface(r) for r in phases.values()]
    gathered = mesh.comm.gather([_outer_facets(mesh), *local])
    with collective(mesh.comm):
        if gathered is None:
            return None
        _need("matplotlib")
        from matplotlib.patches import Patch

        if ax is None:
            ax = _figure(7, 5).add_subplot(projection=None if flat else "3d")
        if (ax.name == "3d") == flat:
            raise ValueError("ax must have projection='3d' for a 3D mesh, and only then.")
        outer, *triangles = (np.concatenate(parts) for parts in zip(*gathered))
        colours = [_colour(i) for i in range(len(phases))]
        (_draw_2d if flat else _draw_3d)(ax, outer, triangles, colours)
        ax.legend(
            [Patch(color=colour) for colour in colours],
            list(phases),
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=4,
            frameon=False,
        )
        return _save(ax.figure.figure, path)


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

        figure = _figure(9 if names else 5, 3.5)
        axes = figure.subplots(1, 2 if names else 1, squeeze=False)[0]
        axes[0].plot(iterations, objective, color="black", marker=marker)
        finite = objective[np.isfinite(objective)]
        if len(finite) and 0 < 10 * finite.min() < finite.max():
            axes[0].set_yscale("log")
        for i, name in enumerate(names):
            values = np.array(columns[name], float)
            label = name.replace("_", " ")
            axes[1].plot(iterations, values, color=_colour(i), marker=marker, label=label)
        if names:
            axes[1].legend(frameon=False)
        for ax, label in zip(axes, ["objective", "volume" if volumes else "constraint"]):
            ax.set(xlabel="iteration", ylabel=label)
            ax.locator_params(axis="x", integer=True, min_n_ticks=1)
            ax.grid(alpha=0.3)
        return _save(figure, path)


def to_pyvista(
    domain: Region | Surface, fields: Mapping[str, fem.Function] | None = None
) -> pyvista.UnstructuredGrid:
    """Return this rank's true cut pieces, with fields on them, as a PyVista grid. Collective."""
    pieces = sample(domain, {} if fields is None else fields)
    with collective(domain.mesh.comm):
        grid = _need("pyvista").UnstructuredGrid({pieces.cell_type: pieces.cells}, pieces.points)
        for target, data in [
            (grid.point_data, pieces.point_data),
            (grid.cell_data, pieces.cell_data),
        ]:
            for name, values in data.items():
                if len(values):
                    target[name] = values[:, 0] if values.shape[1] == 1 else values
                else:  # PyVista refuses an empty array of vectors, which VTK does not.
                    target.VTKObject.AddArray(
                        _need("pyvista").convert_array(values, name, deep=True)
                    )
        return grid


def _draw_2d(ax: Axes, outer: np.ndarray, phases: list[np.ndarray], colours: list[str]) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path as Outline

    for triangles, colour in zip(phases, colours):
        # One compound path is filled in one pass, which leaves no seams between triangles.
        outline = Outline.make_compound_path_from_polys(triangles[:, :, :2])
        ax.add_artist(PathPatch(outline, facecolor=colour, linewidth=0, snap=False))
    ax.add_collection(
        LineCollection(list(outer[:, :, :2]), colors="black", lw=1, capstyle="round", snap=False)
    )
    ax.margins(0.01)
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_frame_on(False)


def _draw_3d(ax: Any, outer: np.ndarray, phases: list[np.ndarray], colours: list[str]) -> None:
    from matplotlib.colors import to_rgb
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    light = np.array([0.2, -0.6, 0.77])
    faces, shades = [], []
    for triangles, colour in zip(phases, colours):
        normals = unit_normals(triangles)
        visible = normals.any(axis=1)
        brightness = 0.65 + 0.45 * normals[visible] @ light
        faces.append(triangles[visible])
        shades.append(np.minimum(np.outer(brightness, to_rgb(colour)), 1))
    # The outline joins the collection as collapsed triangles, so that it is sorted by depth too.
    faces.append(_sharp_edges(outer)[:, [0, 1, 1]])
    shades.append(np.zeros((len(faces[-1]), 3)))
    paint = np.concatenate(shades)
    ax.add_collection3d(
        Poly3DCollection(np.concatenate(faces), facecolors=paint, edgecolors=paint, linewidths=0.5)
    )
    lower, upper = outer.min(axis=(0, 1)), outer.max(axis=(0, 1))
    ax.set(**dict(zip(["xlim", "ylim", "zlim"], zip(lower, upper))))
    ax.set_box_aspect(upper - lower)
    ax.set_axis_off()


def _outer_facets(mesh: Mesh) -> np.ndarray:
    """Return the corners of the owned facets on the mesh's boundary."""
    tdim = mesh.topology.dim
    mesh.topology.create_connectivity(tdim - 1, tdim)
    nodes = entities_to_geometry(mesh, tdim - 1, exterior_facet_indices(mesh.topology))
    return mesh.geometry.x[nodes.reshape(-1, tdim)]


def _sharp_edges(triangles: np.ndarray) -> np.ndarray:
    """Return the edges at which a surface bends by more than 30 degrees."""
    labels, first = label_rows(triangles.reshape(-1, 3))
    edges = np.sort(labels.reshape(-1, 3)[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2))
    normals = np.repeat(unit_normals(triangles), 3, axis=0)
    groups, one = label_rows(edges)
    sharp = abs((normals * normals[one[groups]]).sum(axis=1)) < np.cos(np.pi / 6)
    return triangles.reshape(-1, 3)[first[edges[sharp]]]


def _colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def _figure(width: float, height: float) -> Figure:
    class Picture(_need("matplotlib.figure").Figure):  # type: ignore[misc]
        """A figure that a notebook shows without pyplot."""

        def _repr_png_(self) -> bytes:
            buffer = BytesIO()
            self.savefig(buffer, format="png", bbox_inches="tight")
            return buffer.getvalue()

    return Picture(figsize=(width, height), layout="constrained")


def _save(figure: Figure, path: str | os.PathLike | None) -> Figure:
    if path is not None:
        with replacing(path) as temporary:
            kind = Path(path).suffix[1:] or "png"
            figure.savefig(temporary, format=kind, dpi=150, bbox_inches="tight")
    return figure


def _need(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}. Install it, or this package's 'demos' extra."
        ) from error

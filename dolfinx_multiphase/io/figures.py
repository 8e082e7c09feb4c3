# SPDX-License-Identifier: MIT
"""The Matplotlib figures and axes that pictures go into. Matplotlib is imported only when used."""

from __future__ import annotations

import os
from io import BytesIO
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dolfinx_multiphase.io.files import replacing
from dolfinx_multiphase.io.optional import need
from dolfinx_multiphase.io.shading import Scene, draw_flat, lit_image

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The viewer's elevation and azimuth, in degrees.
View = tuple[float, float] | None

#: Matplotlib's own default.
VIEW = (30.0, -60.0)


def new_figure(width: float, height: float) -> Figure:
    """Return a figure, of a size in inches, that leaves pyplot and its backend alone."""

    class Picture(need("matplotlib.figure").Figure):  # type: ignore[misc]
        """A figure that a notebook shows without pyplot."""

        def _repr_png_(self) -> bytes:
            buffer = BytesIO()
            self.savefig(buffer, format="png", bbox_inches="tight")
            return buffer.getvalue()

    return Picture(figsize=(width, height), layout="constrained")


def save(figure: Figure, path: str | os.PathLike | None, dpi: int = 150) -> Figure:
    """Replace a file, if one is given, by a figure in the format that its suffix names."""
    if path is not None:
        with replacing(path) as temporary:
            kind = Path(path).suffix[1:] or "png"
            figure.savefig(temporary, format=kind, dpi=dpi, bbox_inches="tight")
    return figure


def flat_axes(ax: Axes | None, outline: np.ndarray, colour: str) -> Axes:
    """Return axes for a 2D picture, with the segments of the domain's outline drawn in them."""
    ax = new_figure(7, 5).add_subplot() if ax is None else ax
    if ax.name == "3d":
        raise ValueError("ax must have projection='3d' for a 3D mesh, and only then.")
    lines = need("matplotlib.collections").LineCollection
    ax.add_collection(lines(outline[..., :2], colors=colour, lw=1, capstyle="round", snap=False))
    ax.margins(0.01)
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_frame_on(False)
    return ax


def solid_axes(ax: Any, scene: Scene, view: View) -> Axes:
    """Show a 3D scene: lit if PyVista can render, unless ``ax`` has a projection of its own."""
    if view is not None and not (np.shape(view) == (2,) and all(isinstance(a, Real) for a in view)):
        raise TypeError(
            f"view must be an elevation and an azimuth in degrees, as {VIEW}, not {view!r}."
        )
    image = lit_image(scene, VIEW if view is None else view) if ax is None else None
    if image is None:
        ax = new_figure(7, 5).add_subplot(projection="3d") if ax is None else ax
        if ax.name != "3d":
            raise ValueError("ax must have projection='3d' for a 3D mesh, and only then.")
        draw_flat(ax, scene)
        if view is not None:
            ax.view_init(*view)
        return ax

    def show(pixels: np.ndarray | None) -> None:
        if pixels is None:
            raise RuntimeError("PyVista could not render the new view.")
        for old in ax.images:
            old.remove()
        ax.imshow(pixels, interpolation="lanczos")
        ax.set(xlim=(-0.5, pixels.shape[1] - 0.5), ylim=(pixels.shape[0] - 0.5, -0.5))

    def view_init(elev: float = VIEW[0], azim: float = VIEW[1]) -> None:
        """Look from another side, as with Matplotlib's 3D axes."""
        show(lit_image(scene, (elev, azim)))

    ax = new_figure(7, 5).add_subplot()
    ax.set_axis_off()
    ax.view_init = view_init
    show(image)
    return ax

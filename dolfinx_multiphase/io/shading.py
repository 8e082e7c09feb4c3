# SPDX-License-Identifier: MIT
"""Lit, smooth views of triangles in 3D, or flat ones where there is no OpenGL."""

import importlib.util
import logging
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dolfinx_multiphase.io.fitting.draft import unit
from dolfinx_multiphase.io.pieces import unit_normals
from dolfinx_multiphase.io.stl import cluster

logger = logging.getLogger(__name__)

#: The side of a rendered image. Over a page's width, that is about 300 to the inch.
PIXELS = 2000

#: Facets that differ by more than this angle have a crease between them.
CREASE = np.radians(40)

#: The seconds after which a renderer is taken to have hung. A million triangles take under ten.
PATIENCE = 300


@dataclass(frozen=True)
class Scene:
    """What a picture shows.

    Attributes:
        corners: Triangles, shape (n, 3, 3). In 3D they face outwards.
        colours: Red, green and blue from 0 to 1 at each corner, of the same shape.
        normals: The unit normal at each corner, or zero where the facets round it should decide.
        groups: A number for each triangle. Only the facets of one group are smoothed together.
        lines: The segments of the domain's outline, shape (m, 2, 3).
    """

    corners: np.ndarray
    colours: np.ndarray
    normals: np.ndarray
    groups: np.ndarray
    lines: np.ndarray

    @property
    def box(self) -> np.ndarray:
        """The lower and the upper corner of all that is shown."""
        points = np.concatenate([self.corners.reshape(-1, 3), self.lines.reshape(-1, 3)])
        points = points if len(points) else np.eye(3)
        return np.array([points.min(axis=0), points.max(axis=0)])


def corner_normals(corners: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return a normal for each corner that hides the facets, but not the creases.

    Neighbours count by their area, since a cut surface has slivers at all angles.
    """
    if len(corners) == 0:
        return corners
    vectors = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals = unit(vectors)
    places = cluster(corners.reshape(-1, 3), 1e-6 * np.ptp(corners))[0]
    points = np.unique(places * (groups.max() + 1) + groups.repeat(3), return_inverse=True)[1]
    at_corners = csr_array((np.ones(len(points)), (np.arange(len(points)), points)))
    at_faces = csr_array((np.ones(len(points)), (points, np.arange(len(points)) // 3)))
    corner, face = (at_corners @ at_faces).nonzero()
    alike = np.einsum("pi,pi->p", normals[corner // 3], normals[face]) > np.cos(CREASE)
    mean = csr_array(
        (np.ones(alike.sum()), (corner[alike], face[alike])), (len(points), len(corners))
    )
    return unit(mean @ vectors).reshape(-1, 3, 3)


def lit_image(scene: Scene, view: tuple[float, float]) -> np.ndarray | None:
    """Return the RGBA pixels of a scene, cropped, or None if PyVista cannot render here.

    Args:
        scene: The scene.
        view: The viewer's elevation and azimuth in degrees, as Matplotlib defines them.
    """
    if importlib.util.find_spec("pyvista") is None or len(scene.corners) == 0:
        return None
    elevation, azimuth = np.radians(view)
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    towards = np.array(
        [right[1] * np.cos(elevation), -right[0] * np.cos(elevation), np.sin(elevation)]
    )
    # OpenGL has single precision, so the scene is brought into the unit ball.
    centre, radius = scene.box.mean(axis=0), np.linalg.norm(np.ptp(scene.box, axis=0)) / 2
    corners, lines = (scene.corners - centre) / radius, (scene.lines - centre) / radius
    normals, unknown = scene.normals.copy(), ~scene.normals.any(axis=(1, 2))
    normals[unknown] = corner_normals(corners[unknown], scene.groups[unknown])
    with tempfile.TemporaryDirectory() as folder:
        given, image = Path(folder, "scene.npz"), Path(folder, "image.npy")
        np.savez(
            given,
            corners=corners,
            normals=normals,
            colours=scene.colours,
            lines=lines,
            axes=[right, np.cross(towards, right), towards],
            pixels=PIXELS,
        )
        command = [sys.executable, "-P", Path(__file__).with_name("renderer.py"), given, image]
        try:
            subprocess.run(
                list(map(str, command)), capture_output=True, check=True, timeout=PATIENCE
            )
            pixels = np.load(image)
        except (subprocess.SubprocessError, OSError):
            pixels = np.zeros((1, 1, 4))
    rows, columns = (np.flatnonzero(pixels[..., 3].any(axis=axis)) for axis in (1, 0))
    if len(rows) == 0:
        logger.warning(
            "PyVista could not render, so the picture has flat shading. It needs OpenGL: without a "
            "screen, install Mesa's EGL or OSMesa library (libegl1 and libgl1-mesa-dri on Debian)."
        )
        return None
    return pixels[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]


def draw_flat(ax: Any, scene: Scene) -> None:
    """Draw a scene into Matplotlib's 3D axes, which sort whole triangles by their depth."""
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    normals = unit_normals(scene.corners)
    visible = normals.any(axis=1)
    brightness = 0.65 + 0.45 * normals[visible] @ [0.2, -0.6, 0.77]
    shades = np.minimum(brightness[:, None] * scene.colours[visible].mean(axis=1), 1)
    # The outline joins the collection as collapsed triangles, so that it is sorted by depth too.
    faces = np.concatenate([scene.corners[visible], scene.lines[:, [0, 1, 1]]])
    paint = np.concatenate([shades, np.zeros((len(scene.lines), 3))])
    ax.add_collection3d(Poly3DCollection(faces, facecolors=paint, edgecolors=paint, linewidths=0.5))
    ax.set(**dict(zip(["xlim", "ylim", "zlim"], scene.box.T)))
    ax.set_box_aspect(np.ptp(scene.box, axis=0))
    ax.set_axis_off()

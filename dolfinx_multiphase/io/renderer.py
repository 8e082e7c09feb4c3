# SPDX-License-Identifier: MIT
"""A script that renders triangles with PyVista: ``python renderer.py scene.npz image.npy``.

Where OpenGL is missing or broken, VTK ends the whole process rather than raise. So it runs in a
process of its own, which imports nothing from this package.
"""

import sys

import numpy as np

#: The angle that the picture spans, in degrees. It is narrow, so that parallel edges look parallel.
VIEW_ANGLE = 16.0

#: Each light's direction, to the right of, above and towards the viewer, and its strength.
LIGHTS = [((-0.5, 0.8, 0.9), 0.72), ((0.9, -0.1, 0.5), 0.28), ((0.0, -0.2, 1.0), 0.16)]


def render(scene: dict[str, np.ndarray]) -> np.ndarray:
    """Return the RGBA pixels of a scene, which :func:`lit_image` describes."""
    import pyvista

    corners, lines, (right, up, towards) = scene["corners"], scene["lines"], scene["axes"]
    plotter = pyvista.Plotter(
        off_screen=True, window_size=[int(scene["pixels"])] * 2, lighting=None
    )
    plotter.set_background("white")
    plotter.disable_anti_aliasing()
    triangles = np.arange(corners.size // 3).reshape(-1, 3)
    surface = pyvista.PolyData.from_regular_faces(corners.reshape(-1, 3), triangles)
    surface.point_data.active_normals = scene["normals"].reshape(-1, 3)
    surface.point_data["paint"] = np.rint(255 * scene["colours"]).astype(np.uint8).reshape(-1, 3)
    finish = {"ambient": 0.38, "diffuse": 0.85, "specular": 0.3, "specular_power": 25}
    actor = plotter.add_mesh(surface, scalars="paint", rgb=True, **finish)
    actor.prop.interpolation = "phong"
    if len(lines):
        edges = pyvista.line_segments_from_points(lines.reshape(-1, 3))
        plotter.add_mesh(edges, color="#808080", line_width=2, lighting=False)
    for direction, strength in LIGHTS:
        plotter.add_light(pyvista.Light(direction, light_type="camera light", intensity=strength))
    # The scene fills the unit ball. Step back until it just fits the picture.
    points = np.concatenate([corners.reshape(-1, 3), lines.reshape(-1, 3)])
    widths = np.maximum(abs(points @ right), abs(points @ up))
    distance = np.max(points @ towards + 1.02 * widths / np.tan(np.radians(VIEW_ANGLE / 2)))
    plotter.camera_position = [distance * towards, (0, 0, 0), up]
    plotter.camera.view_angle = VIEW_ANGLE
    plotter.renderer.reset_camera_clipping_range()
    return np.array(plotter.screenshot(return_img=True, transparent_background=True))


if __name__ == "__main__":
    np.save(sys.argv[2], render(dict(np.load(sys.argv[1]))))

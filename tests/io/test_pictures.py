# SPDX-License-Identifier: MIT
"""Pictures of fields, lit 3D views and their fallback, and the displays of a run."""

import io
import sys

import numpy as np
import pytest
from helpers import WORLD, regions, unit_mesh
from test_output import function

import dolfinx_multiphase as dm
import ufl
from dolfinx_multiphase.io import plot_field, shading
from dolfinx_multiphase.io.skins import PLACE, TIP, skin
from dolfinx_multiphase.optimise.history import show

pytest.importorskip("matplotlib")


def drawn(figure):
    """The places and values of a 2D field's picture."""
    shaded = figure.axes[0].collections[-1]
    corners = np.concatenate([path.vertices[:3] for path in shaded.get_paths()])
    return corners, np.asarray(shaded.get_array())


def test_a_field_is_drawn_where_the_displacement_takes_it(folder):
    mesh = unit_mesh(2, 5)
    (low,) = regions(mesh, lambda x: x[1] - 0.5)
    u = function(mesh, ("P", 1, (2,)), lambda x: [3e-3 * x[0], 0 * x[0]])
    phases, options = {"low": low, "high": ~low}, {"displacement": u, "mirror": {"x": 0}}
    figure = plot_field(phases, {"low": u}, folder / "u.pdf", magnify=100, **options)
    assert (figure is None) == (WORLD.rank > 0)
    if figure is not None:
        x, values = drawn(figure)
        assert [*x.min(axis=0), *x.max(axis=0)] == pytest.approx([-1.3, 0, 1.3, 0.5])
        assert values == pytest.approx(3e-3 * abs(x[:, 0]) / 1.3)
    # The von Mises invariant of a uniaxial tensor is its one entry.
    figure = plot_field(phases, ufl.grad(u), **options)
    if figure is not None:
        assert drawn(figure)[1] == pytest.approx(3e-3)
        assert figure.axes[0].get_title() == "displacement × 20"
    grid = dm.to_pyvista(low, {"strain": ufl.grad(u)})
    assert grid.n_cells == 0 or grid.cell_data["strain"][:, 0] == pytest.approx(3e-3)

    broken = function(mesh, ("P", 1), lambda x: np.where(x[0] > 0.9, np.nan, 0))
    for field, options, cause in [
        ({"steel": u}, {}, "the phases are"),
        ("u", {}, "not a Function"),
        (u, {"displacement": broken}, "vector in 2D"),
        (u, {"magnify": 2}, "needs a displacement"),
        (broken, {}, "NaN"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            plot_field(phases, field, **options)


def test_a_lone_peak_is_named_and_left_off_the_colour_bar():
    mesh = unit_mesh(2, 16)
    (low,) = regions(mesh, lambda x: x[1] - 0.9)
    u = function(mesh, ("P", 1), lambda x: x[0] + 50 * (x[0] + x[1] < 0.01))
    if (figure := plot_field({"low": low}, u, label="u")) is not None:
        (bar,) = figure.axes[0].child_axes
        assert bar.get_ylim() == pytest.approx((0, 1)) and bar.get_ylabel() == "u (peak 50)"


def test_smooth_normals_are_those_of_the_true_shape():
    (ball,) = regions(unit_mesh(3, 8), dm.ball((0.5, 0.5, 0), 0.37))
    for region, sign in [(ball, 1), (~ball, -1)]:
        if (rows := skin(region, [])) is not None:
            rows = rows[(rows[..., TIP] != rows[..., PLACE]).any(axis=(1, 2))].reshape(-1, 11)
            radial = (rows[:, PLACE] - [0.5, 0.5, 0])[rows[:, 2] > 0.125]
            normals = (rows[:, TIP] - rows[:, PLACE])[rows[:, 2] > 0.125]
            cosines = sign * (radial * normals).sum(axis=1) / np.linalg.norm(radial, axis=1)
            # The facets themselves are off by up to 20°.
            assert len(cosines) > 100 and cosines.min() > np.cos(np.radians(4))


def test_a_3d_field_is_lit_and_seen_from_the_given_side():
    mesh = unit_mesh(3, 3)
    (block,) = regions(mesh, lambda x: x[2] - 0.5)
    u = function(mesh, ("P", 1), lambda x: x[1])
    figure = plot_field({"block": block}, u, cmap="bwr", view=(0, 0))
    if WORLD.bcast(figure is not None and not figure.axes[0].images):
        pytest.skip("PyVista cannot render here")
    if figure is not None:
        pixels = np.asarray(figure.axes[0].images[0].get_array(), int)
        height, width, _ = pixels.shape
        left, right = pixels[3 * height // 4, [width // 10, -width // 10]]
        assert left[2] > left[0] + 100 and right[0] > right[2] + 100
        assert pixels[height // 4, width // 2, 3] == 0


def test_a_renderer_that_crashes_leaves_a_flat_picture(folder, monkeypatch, caplog):
    pytest.importorskip("pyvista")
    if WORLD.rank == 0:
        (folder / "renderer.py").write_text("import os; os._exit(139)")
    monkeypatch.setattr(shading, "__file__", str(folder / "shading.py"))
    (ball,) = regions(unit_mesh(3, 3), dm.ball((0.5, 0.5, 0.5), 0.4))
    figure = dm.plot_design({"ball": ball}, folder / "ball.png", view=(10, 20))
    if figure is not None:
        assert (figure.axes[0].elev, figure.axes[0].azim) == (10, 20) and "OpenGL" in caplog.text
    with pytest.raises(TypeError, match="elevation"):
        dm.plot_design({"ball": ball}, view="top")


def steps(count):
    reported = {"volume_1": 0.3, "volume_2": 0.1, "cells": 123456}
    return [dm.Step(i, 1 / (1 + i), [-1e-3], reported, 0.5, 1, 0.25) for i in range(count)]


def test_a_result_draws_its_fields_and_shows_itself():
    design = dm.Design(unit_mesh(2, 3), ["rod"], start={"rod": lambda x: x[1] - 0.5})
    design.fields["rod"] = {"temperature": function(design.mesh, ("P", 1), lambda x: x[1])}
    result = dm.Result("stalled", "J < 1.", 1.0, [], design, None, steps(3))
    if (figure := result.plot(field="temperature")) is not None:
        assert drawn(figure)[1].max() == pytest.approx(0.5)
    with pytest.raises(ValueError, match=r"only \['temperature'\]"):
        result.plot(field="stress")
    page = result._repr_html_()
    assert "J &lt; 1." in page and page.count("<img") == (2 if WORLD.size == 1 else 0)


@pytest.mark.parametrize("terminal", [False, True])
def test_a_log_gets_every_column_and_a_terminal_those_that_fit(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setenv("COLUMNS", "80")
    for step in steps(45):
        show(step, step.iteration == 0)
    lines = stream.getvalue().splitlines()
    assert len(lines) == 45 + (3 if terminal else 1) and len(set(map(len, lines))) == 1
    assert (len(lines[0]) <= 80) == terminal == ("123456" not in lines[1])
    assert {"objective", "volume_2", "constraint_1", "seconds"} <= set(lines[0].split())


def test_a_notebook_keeps_one_short_table(monkeypatch):
    display = pytest.importorskip("IPython.display")
    outputs = []

    class Output:
        def __init__(self, data, **options):
            outputs.append(self)
            self.update(data)

        def update(self, data, **options):
            self.lines = data["text/plain"].splitlines()

    monkeypatch.setattr(display, "display", Output)
    monkeypatch.setattr(
        sys, "stdout", type("OutStream", (), {"__module__": "ipykernel.iostream"})()
    )
    for step in steps(45):
        show(step, step.iteration in (0, 40))
    first, second = ([line.split()[0] for line in output.lines] for output in outputs)
    assert first == ["iteration", "0", "...", *map(str, range(28, 40))]
    assert second == ["iteration", "40", "41", "42", "43", "44"]

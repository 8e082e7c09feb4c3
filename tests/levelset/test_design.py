# SPDX-License-Identifier: MIT
"""Designs: their phases, kept parts, tags, refinement and thickness."""

import numpy as np
import pytest
from helpers import WORLD, shuffled_mesh, size, unit_mesh

import dolfinx_multiphase as dm
import ufl
from dolfinx import mesh
from dolfinx_multiphase.io.meshed import load_with_mesh, save_with_mesh
from dolfinx_multiphase.levelset.refinement import count_cells, imbalance, mesh_for, outgrown
from dolfinx_multiphase.levelset.surfaces import sample_surfaces, thinnest
from dolfinx_multiphase.study.folder import restored

both_dimensions = pytest.mark.parametrize("dim", [2, 3])


def shares(design):
    return [design.fraction(name).value() for name in [*design, "void"]]


@both_dimensions
def test_every_pair_of_phases_can_meet_and_they_tile_the_domain(dim):
    up, right = np.eye(dim)[1], np.eye(dim)[0]
    start = {"a": dm.half_space(0.7 * up, up), "b": dm.half_space(0.3 * right, right)}
    design = dm.Design(unit_mesh(dim, 8), ["a", "b"], start=start)
    assert sum(shares(design)) == pytest.approx(1, abs=1e-12)
    assert shares(design) == pytest.approx([0.49, 0.3, 0.21], abs=0.01)
    pairs = [("a", "b"), ("a", "void"), ("b", "void")]
    lengths = [size(dm.dGamma(dm.interface(design[i], design[j]))) for i, j in pairs]
    assert lengths == pytest.approx([0.7, 0.7, 0.3], abs=0.06)


@both_dimensions
@pytest.mark.parametrize("layout", [None, lambda D1, D2: {"a": D1 - D2, "b": D1 & D2}])
def test_kept_boxes_have_sharp_corners_whatever_the_level_sets(dim, layout):
    keep = {"b": dm.box([0.11] * dim, [0.42] * dim), "void": dm.box([0.63] * dim, [1] * dim)}
    design = dm.Design(unit_mesh(dim, 5), ["a", "b"], keep=keep, layout=layout)
    for seed in range(2):
        assert size(dm.dx(design["b"] & design.kept["b"])) == pytest.approx(0.31**dim, rel=1e-12)
        assert size(dm.dx(design.kept["void"] - design.material)) == pytest.approx(0.37**dim)
        assert sum(shares(design)) == pytest.approx(1, abs=1e-12)
        design._values = np.random.default_rng(seed).normal(size=design._values.shape)


def test_without_void_the_phases_fill_all_but_a_kept_void():
    hole = {"void": dm.box([0.1, 0.1], [0.6, 0.3])}
    assert shares(dm.Design(unit_mesh(2, 6), ["a", "b"], void=False)) == pytest.approx([1, 0, 0])
    design = dm.Design(unit_mesh(2, 6), ["a", "b"], void=False, keep=hole)
    assert shares(design) == pytest.approx([0.9, 0, 0.1])


@both_dimensions
def test_tags_and_a_rib_of_one_cell_come_through_refinement(dim):
    grid = unit_mesh(dim, 4)
    rib = mesh.locate_entities(grid, dim, lambda x: abs(x[0] - 0.375) < 0.13)
    patch = mesh.locate_entities_boundary(grid, dim - 1, lambda x: (x[1] < 0.01) & (x[0] < 0.51))
    tags = {
        "cell_tags": mesh.meshtags(grid, dim, rib, 7),
        "facet_tags": mesh.meshtags(grid, dim - 1, patch, 3),
    }
    start = {"void": lambda x: -1 + 0 * x[0]}
    coarse = dm.Design(grid, ["a"], keep={"a": 7}, start=start, **tags)
    fine = coarse.on(mesh_for(coarse, 0.25 * np.sqrt(dim), 1, 0)[0])
    assert count_cells(fine.mesh) > 2 * count_cells(grid)
    for design in (coarse, fine):
        assert design.fraction("a").value() == pytest.approx(0.25, abs=1e-5)
        assert size(
            ufl.Measure("dx", design.mesh, subdomain_data=design.cell_tags)(7)
        ) == pytest.approx(0.25)
        ds = ufl.Measure("ds", design.mesh, subdomain_data=design.facet_tags)
        assert size(ds(3)) == pytest.approx(0.5)


@both_dimensions
def test_a_refined_and_a_saved_design_have_the_same_shape(dim, folder):
    design = dm.Design(unit_mesh(dim, 5), ["a"], start={"a": dm.ball([0.4] * dim, 0.33)})
    fine = design.on(mesh_for(design, 0.2 * np.sqrt(dim), 1, 0)[0])
    save_with_mesh(folder / "design.dmc", fine._V, fine._values, {"stage": 2})
    saved = load_with_mesh(folder / "design.dmc", WORLD)
    loaded, loaded._values = restored(design, saved, 1)
    assert saved.state == {"stage": 2} and count_cells(loaded.mesh) == count_cells(fine.mesh)
    assert shares(fine) == pytest.approx(shares(design), rel=1e-12)
    assert shares(loaded) == pytest.approx(shares(design), rel=1e-12)

    with pytest.raises(ValueError, match="minimise"):
        dm.load_checkpoint(folder / "design.dmc", fine.level_sets)
    if WORLD.rank == 0:
        data = bytearray((folder / "design.dmc").read_bytes())
        data[-8] ^= 1
        (folder / "design.dmc").write_bytes(data)
    WORLD.barrier()
    with pytest.raises(ValueError, match="corrupted"):
        load_with_mesh(folder / "design.dmc", WORLD)


@both_dimensions
@pytest.mark.parametrize("name", ["a", "void"])
def test_the_thinnest_member_or_gap_is_found(dim, name):
    normal = np.array([0.8, 0.6, 0])[:dim]
    sheet = {name: lambda x: abs(normal @ (x[:dim] - 0.5)) - 0.11}
    design = dm.Design(unit_mesh(dim, 12), ["a"], start=sheet)
    found, cells, place = thinnest(design)
    assert found == name and cells == pytest.approx(0.22 * 12 / np.sqrt(dim), rel=0.05)
    assert abs(normal @ (place - 0.5)) < 0.01


def test_groups_are_joined_across_ranks():
    vertices = dm.Design(unit_mesh(2, 12), ["a"])._vertices
    x, y, _ = vertices.x.T
    groups = vertices.groups((abs(x - 0.5) > 0.3) & (y < 0.4) | (y > 0.7))
    assert vertices.largest(groups) == 2


@pytest.mark.parametrize(
    "phases, settings, error, words",
    [
        ("steel", {}, TypeError, "list of names"),
        (["void"], {}, ValueError, "void"),
        (["a"], {"void": False}, ValueError, "nothing to design"),
        (["a"], {"keep": {"b": dm.ball([0, 0], 1)}}, ValueError, "the phases are"),
        (["a"], {"keep": {"a": 3}}, ValueError, "no cell_tags"),
        (["a"], {"start": {"a": 0.5}}, TypeError, "must be a shape"),
        (["a", "b"], {"layout": lambda D, E: {"a": D, "b": E}}, ValueError, "overlap"),
        (["a"], {"layout": lambda D: {"b": D}}, ValueError, "gives the phases"),
    ],
)
def test_bad_designs_are_refused(phases, settings, error, words):
    with pytest.raises(error, match=words):
        dm.Design(unit_mesh(2, 2), phases, **settings)


def test_the_imbalance_is_the_busiest_ranks_share_of_the_cells_in_use():
    design = dm.Design(unit_mesh(2, 12), ["a"], start={"a": dm.ball([0.2, 0.25], 0.17)})
    vertices = design._vertices
    inside = design.level_sets[0].x.array[vertices.owned_cells] < 0
    active = inside.any(axis=1)
    counts = np.array(WORLD.allgather([active.sum(), (active & ~inside.all(axis=1)).sum()]))
    assert imbalance(design) == pytest.approx(counts.max(axis=0) / counts.mean(axis=0))


def test_a_surface_that_leaves_the_fine_cells_calls_for_a_new_mesh():
    design, size = (
        dm.Design(unit_mesh(2, 16), ["a"], start={"a": lambda x: x[0] - 0.2}),
        2**0.5 / 16,
    )
    design = design.on(mesh_for(design, size, 1, 0)[0])
    assert not outgrown(design, sample_surfaces(design), size / 2)
    design.level_sets[0].interpolate(lambda x: x[0] - 0.8)
    assert outgrown(design, sample_surfaces(design), size / 2)


@pytest.mark.parametrize("budget", [1500, 4000])
def test_refinement_fills_its_budget(budget):
    def warped(x):
        return x + 0.2 * x * (1 - x) * np.sin(5 * x[:, ::-1] + 1)

    design = dm.Design(
        shuffled_mesh(3, 5, move=warped), ["a"], start={"a": dm.ball([0.4] * 3, 0.3)}
    )
    grid, level = mesh_for(design, 3**0.5 / 5, 3, 0, budget)
    assert budget / 2 < count_cells(grid) <= budget and level < 3


def test_a_kept_hole_between_the_vertices_is_refined_for():
    design = dm.Design(unit_mesh(2, 8), ["a"], keep={"void": dm.ball([0.3, 0.2], 0.02)})
    assert design.fraction("void").value() == 0
    lost = dm.check_design(lambda design: design.fraction("a"), design).unresolved
    assert "kept for 'void'" in lost and "lost between" in lost
    design = design.on(mesh_for(design, 2**0.5 / 8, 0, 0)[0])
    assert design.fraction("void").value() == pytest.approx(np.pi * 0.02**2, rel=0.1)
    assert dm.check_design(lambda design: design.fraction("a"), design).passed


def test_the_outline_of_tagged_cells_is_no_thin_member():
    grid = unit_mesh(3, 4)
    boss = mesh.locate_entities(grid, 3, lambda x: x[:2].max(axis=0) < 0.76)
    start = {"void": lambda x: -1 + 0 * x[0]}
    design = dm.Design(grid, ["a"], keep={"a": mesh.meshtags(grid, 3, boss, 1)}, start=start)
    assert thinnest(design)[1] == pytest.approx(3 / np.sqrt(3), rel=0.35)


def test_a_mesh_is_graded_towards_its_reentrant_corner_only():
    square = unit_mesh(2, 4)
    cells = mesh.locate_entities(square, 2, lambda x: x[:2].min(axis=0) < 0.51)
    L, size = mesh.create_submesh(square, 2, cells)[0], 2**0.5 / 4
    vertices = (design := dm.Design(L, ["a"])).on(mesh_for(design, size, 0, 0)[0])._vertices
    distances = np.linalg.norm(vertices.x[:, :2] - 0.5, axis=1)
    assert vertices.largest(vertices.sizes[distances < 0.05]) < 0.3 * size
    assert vertices.largest(vertices.sizes) > 0.45 * size

# SPDX-License-Identifier: MIT
"""Fitted meshes have the cut regions' geometry and tags, and cells that are fit to solve on."""

import itertools
import math
import sys

import numpy as np
import pytest
from helpers import WORLD, both_dimensions, regions, shuffled_mesh, total, unit_mesh

import dolfinx
import dolfinx_multiphase as dm
from dolfinx.io.gmsh import read_from_msh
from dolfinx_multiphase.io import fitted_mesh

pytest.importorskip("mmgpy")


def corners_of(mesh, dim, entities):
    """The vertices of those of the entities that this rank owns."""
    owned = entities[entities < mesh.topology.index_map(dim).size_local]
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    nodes = dolfinx.mesh.entities_to_geometry(mesh, dim, owned)
    return mesh.geometry.x[nodes.reshape(-1, dim + 1)]


def measures(corners):
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(abs(np.linalg.det(edges @ edges.mT))) / math.factorial(edges.shape[1])


def tagged(mesh, tags, value):
    return total(measures(corners_of(mesh, tags.dim, tags.find(value))))


def cut_size(domain):
    return total(dm.quadrature(domain, 1).weights)


def outer_size(mesh):
    dim = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dim, dim + 1)
    return total(
        measures(corners_of(mesh, dim, dolfinx.mesh.exterior_facet_indices(mesh.topology)))
    )


def assert_fits(fitted, phases):
    dim = fitted.mesh.topology.dim
    for number, region in enumerate(phases.values(), 1):
        volume = tagged(fitted.mesh, fitted.cell_tags, number)
        assert volume == pytest.approx(cut_size(region), rel=0.005, abs=0)
    corners = corners_of(fitted.mesh, dim, fitted.cell_tags.indices)
    assert total(len(corners)) == fitted.mesh.topology.index_map(dim).size_global
    pairs = itertools.combinations(corners.swapaxes(0, 1), 2)
    longest = np.max([np.linalg.norm(a - b, axis=1) for a, b in pairs], axis=0)
    regular = {2: 3**0.5 / 4, 3: 2**0.5 / 12}[dim] * longest**dim
    least = min(WORLD.allgather((measures(corners) / regular).min(initial=1)))
    assert least > 1 / 50 and fitted.quality == pytest.approx(least)


def facets_where(mesh, *conditions):
    dim = mesh.topology.dim - 1
    found = [dolfinx.mesh.locate_entities(mesh, dim, where) for where in conditions]
    values = np.repeat(10 + np.arange(len(found), dtype=np.int32), list(map(len, found)))
    order = np.argsort(indices := np.concatenate(found))
    return dolfinx.mesh.meshtags(mesh, dim, indices[order], values[order])


@both_dimensions
def test_three_phases_that_meet_tile_the_domain(dim):
    design = dm.Design(shuffled_mesh(dim, {2: 12, 3: 5}[dim]), ["a", "b", "c"], void=False)
    for k, phi in enumerate(design.level_sets):
        phi.interpolate(lambda x, k=k: np.sin(4 * x[k] + k) + np.cos(3 * x[k - 1] - 2 * x[0] * k))
    fitted = fitted_mesh(design.regions)
    assert_fits(fitted, design.regions)
    # A hanging node or a lost crumb would show as more boundary.
    assert outer_size(fitted.mesh) == pytest.approx(2 * dim, rel=1e-10)


@both_dimensions
@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_tags_keep_their_places_at_any_scale_and_in_both_formats(dim, scale, folder):
    mesh = unit_mesh(dim, 4)
    tags = facets_where(
        mesh,
        lambda x: x[0] < 1e-9,
        lambda x: (x[0] > 0.999) & (x[1] > 0.249) & (x[1] < 0.501) & (x[2] < 0.501),
        lambda x: abs(x[0] - 0.5) < 1e-9,
    )
    below, left = regions(mesh, lambda x: x[1] - 0.6 - 0.1 * x[0], lambda x: x[0] - 0.3)
    mesh.geometry.x[:] *= scale
    phases = {"left": below & left, "right é": below - left}
    fitted = fitted_mesh(phases, 0.2 * scale, facet_tags=tags)
    assert_fits(fitted, phases)
    assert fitted.physical_groups == {"left": (dim, 1), "right é": (dim, 2)}
    clamp = corners_of(fitted.mesh, dim - 1, fitted.facet_tags.find(10))
    assert abs(clamp[..., 0]).max(initial=0) < 1e-14 * scale

    copies = [(fitted.mesh, fitted.cell_tags, fitted.facet_tags)]
    fitted.write(folder / "new" / "part.xdmf")
    with dolfinx.io.XDMFFile(WORLD, folder / "new" / "part.xdmf", "r") as file:
        copy = file.read_mesh()
        copy.topology.create_entities(dim - 1)
        copies.append((copy, *(file.read_meshtags(copy, n) for n in ("cell_tags", "facet_tags"))))
    fitted.write(folder / "part.msh")
    read = read_from_msh(folder / "part.msh", WORLD, gdim=dim)
    assert fitted.physical_groups.items() <= read.physical_groups.items()
    for copy, cells, facets in [*copies, read[:3]]:
        areas = [tagged(copy, facets, tag) / scale ** (dim - 1) for tag in (10, 11, 12)]
        assert areas == pytest.approx([0.6, 0.5**dim, 0.65], rel=1e-6)
        assert tagged(copy, cells, 1) / scale**dim == pytest.approx(0.3 * 0.615, rel=1e-6)


@pytest.mark.parametrize("dim, size", [(2, 0.02), (2, 0.3), (3, None)])
def test_a_thin_member_keeps_its_volume_at_any_size(dim, size):
    mesh = unit_mesh(dim, 8)
    rod = dm.cylinder((0, 0.4, 0.45), (1, 0.2, 0.1), 0.16) if dim == 3 else dm.ball((0.5, 0.4), 0.2)
    pad = dm.box([0.87, 0.35, 0.3][:dim], [1, 0.7, 0.8][:dim])
    design = dm.Design(mesh, ["steel"], start={"steel": rod}, keep={"steel": pad})
    fitted = fitted_mesh(design, size)
    assert_fits(fitted, design.regions)
    assert total(len(fitted.facet_tags.indices)) == 0
    if size == 0.02:
        corners = corners_of(fitted.mesh, 2, fitted.cell_tags.indices)
        lengths = np.concatenate(WORLD.allgather(measures(corners[:, :2])))
        assert np.median(lengths) == pytest.approx(size, rel=0.25) and lengths.max() < 2 * size


def test_features_within_one_cell_and_along_facets():
    mesh = unit_mesh(2, 2)
    a, b, c = regions(mesh, lambda x: x[0] - 0.4, lambda x: 0.3 - x[0], lambda x: 0.5 - x[0])
    phases = {"strip": a & b, "absent": a - a, "half": c}
    assert_fits(fitted_mesh(phases), phases)
    mesh = unit_mesh(2, 5)
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: abs(x[1] - 0.5) < 0.11)
    rib = dm.Design(mesh, ["rib"], keep={"rib": dolfinx.mesh.meshtags(mesh, 2, cells, 1)})
    assert outer_size(fitted_mesh({"rib": rib.kept["rib"]}).mesh) == pytest.approx(2.4)


@pytest.mark.parametrize(
    "thickness, warning", [(2e-3, ""), (4e-4, "slivers"), (1e-4, "not meshed")]
)
def test_a_film_gets_finer_cells_or_else_a_warning(thickness, warning, caplog):
    a, b = regions(unit_mesh(2, 4), lambda x: x[0] - 0.4 - thickness, lambda x: x[0] - 0.4)
    fitted = fitted_mesh({"film": a - b, "base": b})
    log = WORLD.bcast(caplog.text)
    assert warning in log and bool(log) == bool(warning)
    assert (fitted.quality < 1 / 50) == (warning == "slivers")
    if warning != "not meshed":
        assert tagged(fitted.mesh, fitted.cell_tags, 1) == pytest.approx(thickness, rel=0.005)


def test_bad_input_is_refused_on_every_rank(folder, monkeypatch):
    mesh = unit_mesh(2, 3)
    a, b = regions(mesh, lambda x: x[0] - 0.4, lambda x: x[1] - 0.4)
    foreign = facets_where(unit_mesh(2, 3), lambda x: x[0] < 0.1)
    for phases, options, cause in [
        (a, {}, "map names"),
        ({"a": a, "b": b}, {}, "'a' and 'b' overlap"),
        ({"a": a - a}, {}, "nothing to mesh"),
        ({"a": a}, {"size": 0}, "positive"),
        ({"a": a}, {"size": "fine"}, "a length"),
        ({"a": a}, {"size": 1e-5}, "units"),
        ({"a": a}, {"facet_tags": foreign}, "another mesh"),
        ({"a": a}, {"facet_tags": 1}, "MeshTags"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            fitted_mesh(phases, **options)
    fitted = fitted_mesh({"a": a})
    with pytest.raises(ValueError, match=r"\.xdmf or \.msh"):
        fitted.write(folder / "a.vtk")
    fitted.write(folder / "a.msh")
    with pytest.raises(OSError):
        fitted.write(folder / "a.msh" / "b.xdmf")
    monkeypatch.setitem(sys.modules, "mmgpy", None)
    with pytest.raises(ImportError, match="'fitted' extra"):
        fitted_mesh({"a": a})

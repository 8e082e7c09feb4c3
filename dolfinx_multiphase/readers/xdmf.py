# SPDX-License-Identifier: MIT
"""XDMF files as DOLFINx and meshio write them. DOLFINx reads the data, on all ranks."""

from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

from dolfinx.io import XDMFFile
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx_multiphase.parallel import collective

#: The dimension of each kind of simplex, by the first word of its ``TopologyType``.
_DIMENSIONS = {"polyvertex": 0, "polyline": 1, "edge": 1, "triangle": 2, "tetrahedron": 3}

#: The names that DOLFINx's Gmsh reader and meshio give to physical groups.
_USUAL = {"cell_tags", "facet_tags", "gmsh:physical"}


def read_xdmf(path: Path, comm: MPI.Comm) -> MeshData:
    """Read the first mesh in a file, with the tags of its cells and facets. Collective."""
    with collective(comm):
        grids, groups = _contents(path)
        dim = _dimension(grids[0], path)
        chosen = [_tags(grids, d, path) for d in (dim, dim - 1)]
        in_hdf5 = _has_hdf5(grids, path)
    encoding = XDMFFile.Encoding.HDF5 if in_hdf5 else XDMFFile.Encoding.ASCII
    try:
        with XDMFFile(comm, path, "r", encoding) as file:
            mesh = file.read_mesh(name=grids[0].get("Name"))
            mesh.topology.create_entities(dim - 1)
            mesh.topology.create_connectivity(dim - 1, dim)
            cell_tags, facet_tags = (names and file.read_meshtags(mesh, *names) for names in chosen)
    except RuntimeError as error:
        raise ValueError(f"{path} or its HDF5 file is damaged ({error}). Write it again.") from None
    return MeshData(mesh, cell_tags, facet_tags, None, None, groups)


def _contents(path: Path) -> tuple[list[ElementTree.Element], dict[str, PhysicalGroup]]:
    """Return the grids of a file's meshes and tags, and any names that a fitted mesh stored."""
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is truncated, or is not XDMF ({error}).") from None
    if not (grids := root.findall("Domain/Grid[@Name][Topology]")):
        raise ValueError(f"{path} holds no named mesh. Write it with XDMFFile.write_mesh.")
    groups = {}
    for entry in root.findall("Domain/Information[@Name='physical_groups']/Information"):
        number, dim = map(int, entry.attrib["Value"].split())
        groups[entry.attrib["Name"]] = PhysicalGroup(dim, number)
    return grids, groups


def _dimension(grid: ElementTree.Element, path: Path) -> int:
    kind = grid.findall("Topology")[0].get("TopologyType", "unknown")
    if (dim := _DIMENSIONS.get(kind.lower().split("_")[0])) is None:
        raise ValueError(
            f"{path} has {kind.lower()} cells, but only triangles and tetrahedra can be cut. "
            "Write a mesh of one of those alone."
        )
    return dim


def _tags(grids: list[ElementTree.Element], dim: int, path: Path) -> tuple[str, str] | None:
    """Return the names of the grid and the attribute that tag the entities of a dimension."""
    found = [
        (grid.attrib["Name"], attribute.attrib["Name"])
        for grid in grids
        for attribute in grid.findall("Attribute[@Name][@Center='Cell']")
        if _dimension(grid, path) == dim
        and attribute.get("AttributeType", "Scalar") == "Scalar"
        and attribute.find("DataItem[@DataType='Float']") is None
    ]
    usual = [names for names in found if names[1] in _USUAL]
    if len(found := usual or found) > 1:
        raise ValueError(
            f"{path} has several sets of tags of dimension {dim}: {[name for _, name in found]}. "
            "Read the mesh and the ones you want with XDMFFile, and pass cell_tags and facet_tags."
        )
    return found[0] if found else None


def _has_hdf5(grids: list[ElementTree.Element], path: Path) -> bool:
    """Tell whether the data are in HDF5, and if so make sure that DOLFINx will find them."""
    items = [item for grid in grids for item in grid.findall(".//DataItem[@Format='HDF']")]
    expected = path.with_suffix(".h5")
    if items and not expected.is_file():
        raise FileNotFoundError(
            f"The data of {path} should be in {expected}, which is missing. Copy both files, and "
            "give them the same name."
        )
    return bool(items)

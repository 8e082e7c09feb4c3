# SPDX-License-Identifier: MIT
"""XDMF files as DOLFINx and meshio write them."""

import mmap
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np

from dolfinx.io import XDMFFile
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx_multiphase.parallel import collective
from dolfinx_multiphase.readers.files import existing, optional
from dolfinx_multiphase.readers.serial import Arrays, read_on_one_rank

#: The dimension of each kind of simplex, by the first word of its ``TopologyType``.
_DIMENSIONS = {"polyvertex": 0, "polyline": 1, "edge": 1, "triangle": 2, "tetrahedron": 3}

#: The names that DOLFINx's Gmsh reader and meshio give to physical groups.
_USUAL = {"cell_tags", "facet_tags", "gmsh:physical"}


def read_xdmf(path: Path, comm: MPI.Comm) -> MeshData:
    """Read the first mesh in a file, with the tags of its cells and facets. Collective."""
    with collective(comm):
        grids, groups = _contents(path)
        dim = _dimension(grids[0], path)
        if dim < 2:
            raise ValueError(f"{path} holds only lines or points. Give the file of the cells.")
        chosen = [_tags(grids, d, path) for d in (dim, dim - 1)]
        in_hdf5 = _has_hdf5(grids, path)
        compressed = in_hdf5 and comm.rank == 0 and _is_compressed(path.with_suffix(".h5"))
    if comm.bcast(compressed):
        return read_on_one_rank(lambda: _by_h5py(path, grids, chosen, groups), path, comm)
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


def _is_compressed(path: Path) -> bool:
    """Whether an HDF5 file names the gzip filter, which meshio uses and DOLFINx's wheels lack."""
    with (
        existing(path).open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data,
    ):
        return data.find(b"deflate\0") >= 0


def _by_h5py(
    path: Path,
    grids: list[ElementTree.Element],
    chosen: list[tuple[str, str] | None],
    groups: dict[str, PhysicalGroup],
) -> Arrays:
    """Read the first grid, and the chosen tags of its cells and facets, without DOLFINx."""
    h5py = optional("h5py", "Reading a compressed XDMF file", "Run `pip install h5py`.")
    dim, tagged = _dimension(grids[0], path), {}

    def array(grid: ElementTree.Element, kind: str, name: str | None = None) -> np.ndarray:
        element = next(e for e in grid.findall(kind) if name in (None, e.get("Name")))
        return file[element.findtext("DataItem", "").rpartition(":")[2].strip()][()]

    try:
        with h5py.File(path.with_suffix(".h5"), "r") as file:
            x, cells = array(grids[0], "Geometry"), array(grids[0], "Topology")
            for d, names in zip((dim, dim - 1), chosen):
                if names:
                    grid = next(grid for grid in grids if grid.get("Name") == names[0])
                    values = array(grid, "Attribute", names[1]).ravel()
                    tagged[d] = array(grid, "Topology")[:, : d + 1], values
    except (OSError, KeyError) as error:
        raise ValueError(f"The HDF5 file of {path} is damaged ({error}). Write it again.") from None
    x = np.pad(x.astype(float), [(0, 0), (0, 3 - x.shape[1])])
    return Arrays(x, cells[:, : dim + 1], tagged, groups, cells.shape[1] > dim + 1)

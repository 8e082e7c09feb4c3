# SPDX-License-Identifier: MIT
"""Sharing out a tagged mesh that rank 0 alone has read."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx_multiphase.parallel import collective
from dolfinx_multiphase.readers.building import build_mesh, build_tags, warn_of_straightening

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Arrays:
    """The contents of a mesh file.

    Attributes:
        x: The nodes, shape (n, 3). Some may be in no cell.
        cells: The corners of each cell, as rows of ``x``.
        tagged: By dimension, the corners of each tagged cell or facet, and its tag.
        names: The named tags.
        curved: Whether the cells had more nodes than their corners.
    """

    x: np.ndarray
    cells: np.ndarray
    tagged: dict[int, tuple[np.ndarray, np.ndarray]]
    names: dict[str, PhysicalGroup]
    curved: bool


def read_on_one_rank(read: Callable[[], Arrays], path: Path, comm: MPI.Comm) -> MeshData:
    """Call ``read`` on rank 0, and make a distributed mesh of its result. Collective."""
    empty = None
    with collective(comm):
        if comm.rank == 0:
            arrays = _compacted(read(), path)
            tagged = {dim: (rows[:0], values[:0]) for dim, (rows, values) in arrays.tagged.items()}
            empty = replace(arrays, x=arrays.x[:0], cells=arrays.cells[:0], tagged=tagged)
    shared = comm.bcast(empty)
    arrays = arrays if comm.rank == 0 else shared
    if arrays.curved:
        warn_of_straightening(comm)
    mesh, tags = build_mesh(comm, arrays.cells, arrays.x), {}
    for dim, (rows, values) in arrays.tagged.items():
        name = "cell_tags" if dim == mesh.topology.dim else "facet_tags"
        tags[name] = build_tags(mesh, rows, values, name)
        found = np.count_nonzero(tags[name].indices < mesh.topology.index_map(dim).size_local)
        if comm.allreduce(len(rows) - found):
            raise _stray_facets(path)
    return MeshData(mesh, tags.get("cell_tags"), tags.get("facet_tags"), None, None, arrays.names)


def _stray_facets(path: Path) -> ValueError:
    return ValueError(
        f"Some tagged facets in {path} are no side of any cell. In Gmsh, give every volume, or in "
        "2D every surface, a physical group, and join the shapes with fragment."
    )


def _compacted(arrays: Arrays, path: Path) -> Arrays:
    """Drop the nodes that are no cell's corner: DOLFINx needs the rest numbered without gaps."""
    used, cells = np.unique(arrays.cells, return_inverse=True)
    x = arrays.x[used]
    if not np.isfinite(x).all():
        raise ValueError(f"{path} has coordinates that are not finite. Export it again.")
    if not all(np.isin(rows, used).all() for rows, _ in arrays.tagged.values()):
        raise _stray_facets(path)
    if repeated := len(x) - len(np.unique(x, axis=0)):
        logger.warning(
            f"{repeated} nodes of {path} coincide with others, so the cells there are not joined. "
            "Unless that is a crack, join the shapes with Gmsh's fragment."
        )
    tagged = {d: (np.searchsorted(used, rows), tags) for d, (rows, tags) in arrays.tagged.items()}
    return replace(arrays, x=x, cells=cells.reshape(arrays.cells.shape), tagged=tagged)

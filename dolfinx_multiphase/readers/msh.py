# SPDX-License-Identifier: MIT
"""Gmsh's ``.msh`` files, parsed by Gmsh itself on rank 0.

DOLFINx's reader needs every cell in exactly one physical group and nodes numbered without gaps,
and an error on its reading rank leaves the others waiting. So the arrays are taken from Gmsh here.
"""

import logging
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx_multiphase.readers.files import as_utf8, optional
from dolfinx_multiphase.readers.serial import Arrays, read_on_one_rank

logger = logging.getLogger(__name__)

_HEADER = re.compile(rb"^\s*\$MeshFormat\s+(\d\S*)\s+([01])\s", re.IGNORECASE | re.MULTILINE)
_SECTIONS = "MeshFormat PhysicalNames Entities PartitionedEntities Nodes Elements Periodic"
_SPELLING = {
    word.lower().encode(): word.encode()
    for section in _SECTIONS.split()
    for word in (f"${section}", f"$End{section}")
}


def read_msh(path: Path, comm: MPI.Comm) -> MeshData:
    """Read a mesh with the physical groups of its cells and facets. Collective."""

    def read() -> Arrays:
        with _opened(path) as model:
            return _contents(model, path)

    return read_on_one_rank(read, path, comm)


def _standard_copy(path: Path, copy: Path) -> None:
    """Write a file again as Gmsh expects it, after making sure that it is a whole mesh.

    Gmsh runs any file that it does not recognise as a script, and also a ``.opt`` file beside it.
    """
    data = path.read_bytes()
    header = _HEADER.match(data)
    if header and header[2] == b"1":
        shutil.copyfile(path, copy)
    else:
        data = as_utf8(data)
        if not (header := _HEADER.search(data)):
            raise ValueError(
                f"{path} has no $MeshFormat section, so it is not a Gmsh mesh. Export it in "
                "Gmsh's format 2.2 or 4.1."
            )
        data = re.sub(rb"[ \t]*\n\s*", b"\n", data[header.start() :].lstrip() + b"\n")
        data = re.sub(
            rb"\$\w+\n", lambda m: _SPELLING.get(m[0][:-1].lower(), m[0][:-1]) + b"\n", data
        )
        copy.write_bytes(data)
    if b"$EndElements" not in data:
        raise ValueError(f"{path} is truncated: it has no $EndElements. Copy or export it again.")


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Yield a file as a Gmsh model, and leave any Gmsh session of the user's as it was."""
    remedy = "Run `pip install gmsh`; on Debian it also needs libglu1-mesa. Or use an XDMF file."
    gmsh = optional("gmsh", "Reading a .msh file", remedy)
    if ours := not gmsh.isInitialized():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    current, terminal = gmsh.model.getCurrent(), gmsh.option.getNumber("General.Terminal")
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add(__name__)
    try:
        with tempfile.TemporaryDirectory() as folder:
            _standard_copy(path, copy := Path(folder) / "mesh.msh")
            try:
                gmsh.merge(str(copy))
            except Exception as error:  # Gmsh raises nothing more specific.
                reason = str(error).replace(str(copy), path.name)
                raise ValueError(f"{path} is damaged ({reason}). Export it again.") from None
        yield gmsh.model
    finally:
        gmsh.model.remove()
        gmsh.model.setCurrent(current)
        gmsh.option.setNumber("General.Terminal", terminal)
        if ours:
            gmsh.finalize()


def _simplices(model: Any, dim: int, entities: list[int], path: Path) -> np.ndarray:
    """Return the corner nodes of the elements on some entities, each element once."""
    blocks = [np.zeros((0, dim + 1), np.uint64)]
    for entity in entities:
        kinds, _, nodes = model.mesh.getElements(dim, entity)
        for kind, block in zip(kinds, nodes):
            name, _, _, width, _, corners = model.mesh.getElementProperties(kind)
            if corners != dim + 1:
                raise ValueError(
                    f"{path} has {name.split()[0].lower()} elements, but only triangles and "
                    "tetrahedra can be cut. Mesh it again without recombination."
                )
            blocks.append(block.reshape(-1, width)[:, :corners])
    # Format 2.2 repeats an element for each of its physical groups.
    rows = np.concatenate(blocks)
    return rows[np.sort(np.unique(np.sort(rows, axis=1), axis=0, return_index=True)[1])]


def _contents(model: Any, path: Path) -> Arrays:
    dim = next((d for d in (3, 2) if len(model.mesh.getElementTypes(d))), 0)
    if dim == 0 or (dim == 2 and model.getEntities(3)):
        raise ValueError(
            f"{path} has no cells that fill its domain. Mesh the volume, or in 2D the surface, and "
            "give it a physical group: once there are groups, Gmsh saves only their elements."
        )
    nodes, x, _ = model.mesh.getNodes()
    order = np.argsort(nodes)
    nodes, x = nodes[order], x.reshape(-1, 3)[order]
    cells = np.searchsorted(nodes, _simplices(model, dim, [-1], path))
    tagged, names = {}, dict[str, PhysicalGroup]()
    for d in (dim, dim - 1):
        if groups := _disjoint_groups(model, d, path, names):
            values = np.repeat(list(groups), [len(block) for block in groups.values()])
            tagged[d] = np.searchsorted(nodes, np.concatenate(list(groups.values()))), values
    orders = [model.mesh.getElementProperties(k)[2] for k in model.mesh.getElementTypes(dim)]
    return Arrays(x, cells, tagged, names, max(orders) > 1)


def _disjoint_groups(
    model: Any, dim: int, path: Path, names: dict[str, PhysicalGroup]
) -> dict[int, np.ndarray]:
    """Return the elements of each physical group by its number, and add its name to ``names``.

    A cell or facet can hold one tag. So a group that overlaps a smaller one is left out whole: to
    use it is then an error, where to keep a part of it would misplace a load unseen.
    """
    entities = {
        int(number): set(model.getEntitiesForPhysicalGroup(dim, number).tolist())
        for _, number in model.getPhysicalGroups(dim)
    }
    if sum(0 in members for members in entities.values()) > 1:
        raise ValueError(
            f"The elements in {path} have no elementary tags, so Gmsh cannot tell its physical "
            "groups apart. Write them, as meshio's gmsh:geometrical, equal to the physical tags."
        )
    rows = {n: _simplices(model, dim, sorted(members), path) for n, members in entities.items()}
    groups: dict[int, np.ndarray] = {}
    for number in sorted(rows, key=lambda n: (len(rows[n]), n)):
        name = model.getPhysicalName(dim, number)
        rival = next((n for n in groups if entities[n] & entities[number]), None)
        if rival is None:
            groups[number] = rows[number]
        elif entities[rival] == entities[number] and name:
            number = rival  # A second name for the same group.
        else:
            other = model.getPhysicalName(dim, rival) or rival
            logger.warning(
                f"The physical group {name or number!r} of {path} is left out, since it overlaps "
                f"{other!r} and an element can hold only one tag."
            )
            continue
        if name in names:
            raise ValueError(f"{path} has two physical groups called {name!r}. Rename one.")
        if name:
            names[name] = PhysicalGroup(dim, number)
    return groups

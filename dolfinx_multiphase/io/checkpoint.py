# SPDX-License-Identifier: MIT
"""Checkpoints of P1 functions that load on any number of ranks.

A file is a header, the state as JSON, and one record for each vertex: a key, and then the
functions' values. Dof numbers change with the partition, so the key is made of coordinates instead.
To load, each rank reads an equal share of the records. Records and the mesh's own keys are both
sent to the rank that their coordinates hash to, and are matched there (``rendezvous.py``). No rank
ever holds the whole field. The manual describes the bytes.
"""

import json
import os
import struct
import zlib
from collections.abc import Sequence
from typing import Any, BinaryIO

from mpi4py import MPI

import numpy as np

from dolfinx import fem, la
from dolfinx_multiphase.io.files import check_path, write_shared
from dolfinx_multiphase.io.rendezvous import Route, hash_rows, label_rows, mix
from dolfinx_multiphase.parallel import accumulate, collective, counted, preceding, require
from dolfinx_multiphase.problems.arguments import kinds

_MAGIC = b"DMPHCKPT"
_VERSION, _NEWEST = 1, 3  # Versions 2 and 3 are those of meshed.py.
_PREFIX = struct.Struct("<8sII")  # Magic, version, CRC-32 of the rest of the header.
_COUNTS = struct.Struct("<4Q")  # Functions, vertices, checksum of the records, bytes of state.
_KEY = 4  # Words that identify a vertex, at the start of its record.
_POINT = 3  # Those of them that are its coordinates.


def save_checkpoint(
    path: str | os.PathLike, functions: Sequence[fem.Function], state: dict | None = None
) -> None:
    """Write functions and JSON data to one file, replacing it atomically. Collective.

    Args:
        path: The file, in a folder that every rank sees.
        functions: Scalar P1 functions on one mesh.
        state: JSON data; rank 0's is saved. NumPy arrays and scalars become lists and numbers.

    Raises:
        OSError: On every rank, if any cannot write. An earlier checkpoint is then intact.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> phi = dm.level_set(square, dm.ball((0.5, 0.5), 0.3))
        >>> dm.save_checkpoint("disc.dmc", [phi], {"iteration": 7})
    """
    check_path(path)
    keys, dofs = _vertices(functions)
    comm = functions[0].function_space.mesh.comm
    with collective(comm):
        if not isinstance(state, dict | None):
            raise TypeError(f"state must be a dict, not {type(state).__name__}.")
        text = json.dumps(state or {}, default=_plain).encode() if comm.rank == 0 else b""
    text += b" " * (-len(text) % 8)  # The records then start on a whole word.
    values = [f.x.array[d].view(np.uint64) for f, d in zip(functions, dofs)]
    records = np.column_stack([keys, *values]).astype("<u8", copy=False)
    checksum = _checksum(comm, records)
    rest = _COUNTS.pack(len(functions), counted(comm, len(keys)), checksum, len(text)) + text
    write_shared(comm, path, _PREFIX.pack(_MAGIC, _VERSION, zlib.crc32(rest)) + rest, records)


def load_checkpoint(
    path: str | os.PathLike, functions: Sequence[fem.Function], *, check_cells: bool = True
) -> dict:
    """Fill functions from a checkpoint, ghosts included, and return its state. Collective.

    Args:
        path: A file from :func:`save_checkpoint`, written on any number of ranks.
        functions: As many scalar P1 functions as were saved, in the same order. Their mesh must
            have the same cells at the same coordinates, however numbered or partitioned.
        check_cells: If false, the same vertices may be joined into other cells, as they are when a
            3D mesh is refined on another number of ranks. The values at the vertices are still
            exact, but the functions differ within those cells.

    Raises:
        OSError: If the file cannot be read.
        ValueError: If it is damaged, too new, or for another mesh or number of functions. Either
            error is raised on every rank, and leaves the functions untouched.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> phi = dm.level_set(square, dm.ball((0.5, 0.5), 0.3))
        >>> dm.save_checkpoint("disc.dmc", [phi], {"iteration": 7})
        >>> loaded = dolfinx.fem.Function(phi.function_space)
        >>> dm.load_checkpoint("disc.dmc", [loaded])
        {'iteration': 7}
        >>> np.allclose(loaded.x.array, phi.x.array)
        True
    """
    check_path(path)
    keys, dofs = _vertices(functions)
    comm = functions[0].function_space.mesh.comm
    vertices = comm.allreduce(len(keys))
    with collective(comm), open(path, "rb") as file:
        width, count, checksum, state = _read_header(file)
        if width != len(functions):
            raise ValueError(f"{path} holds {width} functions, but {len(functions)} were given.")
        if count != vertices:
            raise ValueError(
                f"{path} is for another mesh, of {count} vertices, not {vertices}. "
                "Make the mesh as the run that saved it did."
            )
        start, stop = (count * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        size = 8 * (_KEY + width)
        file.seek(start * size, os.SEEK_CUR)
        words = np.frombuffer(file.read((stop - start) * size), "<u8")
        records = words.reshape(stop - start, _KEY + width).astype(np.uint64, copy=False)
    if _checksum(comm, records) != checksum:
        raise ValueError(f"{path} is corrupted: its data do not match their checksum.")

    records = Route(comm, records[:, :_POINT]).send(records)
    route = Route(comm, keys[:, :_POINT])
    both = np.vstack([records[:, :_KEY], route.send(keys)])
    points = label_rows(both[:, :_POINT])[0]
    require(
        comm,
        np.array_equal(np.sort(points[: len(records)]), np.sort(points[len(records) :])),
        ValueError(f"{path} is for another mesh: the coordinates of its vertices differ."),
    )
    if not check_cells:
        # Only vertices that coincide, as on a slit, still need their cells to be told apart.
        both[np.bincount(points)[points] == 2, _POINT] = 0
    labels, first = label_rows(both)
    saved, wanted = np.split(labels, [len(records)])
    if not comm.allreduce(np.array_equal(np.sort(saved), np.sort(wanted)), op=MPI.LAND):
        differing = comm.allreduce(np.count_nonzero(~np.isin(wanted, saved)))
        remedy = (
            "Refining a 3D mesh on another number of ranks has that effect. Use as many ranks as "
            "before, or pass check_cells=False to load the values at the vertices all the same."
            if check_cells
            else "Those coincide with others, as on a slit, and only their cells tell them apart."
        )
        raise ValueError(
            f"{path} is for another mesh: it has the same vertices, but the cells differ round "
            f"{differing} of the {vertices}. {remedy}"
        )
    require(
        comm,
        len(first) == len(records),
        ValueError("The mesh has duplicate cells, so its vertices cannot be told apart."),
    )
    values = route.reply(records[np.argsort(saved)[wanted], _KEY:]).view(np.float64)
    for f, d, column in zip(functions, dofs, values.T):
        f.x.array[d] = column
        f.x.scatter_forward()
    return state


def saved_state(path: str | os.PathLike) -> dict:
    """Read a checkpoint's state alone, on this rank."""
    with open(path, "rb") as file:
        return _read_header(file)[3]


def _vertices(functions: Sequence[fem.Function]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return a key for each owned vertex, and each function's dof there.

    A key is the vertex's coordinates and a hash of the cells around it. It ignores numbering, but
    tells apart meshes with the same vertices, and the two sides of a slit.
    """
    _check(functions)
    V = functions[0].function_space
    mesh, index_map = V.mesh, V.dofmap.index_map
    cells = _vertex_dofs(V)
    x = np.zeros((index_map.size_local + index_map.num_ghosts, 3))
    x[cells] = mesh.geometry.x[mesh.geometry.dofmaps[0][:, : cells.shape[1]]]
    words = (x + 0.0).view(np.uint64)  # Adding zero turns -0.0 into 0.0.

    own = cells[: mesh.topology.index_map(mesh.topology.dim).size_local]
    # Sums ignore the order of cells and vertices. Dropping 24 bits keeps them within an int64.
    hashes = mix(hash_rows(words)[own].sum(axis=1)) >> np.uint64(24)
    stars = la.vector(index_map, dtype=np.int64)
    np.add.at(stars.array, own.ravel(), np.repeat(hashes.astype(np.int64), own.shape[1]))
    keys = np.column_stack([words, accumulate(stars).view(np.uint64)])

    dofs = []
    for f in functions:
        numbers = np.empty(len(x), dtype=np.int32)
        numbers[cells] = _vertex_dofs(f.function_space)
        dofs.append(numbers[: index_map.size_local])
    return keys[: index_map.size_local], dofs


def _vertex_dofs(V: fem.FunctionSpace) -> np.ndarray:
    """Return the dof at each cell's vertices, which an element can list in any order."""
    layout = V.dofmap.dof_layout
    return V.dofmap.list[:, [layout.entity_dofs(0, i)[0] for i in range(layout.num_dofs)]]


def _check(functions: Sequence[fem.Function]) -> None:
    if not isinstance(functions, Sequence) or not all(
        isinstance(f, fem.Function) for f in functions
    ):
        raise TypeError(
            f"functions must be a list of dolfinx.fem.Function, not {kinds(functions)}."
        )
    if not functions:
        raise ValueError("A checkpoint needs at least one function.")
    for f in functions:
        V = f.function_space
        if V.mesh is not functions[0].function_space.mesh:
            raise ValueError(
                f"The functions of a checkpoint must be on one mesh, but {f.name!r} is not on that "
                f"of {functions[0].name!r}. Use a file for each mesh."
            )
        layout, vertices = V.dofmap.dof_layout, V.mesh.ufl_cell().num_vertices
        if V.value_shape or layout.num_dofs != vertices or len(layout.entity_dofs(0, 0)) != 1:
            raise ValueError(f"A checkpoint holds scalar P1 functions, not {V.ufl_element()}.")
        if len(V.component()):
            raise ValueError(f"{f.name} is part of another function; collapse() it first.")
        if f.x.array.dtype != np.float64:
            raise ValueError(f"A checkpoint holds float64 values, not {f.x.array.dtype}.")


def _read_header(file: BinaryIO) -> tuple[int, int, int, dict]:
    """Check the header and the file's size; return the two counts, the checksum and the state."""
    version, width, count, checksum, state = _read_any_header(file)
    if version != _VERSION:
        raise ValueError(
            f"{file.name} has format version {version}, newer than this function's "
            f"{_VERSION}: it holds a design with its mesh. Resume it with dm.minimise."
        )
    _check_size(file, (_KEY + width) * count)
    return width, count, checksum, state


def _read_any_header(file: BinaryIO) -> tuple[int, int, int, int, dict]:
    """Check a header; return the version, the two counts, the checksum and the state."""
    path, size = file.name, os.fstat(file.fileno()).st_size
    fixed = file.read(_PREFIX.size + _COUNTS.size)
    if not _MAGIC.startswith(fixed[: len(_MAGIC)]):
        raise ValueError(f"{path} is not a dolfinx_multiphase checkpoint.")
    if size < _PREFIX.size + _COUNTS.size:
        raise ValueError(f"{path} is truncated: it ends within its header.")
    _, version, crc = _PREFIX.unpack_from(fixed)
    if version > _NEWEST:
        raise ValueError(
            f"{path} has format version {version}, newer than this release's {_NEWEST}. "
            "Upgrade dolfinx_multiphase to read it."
        )
    width, count, checksum, length = _COUNTS.unpack_from(fixed, _PREFIX.size)
    if len(fixed) + length > size:
        raise ValueError(f"{path} is truncated or corrupted: it ends within its header.")
    text = file.read(length)
    if version < 1 or zlib.crc32(fixed[_PREFIX.size :] + text) != crc:
        raise ValueError(f"{path} is corrupted: its header is damaged.")
    return version, width, count, checksum, json.loads(text)


def _check_size(file: BinaryIO, words: int) -> None:
    """Refuse a file in which anything but this many words are left to read."""
    path, size, expected = file.name, os.fstat(file.fileno()).st_size, file.tell() + 8 * words
    if size != expected:
        fault = "truncated" if size < expected else "corrupted"
        raise ValueError(f"{path} is {fault}: it has {size} bytes instead of {expected}.")


def _checksum(comm: MPI.Comm, records: np.ndarray) -> int:
    """Hash all ranks' words with their positions, in a way that ignores how they are shared out."""
    start = preceding(comm, records.size) + 1
    positions = np.arange(start, start + records.size, dtype=np.uint64)
    # Sums of 32-bit halves cannot overflow.
    high, low = counted(comm, divmod(int(mix(records.ravel() + mix(positions)).sum()), 2**32))
    return (int(high) * 2**32 + int(low)) % 2**64


def _plain(value: object) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"A checkpoint's state must be JSON data, not {type(value).__name__}.")

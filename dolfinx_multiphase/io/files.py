# SPDX-License-Identifier: MIT
"""Files that are replaced whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dolfinx_multiphase.parallel import collective, preceding
from dolfinx_multiphase.problems.arguments import expect


def check_path(path: str | os.PathLike, name: str = "path") -> Path:
    """Return an argument as a path, or refuse it."""
    return Path(expect(name, path, str | os.PathLike, "a string or a pathlib.Path"))


@contextmanager
def replacing(path: str | os.PathLike) -> Iterator[Path]:
    """Yield a temporary path that atomically replaces ``path`` if the block succeeds.

    Missing folders are made. If the block fails, the temporary file is removed and ``path`` is
    left as it was. Use this on one rank only.
    """
    path = check_path(path)
    temporary = _temporary(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary.unlink(missing_ok=True)
    try:
        yield temporary
        _sync(temporary)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
    with suppress(OSError):  # Some network file systems cannot sync a folder.
        _sync(path.parent)


def write_shared(comm: MPI.Comm, path: str | os.PathLike, header: bytes, part: np.ndarray) -> None:
    """Atomically replace a file by rank 0's ``header`` and then each rank's ``part``. Collective.

    Raises:
        OSError: On every rank, if any cannot write. The earlier file is then unchanged.
    """
    chunks = [memoryview(header if comm.rank == 0 else b""), part.ravel().view(np.uint8).data]
    offset = preceding(comm, sum(map(len, chunks)))
    with ExitStack() as stack:
        with collective(comm):
            if comm.rank == 0:
                stack.enter_context(replacing(path)).touch()
        with collective(comm):
            _write_at(_temporary(Path(path)), offset, chunks)
        with collective(comm):
            stack.close()


def _temporary(path: Path) -> Path:
    """Return a fixed name, so that killed runs leave at most one stray file."""
    return path.with_name(path.name + ".tmp")


def _write_at(path: Path, offset: int, chunks: list[memoryview]) -> None:
    descriptor = os.open(path, os.O_WRONLY)
    try:
        for chunk in chunks:
            while chunk:
                count = os.pwrite(descriptor, chunk, offset)
                if count == 0:
                    raise OSError(f"Could not finish writing {path}. Is the disk full?")
                chunk, offset = chunk[count:], offset + count
        os.fsync(descriptor)
    except OSError as error:
        if error.errno is not None:
            error.filename = str(path)
        raise
    finally:
        os.close(descriptor)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)

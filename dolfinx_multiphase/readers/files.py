# SPDX-License-Identifier: MIT
"""What all the readers share: finding a file, decoding its text, and optional libraries."""

import codecs
import importlib
import os
from pathlib import Path
from types import ModuleType

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def existing(path: str | os.PathLike, max_bytes: float = float("inf")) -> Path:
    """Return the path of a file that exists, is not empty, and has at most ``max_bytes``."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Expected a file's path, not {type(path).__name__}.")
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path.absolute()}.")
    if (size := path.stat().st_size) == 0:
        raise ValueError(f"{path} is empty. Export it again.")
    if size > max_bytes:
        raise ValueError(
            f"{path} has {size:,} bytes, which is over the limit of {max_bytes:,.0f}. Export it "
            "at a lower resolution, or raise max_bytes if every rank has the memory."
        )
    return path


def wide_encoding(data: bytes) -> str | None:
    """Return the UTF-16 or UTF-32 encoding of text that begins in ASCII, if it has one."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    zeros = bytes(byte == 0 for byte in data[:4])
    return {b"\0\1\0\1": "utf-16-le", b"\1\0\1\0": "utf-16-be"}.get(zeros)


def as_utf8(data: bytes) -> bytes:
    """Return text as UTF-8 with no byte-order mark, and with each line ended by a line feed.

    Text that is not Unicode is taken as Windows-1252. Only names can be affected by that guess.
    """
    if encoding := wide_encoding(data):
        data = data.decode(encoding, errors="replace").encode()
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError:
            data = data.decode("cp1252", errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8).replace("\N{NO-BREAK SPACE}".encode(), b" ")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def optional(module: str, purpose: str, remedy: str) -> ModuleType:
    """Import a library that only some users need, or say how to get it."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:  # A wheel may lack a library of the system's.
        message = f"{purpose} needs {module}, which cannot be imported ({error}). {remedy}"
        raise ImportError(message) from None

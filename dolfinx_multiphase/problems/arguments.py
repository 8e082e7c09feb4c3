# SPDX-License-Identifier: MIT
"""Errors for arguments of the wrong type, which name what is wanted."""

from collections.abc import Iterable
from typing import Any

import ufl


def kinds(value: object) -> str:
    """Name a value's type, and for a list those of its items."""
    name = type(value).__name__
    if not isinstance(value, list | tuple):
        return name
    items = ", ".join(dict.fromkeys(type(item).__name__ for item in value))
    return f"a {name} of {items}" if items else f"an empty {name}"


def expect(name: str, value: Any, kind: Any, wanted: str) -> Any:
    """Return an argument if it is an instance of ``kind``, which ``wanted`` describes."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {wanted}, not {kinds(value)}.")
    return value


def listed(name: str, value: Any, kind: Any, wanted: str) -> list:
    """Return none, one or several instances of ``kind`` as a list, or refuse anything else."""
    several = isinstance(value, Iterable) and not isinstance(value, ufl.classes.Expr)
    items = [] if value is None else list(value) if several else [value]
    if not all(isinstance(item, kind) for item in items):
        raise TypeError(f"{name} must be a list of {wanted}, not {kinds(value)}.")
    return items

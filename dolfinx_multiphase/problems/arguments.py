# SPDX-License-Identifier: MIT
"""Errors for arguments of the wrong type, which name what is wanted."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

import ufl
from dolfinx import fem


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


def as_float(name: str, value: Any) -> float:
    """Convert anything that stands for one number, such as a constant or a command line's word."""
    if isinstance(value, fem.Constant | ufl.classes.ScalarValue) or not isinstance(
        value, ufl.classes.Expr
    ):
        with suppress(TypeError, ValueError):
            return float(value)
    raise TypeError(f"{name} must be a number, not {kinds(value)}.")


def number(name: str, value: Any, positive: bool = False) -> float:
    """Return a finite number that is not negative, or is positive, as a float."""
    result = as_float(name, value)
    if not (0 <= result < np.inf) or (positive and result == 0):
        sign = "positive" if positive else "zero or positive"
        raise ValueError(f"{name} must be {sign} and finite, not {value}.")
    return result


def compiler_options(form_compiler_options: Any, jit_options: Any) -> dict[str, Any]:
    """Return the two kinds of compiler options as keyword arguments."""
    options = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
    for name, value in options.items():
        expect(name, value, Mapping | None, "a dict, as for dolfinx.fem.form")
    return {name: dict(value) if value else None for name, value in options.items()}

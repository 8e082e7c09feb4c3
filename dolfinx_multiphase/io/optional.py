# SPDX-License-Identifier: MIT
"""Importing the packages that only some output needs."""

import importlib
from typing import Any


def need(module: str, extra: str = "demos") -> Any:
    """Import a module, or say which of this package's extras installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}. Install it, or this package's {extra!r} extra."
        ) from error

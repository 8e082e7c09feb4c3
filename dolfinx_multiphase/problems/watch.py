# SPDX-License-Identifier: MIT
"""Telling whether anything that some forms depend on has changed."""

from typing import Any

import numpy as np

import dolfinx
from dolfinx import fem
from dolfinx_multiphase.forms.compiled import domains_of, flattened
from dolfinx_multiphase.geometry.isolated import Marker
from dolfinx_multiphase.parallel import anywhere


def functions_in(forms: Any) -> list[fem.Function]:
    """List the functions in the integrands of some forms, and the level sets of their measures."""
    coefficients = [c for a in flattened(forms) for c in a.coefficients()]
    level_sets = [phi for domain in domains_of(forms) for phi in domain.level_sets]
    return list(
        {id(f): f for f in coefficients + level_sets if isinstance(f, fem.Function)}.values()
    )


class Watch:
    """The values of the functions, constants and mesh of some forms, as last remembered."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, forms: Any) -> None:
        self._mesh, self.functions = mesh, functions_in(forms)
        # A marker of islands changes only with its level sets, and reading it is collective.
        sources = (f.region.level_sets if isinstance(f, Marker) else [f] for f in self.functions)
        self._watched = list({id(f): f for functions in sources for f in functions}.values())
        self._constants = [c for a in flattened(forms) for c in a.constants()]
        self._copies: list[np.ndarray] | None = None

    def _arrays(self, extra: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        values = [f.x.array for f in self._watched] + [c.value for c in self._constants]
        return [*values, self._mesh.geometry.x, *extra]

    def changed(self, *extra: np.ndarray) -> bool:
        """Whether any value, or any of these arrays, differs on any rank. Collective."""
        arrays = self._arrays(extra)
        same = self._copies is not None and all(map(np.array_equal, arrays, self._copies))
        return anywhere(self._mesh.comm, not same)

    def remember(self, *extra: np.ndarray) -> None:
        """Copy the current values."""
        self._copies = [np.array(array) for array in self._arrays(extra)]

    def forget(self) -> None:
        """Count everything as changed."""
        self._copies = None

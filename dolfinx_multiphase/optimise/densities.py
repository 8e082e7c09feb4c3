# SPDX-License-Identifier: MIT
"""The variables of the first stage: each phase's share of every point, which choose the topology."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from dolfinx_multiphase.forms.relaxation import Relaxation
from dolfinx_multiphase.levelset.design import INSET, Design
from dolfinx_multiphase.levelset.filter import Filter
from dolfinx_multiphase.optimise.descent import Linearisation, P
from dolfinx_multiphase.problems.functional import Functional

#: The filter's radius: in vertex spacings, which prevents chequerboards, and in least thicknesses.
RADIUS = P("DR", 0.55), P("DT", 0.35)

#: The q of Stolpe and Svanberg's RAMP, w = ρ / (1 + q (1 - ρ)). Unlike SIMP's cube it bounds the
#: ratio of mass to stiffness, so grey material neither sags nor has modes of its own.
PENALTY = P("Q", 0.01)

#: The least w of any phase, which keeps the matrices regular.
WEAKEST = P("WEAK", 1e-6)

#: No share falls below e to the minus this times the largest, so that it can return in a few steps.
DEPTH = P("DEPTH", 8)


P0,P1,PS,B1=P("P0",1),P("P1",3),P("PS",0.6),P("B1",1)

class Densities:
    """Filtered shares that add up to 1, on which a model is relaxed. All is collective.

    The variables are the shares' logarithms, so a step multiplies them and they need no bounds.
    That is mirror descent, as in Keith and Surowiec's entropic method for densities.

    Args:
        design: The design, which says what is kept.
        thickness: The least thickness.

    Attributes:
        design: A copy of the design whose measures are relaxed. Build the model on it.
        values: The variables, with a column for each phase. At first all shares are equal.
        longest: The longest move.
    """

    longest, unit = P("DL", 1.0), 1.0

    def __init__(self, design: Design, thickness: float) -> None:
        self.design, layout = design._moved(design.mesh), design._layout
        self._vertices = vertices = self.design._vertices
        self.design._values = design._values
        count = len(layout.names)
        # Distinct values settle which phase holds where the leading one is ruled out.
        phases = layout.from_shares(np.eye(count) + np.arange(count, 0, -1) / 10 / count**2)
        length = design._volume ** (1 / vertices.dim)
        self._cells = Relaxation(self.design.level_sets, phases, length).shares
        self._filter = Filter(self.design, RADIUS[0], RADIUS[1] * thickness)
        self._has_void, self._allowed = "void" in layout.names, np.ones((len(vertices), count))
        # Loads on covered facets are weighted by their cells' means, so those are covered whole.
        covers = [(k, vertices.mean(1.0 * (shape < 0)) > 0) for k, shape in design._covers]
        for own, inside in [(k, shape <= INSET * vertices.sizes) for k, shape in design._insets] + covers:
            inside = design._copies.united(np.where(inside, -1.0, 1.0)) < 0
            self._allowed[inside] = np.isin(np.arange(count), own)
        self.progress = 0.0
        self.values = np.zeros((len(vertices), count))

    @property
    def values(self) -> np.ndarray:
        """The variables. Setting them updates the model."""
        return self._values

    @values.setter
    def values(self, values: np.ndarray) -> None:
        self._values = np.maximum(values - values.max(axis=1, keepdims=True), -DEPTH)
        self._raw = softmax(np.where(self._allowed, self._values, -np.inf), axis=1)
        # On obtuse cells the filter can undershoot a little.
        self._filtered = np.maximum(self._filter(self._raw), WEAKEST)
        self._p = np.interp(self.progress, [0, PS], [P0, P1])
        self._beta = np.interp(self.progress, [0.5, 0.9], [1, B1])
        powers = self._allowed * self._filtered**self._beta
        self.shares = rho = powers / powers.sum(axis=1, keepdims=True)
        w = WEAKEST + (1 - rho.shape[1] * WEAKEST) * (PENALTY * rho + (1 - PENALTY) * rho**self._p)
        if self._has_void:
            w[:, -1] = 1 - w[:, :-1].sum(axis=1)
        mean, *partials = self._vertices.to_cells
        table = self._cells.x.array.reshape(-1, *self._cells.ufl_shape)
        table[:] = np.stack([mean @ rho, mean @ w, *(partial @ w for partial in partials)], axis=2)

    def advance(self, move: np.ndarray) -> None:
        """Add a move to the variables."""
        self.values = self._values + move

    def _derivative(self, functional: Functional) -> np.ndarray:
        """Carry a functional's derivative from the cells back to the filtered shares."""
        vertices, rho = self._vertices, self.shares
        table = functional.gradient([self._cells])[0].array.reshape(-1, *self._cells.ufl_shape)
        table[len(vertices.owned_cells) :] = 0
        by_rho = vertices.summed(vertices.to_cells[0].T @ table[..., 0])
        by_w = vertices.summed(sum(B.T @ table[..., j] for j, B in enumerate(vertices.to_cells, 1)))
        if self._has_void:
            by_w = by_w - by_w[:, -1:]
        by_rho = by_rho + by_w * (PENALTY + self._p * (1 - PENALTY) * rho ** (self._p - 1))
        return (by_rho - (rho * by_rho).sum(axis=1, keepdims=True)) * self._beta * rho / self._filtered

    def linearise(self, functionals: Sequence[Functional]) -> Linearisation:
        """Differentiate the functionals by the variables."""
        d = self._filter.adjoint(np.stack(list(map(self._derivative, functionals)), axis=2))
        raw = self._raw[..., None]
        volumes = self._raw * (1 - self._raw) * self._filter.adjoint(self._filter.volumes)[:, None]
        return Linearisation(raw * (d - (raw * d).sum(axis=1, keepdims=True)), volumes)

# SPDX-License-Identifier: MIT
"""The cell sizes and least thicknesses of the stages, from coarse to fine."""

from dataclasses import dataclass

import numpy as np

from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.levelset.refinement import count_cells, diameters
from dolfinx_multiphase.optimise.state import TOLERANCE, Scale

#: Cell diameters across the thinnest member or gap, by dimension. Both are about 2.5 spacings of
#: the vertices. With fewer, members turn to beads, and the ghost penalty carries load over gaps.
ACROSS = {2: 2.0, 3: 1.4}

#: The default limit on the cells of a stage, by dimension: a second or a few for each solve.
MAX_CELLS = {2: 150_000, 3: 250_000}

#: On fewer cells than this, the first stage's least thickness and tension leave room for few holes.
FEWEST_CELLS = 4000

#: The surface tension before the last stage, where it keeps the topology simple, and in the last,
#: where it only rounds corners to about a cell. Much more than the first closes useful holes.
ROUNDING = 0.7, 0.4


def typical_size(design: Design) -> float:
    """Return the geometric mean of the diameters of the first mesh's cells."""
    mesh = design._coarsest
    mean = np.exp(mesh.comm.allreduce(np.log(diameters(mesh)).sum()) / count_cells(mesh))
    return float(f"{mean:.10g}")  # The same on any number of ranks.


@dataclass(frozen=True)
class Plan:
    """The stages of one run. Level k has cells of 2^-k times the first mesh's size at the surfaces.

    Attributes:
        size: The size of the first mesh's cells.
        cells: Their number.
        dim: The mesh's dimension.
        limits: The least thickness of each phase, with the void's last.
        max_cells: The most cells of a stage.
    """

    size: float
    cells: int
    dim: int
    limits: np.ndarray
    max_cells: int

    @property
    def last(self) -> int:
        """The first level that resolves the least thickness. Its cells may be 10% too coarse."""
        return max(int(np.ceil(np.log2(ACROSS[self.dim] * self.size / self.limits.min() / 1.1))), 0)

    @property
    def first(self) -> int:
        """The level before the last, unless that is too coarse for holes, or too costly."""
        level = max(self.last - 1, 0)
        level += level < self.last and self.cells * 2 ** (self.dim * level) < FEWEST_CELLS
        # The next level, refined along the surfaces only, has up to about 3.5 times the cells.
        while level and self.cells * 2 ** (self.dim * level) > self.max_cells / 3.5:
            level -= 1
        return level

    def scale(self, level: int, final: bool) -> Scale:
        """Return the lengths and aims of a level."""
        h = self.size / 2**level
        limits = np.maximum(self.limits, ACROSS[self.dim] * h / (1.1 if final else 1))
        tolerance = TOLERANCE * (0.7 if final else 3)
        # A ball has twice the curvature of a disc, and a tetrahedron is long for its volume.
        rounding = ROUNDING[final] * ACROSS[self.dim] / 2 / (self.dim - 1)
        return Scale(h, limits, self.limits.max(), rounding, tolerance, final)


def make_plan(
    design: Design, min_thickness: float | None, min_gap: float | None, max_cells: int | None
) -> Plan:
    """Fill in the defaults, and refuse lengths that make no sense."""
    size, dim = typical_size(design), design.mesh.topology.dim
    extent = design._volume ** (1 / dim)
    for name, length in [("min_thickness", min_thickness), ("min_gap", min_gap)]:
        if length is not None and not 0 < length < extent:
            raise ValueError(
                f"{name} is {length}, but must be a positive length below the domain's size, "
                f"{extent:.3g}, in the mesh's units."
            )
    if max_cells is not None and not max_cells > 0:
        raise ValueError(f"max_cells must be positive, not {max_cells}.")
    thickness = min_thickness or ACROSS[dim] * size / 4
    limits = [
        min_gap or thickness if name == "void" else thickness for name in design._layout.names
    ]
    cells = count_cells(design._coarsest)
    return Plan(size, cells, dim, np.array(limits), max_cells or max(MAX_CELLS[dim], 2 * cells))

# SPDX-License-Identifier: MIT
"""Splitting the background cells along the level sets, into a conforming mesh of the regions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dolfinx_multiphase.geometry.core import lib
from dolfinx_multiphase.geometry.cut import Program
from dolfinx_multiphase.io.fitting.draft import (
    Draft,
    area_vectors,
    local_edges,
    sides_of,
    twins,
    unit,
    volumes,
)
from dolfinx_multiphase.io.rendezvous import label_rows

#: A surface that crosses an edge within this fraction of its end is moved to that end.
SNAP = 1e-3

#: The mesh's own boundary has a crease where its normal turns by more than this, in radians. A hole
#: that is meshed with nine or more facets round it is thus taken for round.
CREASE = np.radians(43)

EMPTY = "There is nothing to mesh: every phase is empty, or far thinner than a cell."


@dataclass
class Cells:
    """The background cells that the regions touch, as they are being split.

    Attributes:
        x: The vertices, shape (n, dim).
        sizes: The edge length that is wanted at each.
        values: The level sets there, shape (n, level sets).
        cells: The simplices, shape (m, dim + 1).
        tags: A number for each cell, which its pieces inherit.
        marks: Likewise for the facet opposite each vertex; 0 for one that need not be preserved.
    """

    x: np.ndarray
    sizes: np.ndarray
    values: np.ndarray
    cells: np.ndarray
    tags: np.ndarray
    marks: np.ndarray

    def select(self, chosen: np.ndarray) -> None:
        """Drop the other cells."""
        self.cells, self.tags, self.marks = (a[chosen] for a in (self.cells, self.tags, self.marks))


def _verdicts(program: Program, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate a set expression in three-valued logic: 1 is inside, -1 outside and 0 both.

    Returns:
        The verdict on each cell, and the level sets that leave it open, as the bits of an integer.
    """
    found: list[tuple[np.ndarray, np.ndarray]] = []
    for op, left, right in program.nodes:
        if op == lib.DM_LEVEL_SET:
            verdict, bits = sides[:, left], np.array(1 << left, np.uint64)
        elif op == lib.DM_NOT:
            verdict, bits = -found[left][0], found[left][1]
        else:
            choose = np.minimum if op == lib.DM_AND else np.maximum
            verdict, bits = (
                choose(found[left][0], found[right][0]),
                found[left][1] | found[right][1],
            )
        found.append((verdict, (verdict == 0) * bits))
    return found[program.back]


def _sides(mesh: Cells, snapped: np.ndarray) -> np.ndarray:
    """Tell of each cell and level set whether it is inside (1), outside (-1) or crossed (0)."""
    below, above = ((sign * snapped > 0)[mesh.cells].any(axis=1) for sign in (-1, 1))
    sides = below.astype(np.int8) - above
    # All the vertices of a rib of one cell lie on its surface.
    cell, level_set = np.nonzero(~below & ~above)
    inside = mesh.values[mesh.cells[cell], level_set[:, None]].sum(axis=1) < 0
    sides[cell, level_set] = np.where(inside, 1, -1)
    return sides


def _split(mesh: Cells, snapped: np.ndarray, level_set: int, chosen: np.ndarray) -> np.ndarray:
    """Split the chosen cells' edges where a level set changes sign; return the new ``snapped``."""
    pairs, phi = local_edges(mesh.cells.shape[1]), snapped[:, level_set]
    edges = np.sort(mesh.cells[chosen][:, pairs].reshape(-1, 2), axis=1)
    edges = edges[np.sign(phi[edges]).prod(axis=1) < 0]
    ends = abs(phi[edges])
    phi[edges[ends < SNAP * ends.sum(axis=1, keepdims=True)]] = 0
    edges = edges[(phi[edges] != 0).all(axis=1)]
    if len(edges) == 0:
        return snapped
    a, b = edges[label_rows(edges)[1]].T
    count, t = len(mesh.x), (phi[a] / (phi[a] - phi[b]))[:, None]
    mesh.x, mesh.values, snapped, sizes = (
        np.vstack([data, data[a] + t * (data[b] - data[a])])
        for data in (mesh.x, mesh.values, snapped, mesh.sizes[:, None])
    )
    mesh.sizes, snapped[count:, level_set] = sizes[:, 0], 0
    keys, near = a * len(mesh.x) + b, np.zeros(len(mesh.x), bool)
    near[a] = True
    # Every cell bisects its edges in the same order, so two neighbours split their facet alike.
    while True:
        rows = np.flatnonzero(near[mesh.cells].any(axis=1))
        own = np.sort(mesh.cells[rows][:, pairs], axis=2) @ [len(mesh.x), 1]
        numbers = np.minimum(np.searchsorted(keys, own), len(keys) - 1)
        numbers[keys[numbers] != own] = len(keys)
        crossed = numbers.min(axis=1) < len(keys)
        if not crossed.any():
            return snapped
        rows, numbers = rows[crossed], numbers[crossed]
        i, j = pairs[numbers.argmin(axis=1)].T
        copies = len(mesh.cells) + np.arange(len(rows))
        mesh.select(np.r_[np.arange(len(mesh.cells)), rows])
        for half, moved, stays in ((rows, i, j), (copies, j, i)):
            mesh.cells[half, moved] = count + numbers.min(axis=1)
            mesh.marks[half, stays] = 0


def _holders(mesh: Cells, snapped: np.ndarray, programs: Sequence[Program]) -> np.ndarray:
    """Tell which regions hold each cell, shape (cells, regions), once none crosses any."""
    sides = _sides(mesh, snapped)
    return np.column_stack([_verdicts(program, sides)[0] > 0 for program in programs])


def split(mesh: Cells, programs: Sequence[Program]) -> tuple[Draft, np.ndarray, np.ndarray]:
    """Return a mesh of some regions in which every cell lies wholly in or out of each.

    Args:
        mesh: The background cells. They are split in place.
        programs: The regions, in terms of the columns of ``mesh.values``.

    Returns:
        The mesh; for each label, the cell's tag and whether each region holds it; and each patch's
        mark. Labels and patches count from 1, so row 0 of both tables is not used.
    """
    mirrored = np.flatnonzero(volumes(mesh.x[mesh.cells]) < 0)
    for array in (mesh.cells, mesh.marks):
        array[mirrored, :2] = array[mirrored, 1::-1]
    snapped = mesh.values.copy()
    for level_set in range(snapped.shape[1]):
        sides = _sides(mesh, snapped)
        bits = [_verdicts(program, sides)[1] for program in programs]
        needed = np.bitwise_or.reduce(bits) & np.uint64(1 << level_set) > 0
        snapped = _split(mesh, snapped, level_set, needed)
    holders = _holders(mesh, snapped, programs)
    # Where three phases meet, snapping each pair's surface can leave a crumb to none or to two.
    on_surfaces = (snapped[mesh.cells] == 0).any(axis=1).sum(axis=1) > 1
    doubtful = np.flatnonzero(on_surfaces & (holders.sum(axis=1) != 1))
    centres = np.where(mesh.values[mesh.cells[doubtful]].sum(axis=1) < 0, 1, -1)
    holders[doubtful] = np.column_stack([_verdicts(p, centres)[0] > 0 for p in programs])
    held = holders.any(axis=1)
    if not held.any():
        raise ValueError(EMPTY)
    mesh.select(held)
    kinds = np.column_stack([mesh.tags, holders[held]])
    numbers, first = label_rows(kinds)
    facets, patches, marks = _surfaces(mesh, numbers + 1, snapped == 0)
    draft = Draft(mesh.x, mesh.sizes, mesh.cells, numbers + 1, facets, patches)
    return draft.compacted(), kinds[np.r_[first[:1], first]], marks


def _surfaces(mesh: Cells, labels: np.ndarray, zero: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the facets that are to be preserved, their patches, and the mark of each patch.

    A patch is connected, has the same labels on its two sides throughout, and lies on one level
    set or else has one mark and no crease.
    """
    sides, marks = sides_of(mesh.cells), mesh.marks.ravel()
    twin, behind = twins(sides), labels.repeat(mesh.cells.shape[1])
    ahead = np.where(twin < 0, 0, behind[twin])
    rows = np.flatnonzero(
        (behind > ahead) | ((behind == ahead) & (marks != 0) & (np.arange(len(twin)) < twin))
    )
    facets, on = sides[rows], zero[sides[rows]].all(axis=1)
    source = np.where(on.any(axis=1) & (marks[rows] == 0), on.argmax(axis=1), -1)
    kind = label_rows(np.column_stack([behind[rows], ahead[rows], marks[rows], source]))[0]

    across = twins(sides_of(facets))
    one = np.flatnonzero(across >= 0)
    one, other = one // facets.shape[1], across[one] // facets.shape[1]
    normals = unit(area_vectors(mesh.x[facets]))
    cosines = np.einsum("fi,fi->f", normals[one], normals[other])
    cosines = np.where((behind == ahead)[rows[one]], abs(cosines), cosines)
    joined = (kind[one] == kind[other]) & ((source[one] >= 0) | (cosines > np.cos(CREASE)))
    links = coo_array((np.ones(joined.sum()), (one[joined], other[joined])), (len(facets),) * 2)
    count, patches = connected_components(links, directed=False)
    table = np.zeros(count + 1, marks.dtype)
    table[patches + 1] = marks[rows]
    return facets, patches + 1, table

# SPDX-License-Identifier: MIT
"""Mending the few poor cells that Mmg leaves, where it will not give up a tiny corner or ridge."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from dolfinx_multiphase.io.fitting.draft import Draft, find_rows, local_edges, qualities, sides_of
from dolfinx_multiphase.io.fitting.outline import POOR, STIFFNESS, Outline
from dolfinx_multiphase.io.rendezvous import label_rows

#: An edge of a surface may be collapsed if it is shorter than this fraction of the size there.
TINY = 0.25

#: Each round tries one change at each poor cell. Few cells still improve after this many.
ROUNDS = 24

#: The number of places that are tried for a vertex in one round.
TRIALS = 48


def _incidence(rows: np.ndarray, count: int) -> csr_array:
    """Return a matrix that lists, for each vertex, the rows that hold it."""
    numbers = np.arange(len(rows)).repeat(rows.shape[1])
    return csr_array((np.ones(rows.size, bool), (rows.ravel(), numbers)), (count, len(rows)))


def _costs(corners: np.ndarray) -> np.ndarray:
    """Return a cost that is zero for good cells, and grows without bound as they flatten."""
    quality = qualities(corners)
    with np.errstate(divide="ignore"):
        return np.where(quality > 0, np.maximum(2 * POOR / quality - 1, 0) ** 2, np.inf)


def _apart(gains: np.ndarray, owner: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Choose the changes that gain more than any other that touches one of their vertices."""
    ranks = np.where(gains > 0, np.argsort(np.argsort(gains)) + 1, 0)
    best = np.zeros(vertices.max() + 1, int)
    np.maximum.at(best, vertices, ranks[owner, None])
    beaten = np.bincount(owner, (best[vertices] > ranks[owner, None]).any(axis=1), len(gains))
    return (gains > 0) & (beaten == 0)


def _collapsed(draft: Draft, poor: np.ndarray, marked: np.ndarray) -> Draft:
    """Merge vertices of poor cells into a neighbour, where that helps and keeps the walls."""
    count, edges = len(draft.x), draft.cells[poor][:, local_edges(draft.dim + 1)].reshape(-1, 2)
    a, b = np.unique(np.vstack([edges, edges[:, ::-1]]), axis=0).T
    facets = _incidence(draft.facets, count).astype(int)
    walls = facets @ _incidence(draft.patches[:, None], len(marked))[np.flatnonzero(marked)].T > 0
    tiny = np.linalg.norm(draft.x[a] - draft.x[b], axis=1) < TINY * draft.sizes[a]
    on_surface = tiny & ((facets[a] * facets[b]).sum(axis=1) > 0)
    allowed = (facets[a].sum(axis=1) == 0) | on_surface & ((walls[a] > walls[b]).sum(axis=1) == 0)
    if not allowed.any():
        return draft
    a, b = a[allowed], b[allowed]
    owner, rows = _incidence(draft.cells, count)[a].nonzero()
    old = draft.cells[rows]
    new = np.where(old == a[owner, None], b[owner, None], old)
    lasts = (old != b[owner, None]).all(axis=1)
    changes = _costs(draft.x[old]) - np.where(lasts, _costs(draft.x[new]), 0)
    # Only a tangle would give a facet a third cell, or two cells the same vertices.
    near = draft.cells[np.isin(draft.cells, b).any(axis=1)]
    others, beside = _incidence(near, count)[b].nonzero()
    untouched = (near[beside] != a[others, None]).all(axis=1)
    stars = np.vstack([new[lasts], near[beside[untouched]]])
    whose = np.r_[owner[lasts], others[untouched]]
    gains = np.bincount(owner, changes, len(a))
    for parts, limit in ((stars, 1), (sides_of(stars), 2)):
        keys = np.c_[whose.repeat(len(parts) // max(len(stars), 1)), np.sort(parts, axis=1)]
        numbers = label_rows(keys)[0]
        gains[keys[np.bincount(numbers)[numbers] > limit, 0]] = 0
    chosen, names = _apart(gains, owner, old), np.arange(count)
    names[a[chosen]] = b[chosen]
    cells, facets = names[draft.cells], names[draft.facets]
    whole = np.diff(np.sort(cells, axis=1), axis=1).all(axis=1)
    cells, labels = cells[whole], draft.labels[whole]
    # A facet goes if it has collapsed, if its cells have, or if it has met another.
    moved = np.flatnonzero(np.isin(facets, b[chosen]).any(axis=1))
    sides = sides_of(cells[np.isin(cells, b[chosen]).any(axis=1)])
    first = find_rows(facets[moved], facets[moved]) == np.arange(len(moved))
    gone = moved[~first | (find_rows(facets[moved], sides) < 0)]
    facets, patches = np.delete(facets, gone, axis=0), np.delete(draft.patches, gone)
    return Draft(draft.x, draft.sizes, cells, labels, facets, patches)


def _relaxed(
    draft: Draft, poor: np.ndarray, along: np.ndarray, random: np.random.Generator
) -> Draft:
    """Move vertices of poor cells to the best of some random places, mostly along the surfaces."""
    dim, vertices = draft.dim, np.unique(draft.cells[poor])
    owner, rows = _incidence(draft.cells, len(draft.x))[vertices].nonzero()
    cells = draft.cells[rows]
    corners, moving = draft.x[cells], cells == vertices[owner, None]
    reach = np.linalg.norm(corners - draft.x[vertices[owner], None], axis=2).sum(axis=1) / dim
    reach = np.bincount(owner, reach) / np.bincount(owner)
    # Across a surface, a move is a tenth of what it would be in the open.
    softness = 5 * STIFFNESS * np.eye(dim)
    filters = along[vertices] @ np.linalg.inv(Outline.resistance(draft)[0][vertices] + softness)
    steps = random.normal(size=(TRIALS, dim)) * np.geomspace(0.3, 0.01, TRIALS)[:, None]
    moves = np.einsum("vij,tj,v->tvi", filters @ softness, steps, reach)
    costs = np.array(
        [np.bincount(owner, _costs(corners + moving[..., None] * m[owner, None])) for m in moves]
    )
    gains = np.bincount(owner, _costs(corners)) - costs.min(axis=0)
    # Two vertices may move at once unless they share a cell.
    chosen = np.flatnonzero(_apart(gains, owner, rows[:, None]))
    x = draft.x.copy()
    x[vertices[chosen]] += moves[costs.argmin(axis=0)[chosen], chosen]
    return replace(draft, x=x)


def mended(draft: Draft, outline: Outline) -> Draft:
    """Return the mesh with its poor cells improved, as far as small local changes can do that."""
    # A fixed seed, so that the same regions give the same mesh.
    random, along = np.random.default_rng(0), outline.walls(draft)[1]
    for turn in range(ROUNDS):
        poor = np.flatnonzero(qualities(draft.x[draft.cells]) < POOR)
        if len(poor) == 0:
            break
        if turn % 3 == 0:
            draft = _collapsed(draft, poor, outline.marked)
        else:
            draft = _relaxed(draft, poor, along, random)
    return draft.compacted()

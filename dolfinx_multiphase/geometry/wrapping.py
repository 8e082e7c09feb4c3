# SPDX-License-Identifier: MIT
"""Joining the bodies of a region across the faces of a periodic cell."""

from collections import defaultdict

from mpi4py import MPI

import numpy as np
from scipy.spatial import cKDTree

from dolfinx import la
from dolfinx_multiphase.geometry.background import Background
from dolfinx_multiphase.geometry.exchange import from_other_ranks
from dolfinx_multiphase.geometry.periodic import Lattice


def part_slots(mesh: Background, cells: np.ndarray) -> tuple[np.ndarray, int]:
    """Return each part's place in a vector with a block for each cell, and that block's size."""
    slots = np.arange(len(cells)) - np.searchsorted(cells, cells)
    width = mesh.comm.allreduce(int(slots.max(initial=0)) + 1, op=MPI.MAX)
    return slots + width * cells.astype(np.int64), width


def _across_ranks(mesh: Background, cells: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Link the name of each part of a ghost cell to its owner's name for it, with no step."""
    slots, width = part_slots(mesh, cells)
    owners = la.vector(mesh.mesh.topology.index_map(mesh.dim), width, dtype=np.int64)
    owners.array[slots] = names
    owners.scatter_forward()
    return np.pad(
        np.c_[names, owners.array[slots]][cells >= mesh.num_owned_cells], [(0, 0), (0, 3)]
    )


def _across_faces(
    mesh: Background, lattice: Lattice, parts: np.ndarray, names: np.ndarray
) -> np.ndarray:
    """Link parts that touch a facet and its image: two names, and the step to the next cell."""
    exterior = np.zeros(len(mesh.cells), int)
    np.add.at(exterior, mesh.exterior_facets[:, 0], 1 << mesh.exterior_facets[:, 1])
    touched = parts["facets"] & exterior[parts["cell"]]
    part, facet = np.nonzero(touched[:, None] >> np.arange(mesh.dim + 1) & 1)
    corners = mesh.coordinates()[mesh.cells[parts["cell"][part]]]
    middles = (corners.sum(axis=1) - corners[np.arange(len(part)), facet]) / mesh.dim
    lower, upper = lattice.on_faces(middles)
    rows, steps = np.c_[middles, names[part]][lower.any(axis=1)], upper[upper.any(axis=1)]
    leaving, reach = upper.any(axis=1), 2 * lattice.rounding
    wanted = middles[leaving] - steps * lattice.periods
    rows = np.vstack([rows, from_other_ranks(mesh.comm, rows, rows[:, None, :3], wanted, reach)])
    pairs = cKDTree(wanted).sparse_distance_matrix(
        cKDTree(rows[:, :3]), reach, output_type="ndarray"
    )
    return np.c_[names[part][leaving][pairs["i"]], rows[pairs["j"], 3], steps[pairs["i"]]]


def _groups(links: np.ndarray) -> list[tuple[list[int], bool]]:
    """Return each connected group of names, and whether it reaches one of its own images."""
    neighbours = defaultdict(list)
    for first, second, *step in links.tolist():
        neighbours[first].append((second, np.array(step)))
        neighbours[second].append((first, -np.array(step)))
    groups, places = [], {}
    for start in neighbours:
        if start not in places:
            group, endless, places[start] = [start], False, np.zeros(3, int)
            for name in group:
                for other, step in neighbours[name]:
                    if other not in places:
                        places[other] = places[name] + step
                        group.append(other)
                    endless |= bool(np.any(places[other] != places[name] + step))
            groups.append((group, endless))
    return groups


def anchor_across_faces(
    mesh: Background, lattice: Lattice, parts: np.ndarray, anchored: np.ndarray, endless: bool
) -> None:
    """Anchor the bodies that are joined to anchored ones, across ranks and faces. Collective.

    Args:
        mesh: The mesh.
        lattice: Its box.
        parts: The region's parts in each cell, from ``dm_components``.
        anchored: Whether each of this rank's bodies is anchored. It is changed in place.
        endless: Whether to anchor the bodies that run through the whole lattice too.
    """
    comm = mesh.comm
    first = sum(comm.allgather(len(parts))[: comm.rank])
    names = first + parts["body"].astype(np.int64)
    links = [_across_ranks(mesh, parts["cell"], names), _across_faces(mesh, lattice, parts, names)]
    # There is one link for each pair of bodies, so every rank can join them all.
    shared = np.vstack(comm.allgather(np.unique(np.vstack(links).astype(np.int64), axis=0)))
    held = set(np.concatenate(comm.allgather(first + np.flatnonzero(anchored))).tolist())
    for group, wraps in _groups(shared):
        if (endless and wraps) or held.intersection(group):
            own = np.array(group) - first
            anchored[own[(own >= 0) & (own < len(parts))]] = True

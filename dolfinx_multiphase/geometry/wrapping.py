# SPDX-License-Identifier: MIT
"""Joining the bodies of a region across ranks, and across the faces of a periodic cell."""

import numpy as np
from scipy.spatial import cKDTree

from dolfinx import la
from dolfinx_multiphase.geometry.background import Background
from dolfinx_multiphase.geometry.exchange import from_other_ranks
from dolfinx_multiphase.geometry.joining import Components, names_of
from dolfinx_multiphase.geometry.periodic import Lattice
from dolfinx_multiphase.parallel import greatest


def _across_ranks(mesh: Background, cells: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Link the name of each part of a ghost cell to its owner's name for it.

    Every rank lists a cell's parts in the same order.
    """
    slots = np.arange(len(cells)) - np.searchsorted(cells, cells)
    width = int(greatest(mesh.comm, slots.max(initial=0))) + 1
    slots += width * cells.astype(np.int64)
    owners = la.vector(mesh.mesh.topology.index_map(mesh.dim), width)
    owners.array[slots] = names
    owners.scatter_forward()
    ghost = cells >= mesh.num_owned_cells
    return np.c_[names[ghost], owners.array[slots[ghost]]]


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


def joined_bodies(
    mesh: Background, lattice: Lattice | None, parts: np.ndarray, bodies: np.ndarray, count: int
) -> Components:
    """Join this rank's bodies to those of other ranks, and across periodic faces. Collective.

    Args:
        mesh: The mesh.
        lattice: Its box, if it repeats.
        parts: The region's parts in each cell, from ``dm_components``.
        bodies: The number of each part's body on this rank.
        count: How many such bodies there are.
    """
    names = names_of(mesh.comm, bodies)
    links = _across_ranks(mesh, parts["cell"], names)
    if lattice is not None:
        no_steps = np.pad(links, [(0, 0), (0, 3)])
        links = np.vstack([no_steps, _across_faces(mesh, lattice, parts, names)])
    links[:, 0] -= names_of(mesh.comm, np.zeros(1))
    return Components(mesh.comm, count, links)

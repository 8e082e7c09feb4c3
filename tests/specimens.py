# SPDX-License-Identifier: MIT
"""Places, meshes and designs that the tests of the ready-made models share."""

import numpy as np
from helpers import WORLD

import dolfinx_multiphase as dm
from dolfinx import mesh


def at(axis, value):
    return lambda x: np.isclose(x[axis], value)


LEFT, RIGHT, BOTTOM, TOP = at(0, 0), at(0, 1), at(1, 0), at(1, 1)


def rectangle(width, height, counts):
    corners, crossed = [[0, 0], [width, height]], mesh.DiagonalType.crossed
    return mesh.create_rectangle(WORLD, corners, counts, diagonal=crossed)


def radius(x):
    return np.hypot(x[0], x[1])


def order(errors):
    """The mean order of convergence on meshes that are each twice as fine as the last."""
    return np.log2(abs(errors[0] / errors[-1])) / (len(errors) - 1)


def tagged(domain, dim, number):
    """Tags for all local cells or facets, from a function of their midpoints."""
    domain.topology.create_connectivity(dim, domain.topology.dim)
    index_map = domain.topology.index_map(dim)
    entities = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = number(mesh.compute_midpoints(domain, dim, entities).T)
    return mesh.meshtags(domain, dim, entities, np.asarray(values, np.int32))


def fitted_ring(n, radii, phases):
    """A quarter of a ring, with a phase between each two radii, and void within and without."""
    ring = rectangle(1, 1, [n * len(phases), 2 * n])
    tags = tagged(ring, 2, lambda x: 1 + x[0] * len(phases))
    free = mesh.locate_entities_boundary(ring, 1, lambda x: LEFT(x) | RIGHT(x))
    x = ring.geometry.x
    r, angle = np.interp(x[:, 0], np.linspace(0, 1, len(radii)), radii), np.pi / 2 * x[:, 1]
    x[:, 0], x[:, 1] = r * np.cos(angle), r * np.sin(angle)
    return dm.FittedDesign(ring, phases, tags, free_facets=free, volume=1)


def cut_ring(n, radii, phases):
    """The same, cut out of the unit square."""
    start = {
        name: lambda x, a=a, b=b: np.maximum(a - radius(x), radius(x) - b)
        for name, a, b in zip(phases, radii, radii[1:])
    }
    if len(phases) == 1:
        return dm.Design(rectangle(1, 1, [n, n]), phases, start=start)

    def layout(body, core):
        return dict(zip(phases, [body & core, body - core]))

    design = dm.Design(rectangle(1, 1, [n, n]), phases, layout=layout)
    body, core = design.level_sets
    body.interpolate(lambda x: np.maximum(radii[0] - radius(x), radius(x) - radii[2]))
    core.interpolate(lambda x: radius(x) - radii[1])
    return design

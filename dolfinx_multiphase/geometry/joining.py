# SPDX-License-Identifier: MIT
"""The connected components of a graph whose nodes are spread over the ranks."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_multiphase.geometry.exchange import Parcels, by_rank, deliver, stacked, swap
from dolfinx_multiphase.parallel import anywhere, preceding

#: A node's name is its rank times this, plus its number there. A float holds that exactly on up
#: to two million ranks.
_STRIDE = 2**32


def names_of(comm: MPI.Comm, nodes: np.ndarray) -> np.ndarray:
    """Return the names by which other ranks know some of this rank's nodes, as floats."""
    return float(comm.rank * _STRIDE) + nodes


def _decoded(names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.divmod(names.astype(np.int64), _STRIDE)


class Components:
    """Nodes joined by links, where a node is what one rank holds of a body. All is collective.

    Linked nodes pass the lowest name that they know to each other until none learns a lower one.
    That name is their component's root. A rank hears only of its own nodes' links, and the number
    of rounds is the number of ranks that a body runs through from end to end.

    Args:
        comm: The ranks that take part.
        count: The number of this rank's nodes.
        links: Rows of one of those nodes and the name of another, from :func:`names_of`. On a
            periodic mesh, further columns give the step from the first's box to the second's.
    """

    def __init__(self, comm: MPI.Comm, count: int, links: np.ndarray) -> None:
        self._comm, self._names, width = comm, names_of(comm, np.arange(count)), links.shape[1]
        useful = (names_of(comm, links[:, 0]) != links[:, 1]) | links[:, 2:].any(axis=1)
        links = np.unique(links[useful], axis=0)
        ranks, others = _decoded(links[:, 1])
        reverse = np.c_[others, names_of(comm, links[:, 0]), -links[:, 2:]]
        told, heard = by_rank(ranks, links), deliver(comm, by_rank(ranks, reverse), width)
        # A rank receives along the links that it gave and then along those that it heard of.
        # So it sends along them in the opposite order.
        none = np.empty((0, width))
        ends, senders = {}, {}
        for rank in sorted({*told, *heard}):
            pair = [told.get(rank, none), heard.get(rank, none)]
            ends[rank] = np.vstack(pair)
            senders[rank] = np.vstack(pair[::-1])[:, 0].astype(int)
        links = stacked(ends, width)
        self._nodes, steps = links[:, 0].astype(int), links[:, 2:]
        # Each node's root, and the step from its own box to the root's.
        state = np.c_[self._names, np.zeros((count, width - 2))]
        while True:
            parcels = {rank: state[nodes] for rank, nodes in senders.items()}
            offers = stacked(swap(comm, parcels, ends, width - 1), width - 1)
            offers[:, 1:] += steps
            lower = np.flatnonzero(offers[:, 0] < state[self._nodes, 0])
            if not anywhere(comm, len(lower)):
                break
            lower = lower[np.argsort(offers[lower, 0], kind="stable")]
            nodes, first = np.unique(self._nodes[lower], return_index=True)
            state[nodes] = offers[lower[first]]
        self._roots = state[:, 0]
        self._wrapping = np.any(offers != state[self._nodes], axis=1)

    @cached_property
    def _routes(self) -> tuple[dict[int, np.ndarray], Parcels]:
        """This rank's nodes by the rank of their roots, and the roots here of each rank's nodes."""
        ranks, roots = _decoded(self._roots)
        heard = deliver(self._comm, by_rank(ranks, roots), 1)
        nodes = by_rank(ranks, np.arange(len(ranks)))
        return nodes, {rank: heard[rank][:, 0].astype(int) for rank in sorted(heard)}

    def _from_roots(self, values: np.ndarray) -> np.ndarray:
        """Give each node its root's value."""
        (nodes, roots), result = self._routes, np.empty(len(values))
        parcels = {rank: values[wanted] for rank, wanted in roots.items()}
        for rank, rows in swap(self._comm, parcels, nodes, 1).items():
            result[nodes[rank]] = rows[:, 0]
        return result

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return, for each of this rank's nodes, the sum of the values over its component."""
        (nodes, roots), sums = self._routes, np.zeros(len(values))
        parcels = {rank: values[chosen] for rank, chosen in nodes.items()}
        for rank, rows in swap(self._comm, parcels, roots, 1).items():
            np.add.at(sums, roots[rank], rows[:, 0])
        return self._from_roots(sums)

    def numbers(self) -> np.ndarray:
        """Number the components from 0, in the order of their roots. Return each node's number."""
        is_root = self._roots == self._names
        first = preceding(self._comm, int(is_root.sum()))
        return self._from_roots(first + np.cumsum(is_root) - 1).astype(int)

    def closing_loops(self) -> np.ndarray:
        """Mark some node of each component that reaches one of its own periodic images."""
        return np.bincount(self._nodes, self._wrapping, len(self._names)) > 0

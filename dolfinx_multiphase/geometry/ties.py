# SPDX-License-Identifier: MIT
"""Moving values between the entries of a distributed array that stand for one point."""

from mpi4py import MPI

import numpy as np

from dolfinx import common, la
from dolfinx_multiphase.geometry.exchange import by_rank, deliver, stacked
from dolfinx_multiphase.geometry.periodic import Lattice
from dolfinx_multiphase.parallel import preceding


def _exchanged(
    buffers: dict[int, la.Vector], index_map: common.IndexMap, values: np.ndarray
) -> tuple[la.Vector, np.ndarray]:
    """Return a ghosted vector that starts with these values, then zeros, and a view of its rows."""
    width = int(np.prod(values.shape[1:]))
    if width not in buffers:
        buffers[width] = la.vector(index_map, width)
    rows = buffers[width].array.reshape(-1, *values.shape[1:])
    rows[: len(values)], rows[len(values) :] = values, 0
    return buffers[width], rows


class Remote:
    """Access to some entries of a distributed array. Arrays hold this rank's own rows.

    All is collective.

    Args:
        comm: The ranks that take part.
        size: The number of this rank's entries, which are numbered rank after rank.
        numbers: The global numbers of the entries that this rank refers to. They may repeat.
    """

    def __init__(self, comm: MPI.Comm, size: int, numbers: np.ndarray) -> None:
        starts = np.cumsum([0, *comm.allgather(size)])
        self._owners = np.searchsorted(starts, numbers, side="right") - 1
        self._places, foreign = numbers - starts[self._owners], self._owners != comm.rank
        ghosts, first = np.unique(numbers[foreign], return_index=True)
        ranks = self._owners[foreign][first].astype(np.int32)
        self._index_map = common.IndexMap(comm, size, ghosts, ranks, 0)
        self._slots = np.where(foreign, size + np.searchsorted(ghosts, numbers), self._places)
        self._comm, self._size, self._buffers = comm, size, dict[int, la.Vector]()

    def fetched(self, values: np.ndarray) -> np.ndarray:
        """Return the rows that are referred to."""
        vector, rows = _exchanged(self._buffers, self._index_map, values)
        vector.scatter_forward()
        return rows[self._slots]

    def added(self, amounts: np.ndarray) -> np.ndarray:
        """Return the array that is the sum of an amount for each reference."""
        vector, rows = _exchanged(self._buffers, self._index_map, amounts[:0])
        np.add.at(rows, self._slots, amounts)
        vector.scatter_reverse(la.InsertMode.add)
        return rows[: self._size].copy()

    def least(self, values: np.ndarray) -> np.ndarray:
        """Return the array that is the least of zero and a number for each reference."""
        result, chosen = np.zeros(self._size), values < 0
        parcels = by_rank(self._owners[chosen], np.c_[self._places, values][chosen])
        places, offers = stacked(deliver(self._comm, parcels, 2), 2).T
        np.minimum.at(result, places.astype(int), offers)
        return result


class Ties:
    """Entries that are images of others. Arrays hold this rank's own rows. All is collective.

    Args:
        comm: The ranks that take part.
        size: The number of this rank's entries, which are numbered rank after rank.
        images: The local numbers of its images.
        originals: The global number of each one's original.

    Attributes:
        columns: The global number of each entry's original, or else its own.
    """

    def __init__(
        self, comm: MPI.Comm, size: int, images: np.ndarray, originals: np.ndarray
    ) -> None:
        self._images, self._originals = images, Remote(comm, size, originals)
        self.columns = preceding(comm, size) + np.arange(size)
        self.columns[images] = originals

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """Move each image's value to its original, by adding it there and leaving zero."""
        result = values + self._originals.added(values[self._images])
        result[self._images] = 0
        return result

    def copied(self, values: np.ndarray) -> np.ndarray:
        """Give each image its original's value."""
        result = values.astype(float)
        result[self._images] = self._originals.fetched(values)
        return result


class Images:
    """The images among a mesh's vertices or edges. Arrays include ghosts. All is collective.

    Args:
        lattice: The box that repeats. With None there are no images, and nothing is changed.
        index_map: The distribution of the points.
        points: Their coordinates.
    """

    def __init__(
        self, lattice: Lattice | None, index_map: common.IndexMap, points: np.ndarray
    ) -> None:
        self._index_map, self._size = index_map, index_map.size_local
        self._ties, self._buffers = None, dict[int, la.Vector]()
        if lattice is not None:
            numbers = np.arange(*index_map.local_range)
            pairs = lattice.originals(index_map.comm, points[: self._size], numbers)
            self._ties = Ties(index_map.comm, self._size, *pairs)
            self._counts = np.maximum(self._ties.gathered(np.ones(self._size)), 1)

    def of_originals(self, values: np.ndarray) -> np.ndarray:
        """Give each image its original's values."""
        if self._ties is None:
            return values
        owned = self._ties.copied(values[: self._size])
        vector, rows = _exchanged(self._buffers, self._index_map, owned)
        vector.scatter_forward()
        return rows.copy()

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Give a point and its images the mean of their values."""
        if self._ties is None:
            return values
        return self.of_originals((self._ties.gathered(values[: self._size]).T / self._counts).T)

    def differ(self, marks: np.ndarray) -> np.ndarray:
        """Tell which points are marked at some of their images, but not at all."""
        return self.mean(1.0 * marks) % 1 != 0

    def level_set(self, values: np.ndarray) -> np.ndarray:
        """Make a level set periodic. Where its sides disagree, the face becomes its surface."""
        if self._ties is None:
            return values
        return np.where(self.differ(values < 0), 0.0, self.mean(values))

# SPDX-License-Identifier: MIT
"""Messages between the few ranks that have something to tell each other.

No array here has an entry for each rank, as those of an all-to-all exchange do.
"""

from collections.abc import Callable, Iterable, Mapping

from mpi4py import MPI

import numpy as np

from dolfinx_multiphase.parallel import greatest

#: The tag of :func:`swap`, and then the two of :func:`deliver`. DOLFINx's own are far lower.
_TAG = 28_000

#: Under this key a communicator holds the tag of its last delivery.
_LAST_TAG = MPI.Comm.Create_keyval(nopython=True)

#: Rows of floats, by the rank that they go to or come from.
Parcels = Mapping[int, np.ndarray]


def _sent(send: Callable, parcels: Parcels, tag: int) -> list[MPI.Request]:
    return [send(np.ascontiguousarray(rows, float), rank, tag) for rank, rows in parcels.items()]


def _received(comm: MPI.Comm, status: MPI.Status, width: int) -> np.ndarray:
    rows = np.empty(status.Get_count(MPI.DOUBLE))
    comm.Recv(rows, status.source, status.tag)
    return rows.reshape(-1, width)


def by_rank(ranks: np.ndarray, rows: np.ndarray) -> dict[int, np.ndarray]:
    """Sort rows into parcels, given the rank that each goes to. Their order is kept."""
    return {int(rank): rows[ranks == rank] for rank in np.unique(ranks)}


def stacked(parcels: Parcels, width: int) -> np.ndarray:
    """Return the rows of all parcels, in the order of their ranks."""
    return np.vstack([np.empty((0, width)), *(parcels[rank] for rank in sorted(parcels))])


def swap(comm: MPI.Comm, parcels: Parcels, sources: Iterable[int], width: int) -> Parcels:
    """Send parcels to ranks that expect them, and receive one from each of ``sources``."""
    requests, status, found = _sent(comm.Isend, parcels, _TAG), MPI.Status(), {}
    for rank in sources:
        comm.Probe(rank, _TAG, status)
        found[rank] = _received(comm, status, width)
    MPI.Request.Waitall(requests)
    return found


def deliver(comm: MPI.Comm, parcels: Parcels, width: int) -> Parcels:
    """Send parcels to ranks that do not expect them, and return those that arrive. Collective.

    This is the nonblocking consensus, NBX, of Hoefler, Siebert and Lumsdaine: a rank enters a
    barrier once its own parcels have been taken, and goes on receiving until all have entered.
    """
    # A rank can be one delivery ahead of another, so successive ones use different tags.
    tag = _TAG + 1 + (comm.Get_attr(_LAST_TAG) == _TAG + 1)
    comm.Set_attr(_LAST_TAG, tag)
    requests, status, found = _sent(comm.Issend, parcels, tag), MPI.Status(), {}
    barrier = None
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            found[status.source] = _received(comm, status, width)
        elif barrier is None and MPI.Request.Testall(requests):
            barrier = comm.Ibarrier()
    return found


def _within(low: np.ndarray, high: np.ndarray, searches: np.ndarray) -> np.ndarray:
    """Tell whether boxes are in reach of searches, which are rows of two corners and a reach."""
    gaps = np.maximum(np.maximum(low - searches[..., 3:6], searches[..., :3] - high), 0)
    return np.linalg.norm(gaps, axis=-1) < searches[..., 6]


def _bins(whole: np.ndarray, count: int, low: np.ndarray, high: np.ndarray) -> list[int]:
    """Cut the box ``whole`` into at most ``count`` near-cubes, and list those that a box meets."""
    low, high, sides = np.maximum(low, whole[0]), np.minimum(high, whole[1]), whole[1] - whole[0]
    if np.any(low > high):
        return []
    shares = sides / (sides.max() or 1)
    # A flat or slender box is cut along its longer sides only.
    width = np.max((np.cumprod(np.sort(shares)[::-1]) / count) ** (1 / np.arange(1, 4))) or 1
    shape = np.maximum(shares / width + 1e-9, 1).astype(int)
    places = (np.array([low, high]) - whole[0]) / np.where(sides > 0, sides, 1) * shape
    first, last = np.minimum(places.astype(int), shape - 1)
    block = np.indices(last - first + 1).reshape(3, -1) + first[:, None]
    return (np.ravel_multi_index(tuple(block), shape) % count).tolist()


def _partners(comm: MPI.Comm, held: np.ndarray, search: np.ndarray) -> tuple[Parcels, list[int]]:
    """Return the other ranks' searches that reach the box ``held``, and the ranks that ours does.

    Each rank is in charge of one bin of the space that the items fill. It hears of the boxes and
    searches that meet its bin, and introduces those that are in reach to each other.
    """
    whole = greatest(comm, held * [[-1], [1]]) * [[-1], [1]]
    if np.any(whole[0] > whole[1]):
        return {}, []
    bins = set(_bins(whole, comm.size, *held))
    if np.all(search[:3] <= search[3:6]):
        margin = 1.001 * search[6]
        bins.update(_bins(whole, comm.size, search[:3] - margin, search[3:6] + margin))
    notice: np.ndarray = np.r_[held.ravel(), comm.rank, search]
    heard = deliver(comm, dict.fromkeys(bins, notice), 14)
    rows = stacked(heard, 14)
    near = _within(rows[:, None, :3], rows[:, None, 3:6], rows[:, 7:])
    np.fill_diagonal(near, False)
    # An answer has a row for each partner: whether to send to it, whether to receive from it, its
    # rank, and its search.
    answers = {
        rank: np.c_[near[i], near[:, i], rows[:, 6:]][near[i] | near[:, i]]
        for i, rank in enumerate(sorted(heard))
    }
    rows = stacked(swap(comm, answers, bins, 10), 10)
    searches = {int(row[2]): row[3:] for row in rows if row[0]}
    return searches, sorted({int(row[2]) for row in rows if row[1]})


def from_other_ranks(
    comm: MPI.Comm, rows: np.ndarray, corners: np.ndarray, points: np.ndarray, reach: float
) -> np.ndarray:
    """Receive the other ranks' rows that lie within ``reach`` of the box round ``points``.

    Args:
        comm: The ranks that take part.
        rows: This rank's data, as floats, with one entry along the first axis for each item.
        corners: Points that bound each item, shape (items, corners, 3).
        points: Where this rank is going to search, shape (n, 3).
        reach: How far it is going to look.
    """
    if comm.size == 1:
        return rows[:0]
    low, high = corners.min(axis=1), corners.max(axis=1)
    held = np.array([low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)])
    box = np.r_[points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf), reach]
    searches, sources = _partners(comm, held, box)
    parcels = {rank: rows[_within(low, high, search)] for rank, search in searches.items()}
    width = int(np.prod(rows.shape[1:]))
    return stacked(swap(comm, parcels, sources, width), width).reshape(-1, *rows.shape[1:])

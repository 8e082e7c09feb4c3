# SPDX-License-Identifier: MIT
"""Exchanges between neighbouring ranks give what gathering everything would."""

import numpy as np
import pytest
from helpers import WORLD
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dolfinx_multiphase import parallel
from dolfinx_multiphase.geometry.exchange import from_other_ranks
from dolfinx_multiphase.geometry.joining import Components, names_of


@pytest.mark.parametrize("sides", [(1, 1, 1), (5, 1, 0), (1e-9, 0, 0), (0, 0, 0)])
def test_a_rank_receives_just_the_items_within_its_reach(sides):
    rng = np.random.default_rng(WORLD.rank)
    for reach in (max(sides) or 1) * np.repeat([1e-3, 0.1, 0.5, np.inf], 5):
        items, points = (
            sides * (rng.random(3) + 0.3 * rng.random((rng.choice([0, 1, 30]), 3))) for _ in "ab"
        )
        others = WORLD.allgather(items)
        others = np.vstack([items[:0], *others[: WORLD.rank], *others[WORLD.rank + 1 :]])
        found = from_other_ranks(WORLD, items, items[:, None], points, reach)
        expected = others[:0]
        if len(points):
            nearest = np.clip(others, points.min(axis=0), points.max(axis=0))
            expected = others[np.linalg.norm(others - nearest, axis=1) < reach]
        assert WORLD.allreduce(not np.array_equal(found, expected)) == 0


@pytest.mark.parametrize("density", [0, 0.4, 1])
def test_components_across_ranks_are_those_of_the_whole_graph(density):
    rng, counts = np.random.default_rng(0), np.resize([20, 7, 0], WORLD.size)
    count, first = counts[WORLD.rank], counts[: WORLD.rank].sum()
    names = np.concatenate(WORLD.allgather(names_of(WORLD, np.arange(count))))
    ends, values = (
        rng.integers(len(names), size=(2, int(density * len(names)))),
        rng.random(len(names)),
    )
    graph = coo_array((np.ones(ends.shape[1]), ends), shape=(len(names),) * 2)
    labels, own = connected_components(graph, directed=False)[1], slice(first, first + count)
    given = ends[:, (ends[0] >= first) & (ends[0] < first + count)]
    joined = Components(WORLD, count, np.c_[given[0] - first, names[given[1]]])
    numbers, sums = joined.numbers(), joined.sums(values[own])
    assert np.array_equal(numbers, labels[own])
    assert sums == pytest.approx(np.bincount(labels, values)[labels[own]])


def test_reductions_agree_whatever_type_each_rank_gives():
    first = WORLD.rank == 0
    assert parallel.total(WORLD, 0.5 if first else 1) == WORLD.size - 0.5
    assert parallel.greatest(WORLD, [np.nan if first else 1, -WORLD.rank]).tolist() == [np.inf, 0]
    assert parallel.anywhere(WORLD, [2 * first, False]).tolist() == [True, False]
    assert parallel.preceding(WORLD, 2**40) == WORLD.rank * 2**40


def test_a_rank_that_waits_alone_gives_up_and_a_late_one_learns_of_it():
    aside = WORLD.Dup()
    assert parallel.all_arrive(aside, 60)
    if WORLD.rank == 0:
        answer = parallel.all_arrive(aside, 0.01)
    WORLD.barrier()
    if WORLD.rank > 0:
        answer = parallel.all_arrive(aside, 60)
    assert WORLD.allgather(answer) == [WORLD.size == 1] * WORLD.size

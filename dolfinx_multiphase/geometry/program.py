# SPDX-License-Identifier: MIT
"""Set expressions as flat lists of Boolean operations: compiling them, and comparing them."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dolfinx_multiphase.geometry.core import lib

if TYPE_CHECKING:
    from dolfinx_multiphase.geometry.sets import Domain, Region


@dataclass(frozen=True)
class Program:
    """A set expression in the core's terms; see ``dm_geometry`` in ``cpp/interface/core.h``.

    Attributes:
        nodes: Triples (operation, left, right), whose operands are earlier nodes. That of
            ``DM_LEVEL_SET`` is instead the number of a level set, and means that it is negative.
        back: The node that is the region, or that lies behind the surface.
        front: The node that lies in front of the surface; -1 for a region.
        dependent: Whether some level sets are linear combinations of the others.
    """

    nodes: tuple[tuple[int, int, int], ...]
    back: int
    front: int = -1
    dependent: bool = False


def compile_regions(roots: list[Region], keys: Sequence[Hashable]) -> Program:
    """Flatten one or two regions, with each repeated part once.

    The trees are walked with a stack, since a union of many shapes is too deep for recursion.

    Args:
        roots: A region, or what lies behind and in front of a surface.
        keys: The keys of the level sets' snapshots, in the order in which the core gets them.
    """
    numbers = {key: i for i, key in enumerate(keys)}
    nodes: dict[tuple[int, int, int], int] = {}
    done: dict[int, int] = {}
    pending = roots[::-1]
    while pending:
        region = pending[-1]
        if missing := [a for a in region._operands if id(a) not in done]:
            pending += missing[::-1]
            continue
        operands = [done[id(a)] for a in region._operands] or [numbers[region._keys[0]]]
        node = region._op, operands[0], operands[-1]
        done[id(pending.pop())] = nodes.setdefault(node, len(nodes))
    back, *front = (done[id(root)] for root in roots)
    return Program(tuple(nodes), back, front[0] if front else -1)


def same_set(a: Domain, b: Domain) -> bool:
    """Whether two sets are written alike in the same level sets."""
    return a._key == b._key


def is_within(a: Region, b: Region) -> bool:
    """Whether ``a`` lies in ``b`` whatever the level sets' values, by comparing truth tables.

    A table has 2^n bits for n level sets. Beyond 20, only sets that are written alike count.
    """
    level_sets = list(dict.fromkeys(a._keys + b._keys))
    if len(level_sets) > 20:
        return same_set(a, b)
    # Each node's truth table is one long integer, with a bit for each pattern of signs.
    program = compile_regions([a, b], level_sets)
    tables: list[int] = []
    everything = (1 << 2 ** len(level_sets)) - 1
    for op, left, right in program.nodes:
        if op == lib.DM_LEVEL_SET:
            table = (1 << 2**left) - 1
            for i in range(left + 1, len(level_sets)):
                table |= table << 2**i
        elif op == lib.DM_NOT:
            table = everything ^ tables[left]
        else:
            table = (
                tables[left] & tables[right] if op == lib.DM_AND else tables[left] | tables[right]
            )
        tables.append(table)
    return not tables[program.back] & ~tables[program.front]

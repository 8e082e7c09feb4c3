# SPDX-License-Identifier: MIT
"""When a stage of the optimiser in ``descent.py`` has converged, or can get no further."""

import numpy as np

from dolfinx_multiphase.optimise.sensitivities import Point
from dolfinx_multiphase.optimise.state import EVERY, JUMPS, TOLERANCE, WINDOW, Memory, Scale

#: A constraint that may pull this many times harder than the objective has had its chance.
HOPELESS = 10


def status_at(
    here: Point, violations: np.ndarray, unequal: np.ndarray, memory: Memory, scale: Scale
) -> str:
    """Return ``"running"``, ``"converged"``, ``"constraints_unmet"`` or ``"stalled"``.

    A feasible design has converged once its Lagrangian has ceased to fall. An infeasible one stops
    once nothing changes any more.

    Args:
        here: The current design.
        violations: How far each constraint is from holding there, over its scale.
        unequal: Whether each is an inequality.
        memory: The stage's past.
        scale: The stage's aims.
    """
    recent, weights = np.array(memory.recent), np.r_[1, memory.multipliers]
    if np.any(violations > scale.allowed(unequal)):
        still = len(recent) > WINDOW and np.all(np.ptp(recent, 0) <= TOLERANCE * here.scales)
        return "constraints_unmet" if still and memory.cap > HOPELESS else "running"
    if memory.stale >= (1 + scale.final) * WINDOW and not memory.exploring:
        # Large jumps, or a hole that comes and goes, never let the values stand still.
        if here.values @ weights - memory.lowest < 2 * JUMPS[0] * here.scales[0]:
            return "converged"
        return "stalled" if memory.stale >= 4 * WINDOW else "running"
    if len(recent) <= 2 * EVERY:
        return "running"
    merits, tolerance = recent @ weights, scale.tolerance * here.scales[0]
    # The means of the window's thirds see through small jumps. Where there are none, one round of
    # tries at the topology is enough to show as slow a fall.
    means = [third.mean() for third in np.array_split(merits, 3)]
    smooth = np.ptp(merits[-2 * EVERY - 1 :]) < tolerance / 2
    settled = smooth or (len(recent) > WINDOW and np.ptp(means) < tolerance)
    return "converged" if settled else "running"

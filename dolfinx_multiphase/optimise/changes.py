# SPDX-License-Identifier: MIT
"""The iterations of the optimiser in ``descent.py`` that change the topology.

``topology.py`` and ``pruning.py`` propose changes from estimates. Here a solve confirms them.
"""

import numpy as np

from dolfinx_multiphase.levelset.surfaces import material_surface
from dolfinx_multiphase.optimise import pruning, topology
from dolfinx_multiphase.optimise.judge import Judge
from dolfinx_multiphase.optimise.state import WINDOW, Memory, Scale

#: While exploring, a change of topology may lose this many times what it gains. A round hole costs
#: up to three times what it will once its shape has adapted.
BOLDNESS = 2.0

#: No removal may raise the objective by more than this share. A constraint that is hard
#: to meet has a large multiplier, which would otherwise pay for breaking the design.
RUINOUS = 0.25


class Changes:
    """Try changes of topology on a judge's design. All is collective.

    The methods take the Lagrangian's weight on each functional, and tell whether they changed it.
    """

    def __init__(self, judge: Judge, scale: Scale, memory: Memory) -> None:
        self._judge, self._scale, self._memory = judge, scale, memory

    def remove(self, weights: np.ndarray) -> bool:
        """Try removing thin members and gaps, and then specks."""
        judge, changed = self._judge, False
        thin, nouns = judge.here.model.thin, ("spare member", "idle part", "thin part")
        found = pruning.removals(judge.design, thin, weights, self._scale.h, judge.symmetry)
        for batches in list(found):
            changed |= any(self._made("removing", *pair, weights) for pair in zip(nouns, batches))
        judge.restore()
        if "void" in judge.design._layout.names:
            specks = topology.specks(judge.design, judge.symmetry)
            changed |= self._made("removing", "speck", specks, weights)
            judge.restore()
        return changed

    def insert(self, weights: np.ndarray) -> bool:
        """Try drawing back from the mesh's boundary, and then new holes and inclusions."""
        judge, here, design = self._judge, self._judge.here, self._judge.design
        assert here.densities is not None
        misses, sizes = here.values[1:], np.maximum(here.sizes[1:], np.finfo(float).tiny)
        # An inequality that is not yet active helps to rank places, the more so as it draws near.
        floor = np.where(judge.unequal, here.prices / 2 * (sizes / (sizes + abs(misses))), -np.inf)
        terms = here.densities * np.r_[1, np.maximum(weights[1:], floor)]
        # Members will thin by the factor that the constraints have still to go. Walls must be that
        # much thicker than the least thickness now, or the design ends with more than it can hold.
        stretch = np.where(misses > 0, sizes, sizes - misses) / np.where(
            misses > 0, np.maximum(sizes - misses, sizes / 5), np.maximum(sizes, -misses / 4)
        )
        wall = stretch[here.sizes[1:] > 0].max(initial=1) * self._scale.finest
        wall = max(wall, 1.5 * self._scale.limits.max())
        in_void = not judge.islands.possible
        holes = topology.insertions(design, here.surfaces, terms, wall, in_void, judge.symmetry)
        layers = []
        if self._memory.exploring and "void" in design._layout.names:
            surface, supports = material_surface(here.surfaces), judge.connections.supports
            layers = topology.peelings(design, surface, terms, supports, judge.symmetry)
        changed = self._made("adding", "surface at the mesh's boundary", layers, weights)
        changed |= self._made("adding", "hole or inclusion", holes, weights)
        judge.restore()
        return changed

    def _made(
        self, verb: str, noun: str, proposals: list[topology.Proposal], weights: np.ndarray
    ) -> bool:
        """Try all the proposals at once, then the best third, and so on, in at most four solves.

        One that fails alone is remembered for two ``WINDOW``s, and none near it is tried till then.
        """
        memory, judge, design = self._memory, self._judge, self._judge.design
        memory.refused = [row for row in memory.refused if memory.age - row[3] < 2 * WINDOW]
        known, near = np.reshape(memory.refused, (-1, 4))[:, :3], 2 * self._scale.limits.max()
        fresh = [p for p in proposals if np.all(np.linalg.norm(known - p.place, axis=1) > near)]

        def objection(terms: np.ndarray) -> str:
            if verb == "removing" and (rise := terms[0] / judge.here.scales[0]) > RUINOUS:
                return f"the objective rises by {rise:.0%}"
            if memory.exploring and verb == "adding":
                terms = terms[:-1]  # A hole's rim costs least once the hole has grown.
            gain, loss = abs(terms[terms < 0]).sum(), terms[terms > 0].sum()
            allowed = (BOLDNESS if memory.exploring else 1) * gain - 1e-6 * judge.here.scales[0]
            weighed.append(count)
            return f"it loses {loss:.2g} and gains {gain:.2g}" * bool(loss >= allowed)

        count, weighed = len(fresh), list[int]()
        for _ in range(4):
            # If the best one alone does not pay, the rest will not. One that breaks the design
            # says nothing of them.
            if not fresh or 1 in weighed:
                break
            what = f"{verb} {count} × {noun}"
            values = topology.painted(design, judge.start, fresh[:count], judge.symmetry)
            values = design._redistanced(values)
            if judge.accepts(what, values, weights, objection, removing=verb == "removing"):
                judge.log.notes.append(f"accepted {what}")
                judge.keep()
                memory.slope = 0.0
                return True
            if count == 1:
                memory.refused.append([*fresh.pop(0).place.tolist(), memory.age])
            count = max(count // 3, 1)
        return False

# SPDX-License-Identifier: MIT
"""Keeping each set's cut up to date with its level sets.

There is no ``update()`` to call. Whatever needs a cut asks for it here, and the mesh is cut again
only if a level set differs from its snapshot. All forms on one set share its cut.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from dolfinx_multiphase.geometry.coincident import reconcile
from dolfinx_multiphase.geometry.cut import Cut
from dolfinx_multiphase.geometry.snapshot import refresh

if TYPE_CHECKING:
    from dolfinx_multiphase.geometry.sets import Domain


def current_cuts(*domains: Domain) -> list[Cut]:
    """Return each set's cut of the cells, at its level sets' current values. Collective."""
    refresh(list({id(s): s for domain in domains for s in domain._snapshots}.values()))
    cuts = []
    for domain in domains:
        snapshots = domain._snapshots
        versions = [snapshot.version for snapshot in snapshots]
        if domain._cached is None or domain._cached[0] != versions:
            mesh = snapshots[0].background
            cut = Cut(domain._program, mesh, *reconcile(snapshots))
            domain._cached = versions, cut
        cuts.append(domain._cached[1])
    return cuts

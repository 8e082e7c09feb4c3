# SPDX-License-Identifier: MIT
"""Constrained optimisers that move level sets, and their history.

There are two families:

- ``descent.py`` is the optimiser of :func:`minimise`, for ``densities.py`` and
  ``boundaries.py`` alike.
- ``optimiser.py`` is the base of the public optimisers, which move given level sets on one mesh.
"""

from dolfinx_multiphase.optimise.history import Step
from dolfinx_multiphase.optimise.lagrangian import AugmentedLagrangian
from dolfinx_multiphase.optimise.optimiser import Optimiser
from dolfinx_multiphase.optimise.projection import HilbertianProjection

__all__ = ["AugmentedLagrangian", "HilbertianProjection", "Optimiser", "Step"]

# SPDX-License-Identifier: MIT
"""Constrained optimisers that move level sets, and their history."""

from dolfinx_multiphase.optimise.history import Step
from dolfinx_multiphase.optimise.lagrangian import AugmentedLagrangian
from dolfinx_multiphase.optimise.optimiser import Optimiser
from dolfinx_multiphase.optimise.projection import HilbertianProjection

__all__ = ["AugmentedLagrangian", "HilbertianProjection", "Optimiser", "Step"]

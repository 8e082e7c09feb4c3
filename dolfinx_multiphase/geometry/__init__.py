# SPDX-License-Identifier: MIT
"""Regions and surfaces made of level sets, and how they cut the mesh."""

from dolfinx_multiphase.geometry.isolated import isolated_volumes
from dolfinx_multiphase.geometry.periodic import periodic_mesh
from dolfinx_multiphase.geometry.rules import Quadrature, quadrature
from dolfinx_multiphase.geometry.sets import Region, Surface, boundary, interface
from dolfinx_multiphase.geometry.triangulation import Simplices, exterior_simplices, simplices

__all__ = [
    "Quadrature",
    "Region",
    "Simplices",
    "Surface",
    "boundary",
    "exterior_simplices",
    "interface",
    "isolated_volumes",
    "periodic_mesh",
    "quadrature",
    "simplices",
]

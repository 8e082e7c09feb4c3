# SPDX-License-Identifier: MIT
"""Regions and surfaces made of level sets, and how they cut the background mesh.

``sets.py`` has the user's regions and surfaces, and ``program.py`` compiles them for the C++ core.
``snapshot.py`` notices when a level set moves, and ``current.py`` then makes a new ``Cut``. That
holds the active mesh and the cut cells' quadrature (``cut.py``), and can be differentiated
(``derivatives.py``). ``background.py`` and ``facets.py`` hold what depends on the mesh alone.
"""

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

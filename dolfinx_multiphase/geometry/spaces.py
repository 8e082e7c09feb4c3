# SPDX-License-Identifier: MIT
"""Which meshes can be cut, and which function spaces can hold a level set."""

from typing import Any

import numpy as np

import basix
import dolfinx
from dolfinx import fem


def _in_vertex_order(element: Any) -> bool:
    """Whether dof i of a P1 element is at vertex i, as the cutter takes it to be."""
    return all(list(dofs) == [i] for i, dofs in enumerate(element.entity_dofs[0]))


def check_mesh(mesh: dolfinx.mesh.Mesh) -> None:
    """Refuse a mesh that cannot be cut."""
    cell = mesh.topology.cell_type.name
    if cell not in ("triangle", "tetrahedron"):
        raise ValueError(
            f"The mesh has {cell} cells, but only simplices in 2D and 3D can be cut. "
            "Use a mesh of triangles or tetrahedra."
        )
    if mesh.geometry.cmaps[0].degree != 1:
        raise ValueError(
            "The mesh has curved (higher-order) cells, but only straight, affine ones can be cut. "
            "Use a mesh of geometric degree 1."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError(
            f"The mesh has {mesh.geometry.x.dtype} coordinates. Create it with dtype=np.float64."
        )
    if not _in_vertex_order(mesh.ufl_domain().ufl_coordinate_element().sub_elements[0]):
        raise ValueError(
            "The mesh's coordinate element has a dof_ordering. Create the mesh with an element "
            "that has none."
        )


def check_space(V: fem.FunctionSpace) -> None:
    """Refuse a space that cannot hold a level set."""
    check_mesh(V.mesh)
    element = V.ufl_element()
    remedy = 'Interpolate it into functionspace(mesh, ("Lagrange", 1)), the scalar P1 space.'
    if element.reference_value_shape != ():
        raise ValueError(f"A level set must be scalar, not vector-valued or mixed. {remedy}")
    if element.discontinuous or element.element_family != basix.ElementFamily.P:
        raise ValueError(
            f"A level set must be continuous, not discontinuous (DG) or non-Lagrange. {remedy}"
        )
    if element.degree != 1:
        raise ValueError(f"A level set must have degree 1, not {element.degree}. {remedy}")
    if not _in_vertex_order(element):
        raise ValueError(f"A level set's element cannot have a dof_ordering. {remedy}")
    if len(V.component()):
        raise ValueError("A level set cannot be a view of a mixed function. Use its collapse().")

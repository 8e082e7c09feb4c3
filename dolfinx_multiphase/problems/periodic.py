# SPDX-License-Identifier: MIT
"""Which dofs of the fields on a periodic mesh are images of which."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from dolfinx import fem
from dolfinx_multiphase.geometry.periodic import lattice_of
from dolfinx_multiphase.geometry.ties import Ties


def dof_images(
    W: fem.FunctionSpace, dofs: np.ndarray, size: int, first: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pair a quantity's dofs on the upper faces with those on the lower ones. Collective.

    Args:
        W: The quantity's space, which may be part of a mixed one.
        dofs: Each cell's places in the field's array.
        size: The number of the field's places that this rank owns.
        first: The global number of the first of those.

    Returns:
        For each component, the places of its images and the global numbers of their originals.
    """
    lattice, element = lattice_of(W.mesh), W.ufl_element()
    if lattice is None or element.is_quadrature or element.is_real or element.discontinuous:
        return []
    if not W.element.interpolation_ident:
        raise ValueError(
            f"A field on a periodic mesh needs dofs that are values at points, and {element} has "
            "others. Use a Lagrange element."
        )
    nodes = W.element.interpolation_points
    corners = W.mesh.geometry.x[W.mesh.geometry.dofmaps[0]]
    near = np.any(lattice.on_faces(corners), axis=(0, 2, 3))
    points = (np.c_[1 - nodes.sum(axis=1), nodes] @ corners[near]).reshape(-1, 3)
    pairs = []
    for component in dofs[near].reshape(len(points), dofs.shape[1] // len(nodes)).T:
        places, at = np.unique(component, return_index=True)
        places, at = places[places < size], at[places < size]
        images, originals = lattice.originals(W.mesh.comm, points[at], first + places)
        pairs.append((places[images], originals))
    return pairs


def folded(matrix: PETSc.Mat, ties: Ties, comm: MPI.Comm) -> PETSc.Mat:
    """Return P^T A P, where P copies each original to its images, whose rows are then empty."""
    size = len(ties.columns)
    csr = (
        np.arange(size + 1, dtype=PETSc.IntType),
        ties.columns.astype(PETSc.IntType),
        np.ones(size),
    )
    prolongation = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=comm)
    result = matrix.ptap(prolongation)
    prolongation.destroy()
    return result

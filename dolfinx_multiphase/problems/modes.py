# SPDX-License-Identifier: MIT
"""Rigid-body modes, which multigrid needs for elasticity."""

from collections.abc import Callable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

import ufl
from dolfinx import fem
from dolfinx_multiphase.problems.fields import Fields


def is_displacement(V: fem.FunctionSpace) -> bool:
    """Whether a space holds vectors with one component for each axis."""
    element = V.ufl_element()
    return V.value_shape == (V.mesh.geometry.dim,) == (element.block_size,) and (
        element.pullback == ufl.identity_pullback
    )


def rigid_motions(fields: Fields) -> list[np.ndarray]:
    """Interpolate the translations, and the rotations about the mesh's centre. Collective."""
    mesh, dim, axes = fields.mesh, fields.mesh.geometry.dim, np.eye(3)
    centre = mesh.comm.allreduce(mesh.geometry.x.sum(axis=0))
    centre /= mesh.comm.allreduce(len(mesh.geometry.x))
    functions = [fem.Function(V) for V in fields.spaces]

    def interpolated(motion: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        for f in functions:
            f.interpolate(lambda x: motion(x.T - centre).T[:dim])
        return fields.read(functions)

    motions = [interpolated(lambda x: 0 * x + axis) for axis in axes[:dim]]  # noqa: B023
    turns = axes if dim == 3 else axes[2:]
    return motions + [interpolated(lambda x: np.cross(axis, x)) for axis in turns]  # noqa: B023


def null_space(comm: MPI.Comm, motions: list[np.ndarray]) -> PETSc.NullSpace:
    """Orthonormalise vectors by Gram-Schmidt, twice over, leaving out the dependent ones."""
    modes: list[PETSc.Vec] = []
    for motion in motions:
        mode = PETSc.Vec().createMPI((len(motion), None), comm=comm)
        mode.array[:] = motion
        size = mode.norm()
        for earlier in 2 * modes:
            mode.axpy(-mode.dot(earlier), earlier)
        modes.append(mode) if mode.normalize() > 1e-12 * size else mode.destroy()
    space = PETSc.NullSpace().create(vectors=modes, comm=comm)
    for mode in modes:
        mode.destroy()
    return space

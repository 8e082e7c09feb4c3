# SPDX-License-Identifier: MIT
"""A block matrix, restricted to its active and unconstrained dofs, with its factorisation."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx_multiphase.backend import frozen
from dolfinx_multiphase.forms.compiled import form, require_finite
from dolfinx_multiphase.parallel import require
from dolfinx_multiphase.problems import solver
from dolfinx_multiphase.problems.fields import Fields
from dolfinx_multiphase.problems.watch import Watch


class System:
    """The matrix of a bilinear form, assembled and factorised again only when its data change.

    Attributes:
        matrix: The matrix on all dofs, with no boundary conditions.
        reduced: The matrix on the free dofs.
        free: Which of this rank's dofs have a non-zero row and no Dirichlet condition.
    """

    matrix: PETSc.Mat = None
    reduced: PETSc.Mat = None
    ksp: PETSc.KSP = None
    _rows: PETSc.IS = None

    def __init__(
        self,
        blocks: np.ndarray,
        fields: Fields,
        options: solver.Options,
        compiler: dict | None = None,
    ) -> None:
        # Destroying a solver is collective and Python's collector is not, so there is no __del__.
        # petsc4py sets dropped objects aside until this call.
        PETSc.garbage_cleanup(fields.mesh.comm)
        self.blocks, self.fields, self.options = blocks, fields, options
        sources = blocks.tolist()
        for i in range(len(blocks)):
            if all(a is None for a in blocks[i]) or all(a is None for a in blocks[:, i]):
                raise ValueError(
                    f"The form has no term with the test or trial function of field {i}."
                )
        self.forms = form(sources if len(sources) > 1 else sources[0][0], **(compiler or {}))
        self._watch = Watch(fields.mesh, sources)

    def _destroy(self) -> None:
        for owned in (self.ksp, self.reduced, self.matrix, self._rows):
            if owned is not None:
                owned.destroy()
        self.matrix = self.reduced = self.ksp = self._rows = None

    def update(self, fixed: np.ndarray) -> None:
        """Assemble the matrix and find its free dofs, unless nothing has changed."""
        if not self._watch.changed(fixed):
            return
        self._watch.forget()
        self._destroy()
        comm = self.fields.mesh.comm
        self.matrix = petsc.create_matrix(frozen(self.forms))
        self._assemble()
        starts, _, values = self.matrix.getValuesCSR()
        require_finite(comm, values, "The matrix")
        reached = np.diff(starts) > 0
        self.free = np.zeros(self.fields.size, bool)
        self.free[reached] = np.logical_or.reduceat(values != 0, starts[:-1][reached])
        self._unsupported = reached & ~self.free & ~fixed
        self.free &= ~fixed
        self.num_free = comm.allreduce(np.count_nonzero(self.free))
        rows = self.matrix.getOwnershipRange()[0] + np.flatnonzero(self.free)
        self._rows = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm)
        self._rows.setBlockSize(self._block_size())
        self.reduced = self.matrix.createSubMatrix(self._rows, self._rows)
        self._watch.remember(fixed)

    def reassemble(self) -> None:
        """Assemble anew, for the same geometry and the same free dofs."""
        self._watch.forget()
        self.matrix.zeroEntries()
        self._assemble()
        self.matrix.createSubMatrix(self._rows, self._rows, self.reduced)

    def _assemble(self) -> None:
        petsc.assemble_matrix(self.matrix, frozen(self.forms))
        self.matrix.assemble()

    def _block_size(self) -> int:
        """Return the fields' common block size, if the free dofs come in whole blocks."""
        size, *others = {V.dofmap.index_map_bs for V in self.fields.spaces}
        if others or size == 1:
            return 1
        nodes = self.free.reshape(-1, size)
        whole = self.fields.mesh.comm.allreduce((nodes == nodes[:, :1]).all(), op=MPI.LAND)
        return size if whole else 1

    def configure(self, ksp: PETSc.KSP) -> None:
        """Give a solver, whose options are set, what its preconditioner needs to know."""
        fields, pc = self.fields, ksp.getPC()
        if pc.getType() == "fieldsplit" and len(fields.spaces) > 1:
            counts = [np.count_nonzero(part) for part in fields.split(self.free)]
            starts = self.reduced.getOwnershipRange()[0] + np.cumsum([0, *counts])
            for i, (start, count) in enumerate(zip(starts, counts)):
                rows = PETSc.IS().createStride(count, start, 1, fields.mesh.comm)
                pc.setFieldSplitIS((str(i), rows))
                rows.destroy()
        if pc.getType() in ("gamg", "hypre") and all(map(_is_displacement, fields.spaces)):
            modes = _rigid_body_modes(fields, self.free)
            self.reduced.setNearNullSpace(modes)
            modes.destroy()

    def check_supported(self, load: np.ndarray) -> None:
        """Refuse a load on dofs that the form reaches, but only with zeros."""
        error = solver.SolveError(f"A load acts where the matrix is zero. {solver.HINT}")
        require(self.fields.mesh.comm, not load[self._unsupported].any(), error)

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        """Return the product of the matrix on all dofs with a vector."""
        return _product(self.matrix, vector)

    def term_sizes(self, vector: np.ndarray) -> np.ndarray:
        """Return that product with every term made positive."""
        starts, columns, values = self.matrix.getValuesCSR()
        sizes = PETSc.Mat().createAIJ(
            self.matrix.getSizes(), csr=(starts, columns, abs(values)), comm=self.fields.mesh.comm
        )
        product = _product(sizes, abs(vector))
        sizes.destroy()
        return product

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """Solve on the free dofs, and return a vector that is zero on the others."""
        result = np.zeros(self.fields.size)
        if self.num_free == 0:
            return result
        with self.options.applied():
            if self.ksp is None:
                self.ksp = PETSc.KSP().create(self.fields.mesh.comm)
                self.ksp.setOptionsPrefix(self.options.prefix)
                self.ksp.setOperators(self.reduced)
                self.ksp.setFromOptions()
                self.configure(self.ksp)
            result[self.free] = solver.solve(self.ksp, rhs[self.free], transpose)
        return result


def _product(matrix: PETSc.Mat, vector: np.ndarray) -> np.ndarray:
    x, y = matrix.createVecs()
    x.array[:] = vector
    matrix.mult(x, y)
    product = y.array.copy()
    x.destroy()
    y.destroy()
    return product


def _is_displacement(V: fem.FunctionSpace) -> bool:
    element = V.ufl_element()
    return element.block_size == V.mesh.geometry.dim and element.pullback == ufl.identity_pullback


def _rigid_body_modes(fields: Fields, free: np.ndarray) -> PETSc.NullSpace:
    comm, dim = fields.mesh.comm, fields.mesh.geometry.dim
    spaces = fields.spaces
    x = np.vstack([V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local] for V in spaces])
    axes = np.eye(3)
    motions = [np.broadcast_to(axis, x.shape) for axis in axes[:dim]]
    motions += [np.cross(axis, x) for axis in (axes if dim == 3 else axes[2:])]
    modes: list[PETSc.Vec] = []
    for motion in motions:
        mode = PETSc.Vec().createMPI((np.count_nonzero(free), None), comm=comm)
        mode.array[:] = motion[:, :dim].ravel()[free]
        for earlier in 2 * modes:
            mode.axpy(-mode.dot(earlier), earlier)
        modes.append(mode) if mode.normalize() > 0 else mode.destroy()
    space = PETSc.NullSpace().create(vectors=modes, comm=comm)
    for mode in modes:
        mode.destroy()
    return space

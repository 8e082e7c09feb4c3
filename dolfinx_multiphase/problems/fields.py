# SPDX-License-Identifier: MIT
"""Several fields as one vector: each rank's owned dofs, field after field."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

import ufl
from dolfinx import fem, la
from dolfinx_multiphase.backend import applies_to, frozen
from dolfinx_multiphase.forms.compiled import flattened
from dolfinx_multiphase.forms.degrees import with_degrees
from dolfinx_multiphase.geometry.periodic import lattice_of
from dolfinx_multiphase.geometry.ties import Ties
from dolfinx_multiphase.parallel import accumulate, owned, require
from dolfinx_multiphase.problems.arguments import kinds
from dolfinx_multiphase.problems.periodic import dof_images


def as_blocks(form: Any, rank: int, count: int | None = None) -> np.ndarray:
    """Split a form by field, into an array of UFL forms with fixed degrees, or None where zero."""
    name = "linear" if rank == 1 else "bilinear"
    if isinstance(form, ufl.Form) and not form.empty():
        form = with_degrees(form)
        mixed = any(v.part() is not None for v in form.arguments())
        if len({v.number() for v in form.arguments()}) != rank:
            raise ValueError(
                f"Expected a {name} form, but it has the wrong test and trial functions."
            )
        form = ufl.extract_blocks(form) if mixed else [[form]] if rank == 2 else [form]
    elif isinstance(form, ufl.BaseForm) or (isinstance(form, int) and form == 0):
        form = []
    elif not isinstance(form, list | tuple):
        raise TypeError(f"Expected a {name} UFL form, or its blocks, not {type(form).__name__}.")
    if count is not None and len(form) > count:
        raise ValueError(f"The {name} form has {len(form)} fields, but u has {count}.")
    blocks = np.full((count or len(form),) * rank, None)
    for i, row in enumerate(form):
        if rank == 2 and not (
            isinstance(row, list | tuple | np.ndarray) and len(row) <= len(blocks)
        ):
            raise TypeError(
                "The blocks of a bilinear form must be a square table, [[a00, a01], [a10, a11]], "
                f"but row {i} is {kinds(row)}."
            )
        for j, a in enumerate(row if rank == 2 else [row]):
            if isinstance(a, ufl.Form) and not a.empty():
                if len(a.arguments()) != rank:
                    raise ValueError(f"Expected each block to be a {name} form.")
                blocks[(i, j)[:rank]] = with_degrees(a)
            elif a is not None and not isinstance(a, ufl.BaseForm):
                raise TypeError(f"Expected a {name} UFL form, not {type(a).__name__}.")
    return blocks


def check_whole(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """Refuse a subspace, whose vector is that of its whole space."""
    if len(V.component()):
        raise ValueError(
            f"A field is in the subspace {list(V.component())} of a larger space, as w.sub(i) is. "
            "Solve in V = W.sub(i).collapse()[0], then copy by w.sub(i).interpolate(u)."
        )
    return V


def spaces_of(blocks: np.ndarray) -> list[fem.FunctionSpace]:
    """Return the space of each field of a bilinear form."""
    rows = [[a for a in row if a is not None] for row in blocks]
    if not rows or not all(rows):
        raise ValueError("The bilinear form has no term for some field.")
    return [check_whole(row[0].arguments()[0].ufl_function_space()) for row in rows]


def check_spaces(blocks: np.ndarray, spaces: Sequence[fem.FunctionSpace]) -> None:
    """Refuse blocks whose test and trial functions are not in their fields' spaces."""
    for index, a in np.ndenumerate(blocks):
        if a is not None and len({id(spaces[i].mesh) for i in index}) > 1:
            raise ValueError("The form couples fields on different meshes. Put all on one mesh.")
        for i, argument in zip(index, () if a is None else a.arguments()):
            if argument.ufl_function_space() != spaces[i]:
                raise ValueError(
                    f"Field {i} of u is not in the space of the form's test or trial function {i}."
                )


def paired(blocks: np.ndarray, *functions: Sequence[fem.Function]) -> ufl.Form:
    """Sum the blocks with their test, and then their trial, functions replaced by these."""
    terms = [
        ufl.replace(a, {v: f[i] for v, f, i in zip(a.arguments(), functions, index)})
        for index, a in np.ndenumerate(blocks)
        if a is not None
    ]
    return ufl.Form([integral for a in flattened(terms) for integral in a.integrals()])


def cell_dofs(V: fem.FunctionSpace) -> np.ndarray:
    """Return each cell's positions in a function's array. V can be part of a mixed space."""
    size, dofs = V.dofmap.bs, V.dofmap.list
    return (size * dofs[:, :, None] + np.arange(size)).reshape(len(dofs), size * dofs.shape[1])


def _leaves(V: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    if not V.ufl_element().is_mixed:
        return [V]
    return [W for i in range(V.num_sub_spaces) for W in _leaves(V.sub(i))]


class Fields:
    """The layout of the joined vector.

    On a periodic mesh, a dof on a lower face stands for its images too. Their entries are added to
    its own on the way into a joined vector, and are copied from it on the way out.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace]) -> None:
        self.spaces, self.mesh = list(map(check_whole, spaces)), spaces[0].mesh
        self._work = [fem.create_vector(V) for V in spaces]
        self.offsets = np.cumsum([0] + [len(owned(vector)) for vector in self._work])
        self.size = int(self.offsets[-1])
        self.ties = self._find_ties() if any(lattice_of(V.mesh) for V in spaces) else None

    def _find_ties(self) -> Ties:
        first, sizes = self.mesh.comm.exscan(self.size) or 0, np.diff(self.offsets)
        pairs = [np.empty((2, 0), np.int64)]
        for i, W in self.parts:
            found = dof_images(W, cell_dofs(W), sizes[i], first + self.offsets[i])
            pairs += [np.array([self.offsets[i] + images, theirs]) for images, theirs in found]
        return Ties(self.mesh.comm, self.size, *np.hstack(pairs))

    def _copied(self, vector: np.ndarray) -> list[np.ndarray]:
        return self.split(self.ties.copied(vector) if self.ties else vector)

    def gathered(self, vector: np.ndarray) -> np.ndarray:
        """Move the entries of periodic images to their originals. Collective."""
        return self.ties.gathered(vector) if self.ties else vector

    def split(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return a view of each field's part."""
        return np.split(vector, self.offsets[1:-1])

    @cached_property
    def parts(self) -> list[tuple[int, fem.FunctionSpace]]:
        """Each physical quantity's field and space: a whole field, or part of a mixed element."""
        return [(i, W) for i, V in enumerate(self.spaces) for W in _leaves(V)]

    @cached_property
    def quantities(self) -> np.ndarray:
        """For each dof, its place among the :attr:`parts`."""
        numbers = np.zeros(self.size, np.int32)
        views = self.split(numbers)
        for number, (i, W) in enumerate(self.parts):
            dofs = cell_dofs(W)
            views[i][dofs[dofs < len(views[i])]] = number
        return numbers

    def sums(self, vector: np.ndarray) -> np.ndarray:
        """Return the sum of a vector over each of the :attr:`parts`. Collective."""
        return self.mesh.comm.allreduce(np.bincount(self.quantities, vector, len(self.parts)))

    def norms(self, vector: np.ndarray) -> np.ndarray:
        """Return the norm of each of the :attr:`parts` of a vector. Collective."""
        return np.sqrt(self.sums(vector**2))

    def with_ghosts(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return each field's values, ghosts included. Collective."""
        for work, part in zip(self._work, self._copied(vector)):
            owned(work)[:] = part
            work.scatter_forward()
        return [work.array.copy() for work in self._work]

    def at_ghosts(self, vector: np.ndarray) -> np.ndarray:
        """Return the owners' entries at each field's ghosts, ignoring images. Collective."""
        for work, part in zip(self._work, self.split(vector)):
            owned(work)[:] = part
            work.scatter_forward()
        return np.concatenate([work.array[len(owned(work)) :] for work in self._work])

    def accumulated(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Join each field's values, with those at ghosts added to their owners'. Collective."""
        for work, array in zip(self._work, arrays):
            work.array[:] = array
            accumulate(work)
        return self.joined(self._work)

    def joined(self, vectors: Sequence[la.Vector]) -> np.ndarray:
        """Join an assembled vector for each field. Collective."""
        return self.gathered(np.concatenate([owned(vector) for vector in vectors]))

    def read(self, functions: Sequence[fem.Function]) -> np.ndarray:
        """Join the functions' values."""
        return np.concatenate([owned(f.x) for f in functions])

    def write(self, vector: np.ndarray, functions: Sequence[fem.Function]) -> None:
        """Set the functions, ghosts included."""
        for f, part in zip(functions, self._copied(vector)):
            owned(f.x)[:] = part
            f.x.scatter_forward()

    def assemble(self, forms: Sequence[fem.Form | None]) -> np.ndarray:
        """Assemble one linear form, or nothing, for each field."""
        for L, vector in zip(forms, self._work):
            vector.array[:] = 0
            if L is not None:
                fem.assemble_vector(vector.array, frozen(L))
                accumulate(vector)
        return self.joined(self._work)

    def dirichlet(self, bcs: Sequence[fem.DirichletBC]) -> tuple[np.ndarray, np.ndarray]:
        """Return which dofs are fixed, and a vector of their values with zeros elsewhere."""
        groups = [[bc for bc in bcs if applies_to(bc, V)] for V in self.spaces]
        if {id(bc) for group in groups for bc in group} != set(map(id, bcs)):
            raise ValueError(
                "A Dirichlet condition is on none of the problem's spaces. Build it with the "
                "space of the field that it fixes, or a subspace of that."
            )
        fixed = np.zeros(self.size, bool)
        for group, vector, marks in zip(groups, self._work, self.split(fixed)):
            vector.array[:] = 0
            for bc in group:
                bc.set(vector.array)
                dofs = bc.dof_indices()[0]
                marks[dofs[dofs < len(marks)]] = True
        values = np.concatenate([owned(vector) for vector in self._work])
        if not (self.ties and bcs):
            return fixed, values
        counts = self.gathered(fixed)
        means = self.gathered(values) / np.maximum(counts, 1)
        # Values that are interpolated on two faces differ by a few rounding errors.
        rounding = 1e-10 * self.mesh.comm.allreduce(abs(values).max(initial=0), op=MPI.MAX)
        error = ValueError(
            "The Dirichlet values differ between opposite faces of a periodic mesh. Solve for the "
            "periodic part of the field, or leave that axis out of the periodic ones."
        )
        conflicts = abs(self.ties.copied(means) - values)[fixed] > rounding
        require(self.mesh.comm, not conflicts.any(), error)
        return counts > 0, means

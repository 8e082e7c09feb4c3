# SPDX-License-Identifier: MIT
"""Compiled terms, bound to the cells, facets and weights of the current geometry.

DOLFINx's assemblers give a kernel the cell's coordinates, coefficients and constants, and nothing
of ours: not even the cell's number. A cut cell needs its weights, and may hold any number of
surface pieces. So that those assemblers still serve, each term is given a wrapper kernel from
``cpp/integration/kernels.cpp``, which finds its data through two additions to the form:

- The first constant holds the address of an array of ``dm_integral`` records, one for each term.
  A record points to FFCx's kernel, and to the cut cells' weights and normals.
- The last coefficient is a DG0 function that holds each cell's number, by which the wrapper finds
  the cell's entries in the record.

So the constants are [address, each kernel's constants], and DOLFINx packs the coefficients as
[the user's, cell number]. The wrapper hands FFCx's kernel [those of the user's that it reads,
normal, weights].

The records hold raw pointers, so the form keeps every array that they point to. A C++ form from
:meth:`KernelForm.bound` is valid only while its Python form lives, and until that is bound again.
"""

import math
from collections.abc import Sequence
from itertools import accumulate, product
from typing import Any

import numpy as np

import dolfinx
import ufl
from dolfinx import fem
from dolfinx_multiphase.backend import LiveForm, LiveFunction, compiled_integrals, maps_from
from dolfinx_multiphase.forms.libraries import Library, compile_side_by_side
from dolfinx_multiphase.forms.lowering import Term
from dolfinx_multiphase.forms.pointwise import Pointwise
from dolfinx_multiphase.forms.supports import Entities, ordinary_entities
from dolfinx_multiphase.geometry.background import background
from dolfinx_multiphase.geometry.core import ffi, lib, pointer
from dolfinx_multiphase.geometry.current import current_cuts
from dolfinx_multiphase.geometry.sets import Surface
from dolfinx_multiphase.geometry.triangulation import cell_corners
from dolfinx_multiphase.parallel import require
from ufl.algorithms import extract_type
from ufl.algorithms.check_arities import ArityMismatch

#: The coefficients that an integral uses reach DOLFINx as int8 indices, and the cell's number takes
#: one more.
MAX_COEFFICIENTS = 126

#: An entry's key is this times its cell, plus its local facet, of which a tetrahedron has four.
#: ``cpp/integration/kernels.cpp`` forms the same key.
KEYS_PER_CELL = 4


def _starts(coefficients: Sequence[ufl.Coefficient], sides: int) -> list[int]:
    """Return where each coefficient's values begin when they are packed, and then their count."""
    return list(accumulate((sides * c.ufl_element().dim for c in coefficients), initial=0))


class KernelForm(LiveForm):
    """A DOLFINx form whose kernels are those of ``dm_kernel``, wrapped round FFCx's.

    Args:
        mesh: The background mesh.
        spaces: The spaces of the form's arguments.
        terms: What to compile.
        normal: The terms' coefficient for the reference normal.
        surfaces: All surfaces of the problem that the form is part of.
        form_compiler_options: As for :func:`dolfinx.fem.form`.
        jit_options: Likewise.
        entity_maps: Likewise.
        differentiated: Whether the terms are those of :meth:`Lowering.samples`.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        spaces: Sequence[fem.FunctionSpace],
        terms: Sequence[Term],
        normal: ufl.Coefficient,
        surfaces: Sequence[Surface] = (),
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
        entity_maps: Sequence[Any] | None = None,
        differentiated: bool = False,
    ) -> None:
        if len(terms) > lib.DM_MAX_INTEGRALS:
            raise ValueError(
                f"A form can have at most {lib.DM_MAX_INTEGRALS} kernels, and this one's distinct "
                f"measures need {len(terms)}. "
                "Join regions with |, or assemble the form in parts."
            )
        self.terms, self.entity_maps = terms, entity_maps or []
        self._domains = [t.support.domains(surfaces) if t.support else [] for t in terms]
        self._ordinary = {
            i: Entities(ordinary_entities(t.integral, mesh))
            for i, t in enumerate(terms)
            if not t.support
        }
        self.options = form_compiler_options, jit_options
        self._records = ffi.new("dm_integral[]", max(len(terms), 1))
        # A constant must have the form's scalar type. A float64 holds every integer below 2^53
        # exactly, and user-space addresses are below that, so the pointer survives the journey.
        address = float(int(ffi.cast("uintptr_t", self._records)))
        self._constants = [fem.Constant(mesh, address)]
        self._coefficients: list[Any] = []
        # For each term that UFL has not found to be zero, the coefficients that it reads.
        self._used: dict[int, list[int]] = {}
        self._integrands: dict[int, Any] = {}
        # What the records point to, for as long as the form lives.
        self._layouts: list[np.ndarray] = []
        tabulated = {i: term.source() for i, term in enumerate(terms) if not term.gauss}
        sources = list(tabulated.values())
        if not differentiated and any(len(a.arguments()) != len(spaces) for a in sources):
            raise ArityMismatch("Each term of a form must have the same test and trial functions.")
        if on_pieces := {i: term for i, term in enumerate(terms) if term.gauss}:
            self._pointwise = Pointwise(mesh, on_pieces, normal, differentiated)
            sources.append(self._pointwise.source)
        libraries = compile_side_by_side(mesh.comm, sources, *self.options)
        for index, library in zip(tabulated, libraries):
            self._lay_out(index, library, normal)
        if on_pieces:
            self._lay_out_pointwise(libraries[-1])
        super().__init__(mesh, spaces, libraries[0].compiled if libraries else (None, None, None))
        self._check_coefficients()
        # The cell's number is packed after the user's coefficients. A record with -1 entries is for
        # uncut cells, and _rows() sets the count of the others.
        packed = sum(c.ufl_element().dim for c in self._coefficients)
        for term, record in zip(terms, self._records):
            record.on_facets = term.integral.integral_type() != "cell"
            record.cell_offset, record.num_entries = term.sides * packed, -1
        self._entities: list[Entities] = []
        self._bound: Any = None

    def _packed(self, coefficients: Sequence[ufl.Coefficient]) -> list[int]:
        """Have DOLFINx pack some coefficients, and return their numbers among all that it packs."""
        known = {c.count(): c for c in (*self._coefficients, *coefficients)}
        self._coefficients, numbers = list(known.values()), list(known)
        return [numbers.index(c.count()) for c in coefficients]

    def _add_constants(self, constants: Sequence[ufl.Constant]) -> int:
        """Have DOLFINx pack a kernel's constants, and return where their values begin."""
        offset = sum(math.prod(c.ufl_shape) for c in self._constants)
        self._constants += constants
        return offset

    def _lay_out(self, index: int, library: Library, normal: ufl.Coefficient) -> None:
        """Tell a term's wrapper its kernel, and where each of that kernel's coefficients is."""
        term, record = self.terms[index], self._records[index]
        for _, kernel, _ in compiled_integrals(library.compiled):
            record.kernel, record.constants_offset = kernel, self._add_constants(library.constants)
            # UFL orders coefficients by age, so the user's come before those made by the lowering.
            own = library.coefficients
            self._used[index] = self._packed([c for c in own if c.count() < normal.count()])
            starts = _starts(self._coefficients, term.sides)
            places = [k for i in self._used[index] for k in range(starts[i], starts[i + 1])]
            sources, starts = np.array(places, np.int32), _starts(own, term.sides)
            scratch = np.zeros(starts[-1] + (term.nodes.size if term.nodes else 1))
            self._layouts += [sources, scratch]
            record.num_packed, record.scratch = len(sources), pointer(scratch)
            if places != list(range(len(places))):
                record.sources = pointer(sources)
            offsets = {c.count(): start for c, start in zip(own, starts)}
            if term.nodes and term.weights is not None:
                record.num_weights = term.nodes.size
                # UFL may have found that the weights multiply zero. They then go to spare room.
                record.weights_offset = offsets.get(term.weights.count(), starts[-1])
            record.measure_offset = (
                offsets.get(term.measure.count(), -1) if term.measure is not None else -1
            )
            if term.on_surface and normal.count() in offsets:
                record.num_normal, record.normal_offset = len(normal), offsets[normal.count()]

    def _lay_out_pointwise(self, library: Library) -> None:
        """Have DOLFINx pack the data of the terms for Gauss rules after those of the others."""
        used = {i: self._packed(functions) for i, functions in self._pointwise.functions.items()}
        self._integrands = self._pointwise.integrands(library.compiled, self._coefficients)
        offset = self._add_constants(library.constants)
        for index in self._integrands:
            self._used[index] = sorted(set(used[index]))
            self._records[index].constants_offset = offset

    def _check_coefficients(self) -> None:
        """Refuse what DOLFINx cannot pack, and prepare the meshes for the rest. Collective."""
        if len(self._coefficients) > MAX_COEFFICIENTS:
            raise ValueError(
                f"A form with cut measures can have at most {MAX_COEFFICIENTS} coefficients, and "
                f"this one has {len(self._coefficients)}. Assemble it in parts."
            )
        for coefficient in self._coefficients:
            if not isinstance(coefficient, fem.Function):
                raise TypeError(
                    "Each coefficient of the form must be a dolfinx.fem.Function, but "
                    f"{coefficient} is a {type(coefficient).__name__}."
                )
        # Packing would make the permutations, which is collective, but only ranks that hold pieces
        # pack for a gradient.
        for V in (c.function_space for c in self._coefficients):
            if V.element.needs_dof_transformations or self.entity_maps:
                V.mesh.topology.create_entity_permutations()
        if self.entity_maps:
            self._mesh.topology.create_entity_permutations()

    def current_entities(self) -> list[Entities]:
        """Return each term's cells or facets for the current level sets. Collective."""
        cuts = iter(current_cuts(*(domain for needed in self._domains for domain in needed)))
        entities = [
            term.support.entities([next(cuts) for _ in needed], term.gauss)
            if term.support
            else self._ordinary[i]
            for i, (term, needed) in enumerate(zip(self.terms, self._domains))
        ]
        # Reading a live function, such as a marker of isolated volumes, brings it up to date.
        for coefficient in self._coefficients:
            if isinstance(coefficient, LiveFunction):
                coefficient.x  # noqa: B018
        if self.entity_maps:
            self._check_submeshes(entities)
        return entities

    def bound(self) -> Any:
        """Return the C++ form for the current level sets. Collective."""
        entities = self.current_entities()
        if self._bound is None or any(a is not b for a, b in zip(entities, self._entities)):
            # What the records point to, until the form is bound again.
            self._kept: list[Any] = []
            coefficients = [*self._coefficients, background(self._mesh).cell_numbers]
            integrals = [
                self._integral(i, self._rows(i, entities[i]), numbered=self.terms[i].is_cut)
                for i in self._used
            ]
            self._bound = self.bind(integrals, coefficients, self._constants, self.entity_maps)
            self._entities = entities
        return self._bound

    def sample(
        self, index: int, rows: np.ndarray, normals: np.ndarray | None, shape: tuple[int, int]
    ) -> np.ndarray:
        """Run one linear term on each of these rows, and return each result in this shape."""
        term, record = self.terms[index], self._records[index]
        output = np.zeros((len(rows), term.sides, *shape))
        if index in self._used:
            record.output, record.output_size = pointer(output), output[0].size
            record.normals = pointer(normals)
            integrals = [self._integral(index, rows, numbered=False)]
            bound = self.bind(integrals, self._coefficients, self._constants, self.entity_maps)
            # The assembler only serves as the loop. The wrapper writes to the record's output.
            fem.assemble_scalar(fem.Form(bound))
        return output[:, 0]

    def has_kernel(self, index: int) -> bool:
        """Whether a term is left after UFL has dropped those that are zero."""
        return index in self._used

    def gauss_samples(self, index: int, entities: Entities, batch: slice) -> dict:
        """Return the fields of a ``dm_samples`` for some entries of a term for a Gauss rule."""
        assert entities.rows is not None
        rows, mesh = entities.rows[batch], background(self._mesh)
        integrals = [self._integral(index, rows, numbered=False)]
        bound = fem.Form(
            self.bind(integrals, self._coefficients, self._constants, self.entity_maps)
        )
        coefficients = next(iter(fem.pack_coefficients(bound).values()), np.empty(0))
        constants = fem.pack_constants(bound)[self._records[index].constants_offset :]
        return {
            "integrand": self._integrands[index],
            "constants": pointer(constants),
            "coefficients": pointer(coefficients),
            "num_packed": coefficients.size // len(rows),
            "coordinates": pointer(cell_corners(mesh, rows[:, ::2].ravel())),
            "corners": pointer(self._corners(entities, batch)),
        }

    def _corners(self, entities: Entities, batch: slice) -> np.ndarray | None:
        """Find each cut facet's vertices among those of the cells beside it."""
        rows, cut = entities.rows, entities.cut
        assert rows is not None and cut is not None
        if rows.shape[1] == 1:
            return None
        vertices = cut.vertices[cut.entries["cell"][batch]]
        beside = background(self._mesh).cells[rows[batch, ::2]]
        return np.argmax(vertices[:, None, :, None] == beside[:, :, None], axis=3).astype(np.int32)

    def _integral(self, index: int, rows: np.ndarray, numbered: bool) -> tuple:
        """Describe a term to :meth:`bind`. If ``numbered``, it also reads the cell's number."""
        used = self._used[index] + [len(self._coefficients)] * numbered
        return self.terms[index].integral.integral_type(), lib.dm_kernel(index), rows, used

    def _check_submeshes(self, entities: Sequence[Entities]) -> None:
        """Refuse a set that has left a submesh, where DOLFINx would use dofs that do not exist."""
        covered = True
        for term, found in zip(self.terms, entities):
            rows = found.rows if term.is_cut else found.whole
            if not term.support or rows is None or not rows.size:
                continue
            cells = rows.reshape(len(rows), -1)[:, ::2].ravel()
            functions = extract_type(term.source(), (fem.Function, ufl.Argument))
            others = {f.ufl_function_space().ufl_domain() for f in functions}
            for other, link in product(others - {self._mesh.ufl_domain()}, self.entity_maps):
                if link.dim == self._mesh.topology.dim and maps_from(link, other):
                    covered &= link.sub_topology_to_topology(cells, True).min() >= 0
        error = ValueError(
            "A cut measure reaches cells outside the submesh of one of its functions. Enlarge the "
            "submesh, or intersect the region with a fixed one."
        )
        require(self._mesh.comm, covered, error)

    def _rows(self, index: int, entities: Entities) -> np.ndarray:
        """Hand a wrapper its entries, and return the cells or facets to call it on.

        An entry is a region's part of one cut cell or facet, or a surface's part on one plane.
        """
        term, record = self.terms[index], self._records[index]
        if not term.is_cut:
            return entities.whole
        rows, cut = entities.rows, entities.cut
        assert rows is not None and cut is not None
        keys = KEYS_PER_CELL * rows[:, 0].astype(np.int64) + (rows[:, 1] if record.on_facets else 0)
        self._kept.append(keys)
        record.num_entries, record.keys = len(keys), pointer(keys)
        if term.gauss:
            corners = self._corners(entities, slice(None))
            record.pieces = pieces = cut.pieces(self._integrands[index], term.degree, corners)
            self._kept += [pieces, corners]
        elif record.num_weights or record.num_normal:
            record.weights, record.normals = map(pointer, cut.weights(term.degree))
        # A cell with several entries is listed once, since the wrapper loops over them.
        return rows[np.diff(keys, prepend=-1) > 0]

# SPDX-License-Identifier: MIT
"""Compiled terms, bound to the cells, facets and weights of the current geometry."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

import dolfinx
import ufl
from dolfinx import fem
from dolfinx_multiphase.backend import INTEGRAL_TYPES, LiveForm, LiveFunction, maps_from
from dolfinx_multiphase.forms.lowering import Term
from dolfinx_multiphase.forms.supports import Entities, ordinary_entities
from dolfinx_multiphase.geometry.background import background
from dolfinx_multiphase.geometry.core import ffi, lib, pointer
from dolfinx_multiphase.geometry.sets import Surface, current_cuts
from dolfinx_multiphase.parallel import require
from ufl.algorithms import extract_type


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
    ) -> None:
        if len(terms) > lib.DM_MAX_INTEGRALS:
            raise ValueError(
                f"A form can have at most {lib.DM_MAX_INTEGRALS // 2} distinct measures. "
                "Join regions with |, or assemble the form in parts."
            )
        self.terms, self.entity_maps = terms, entity_maps or []
        self._domains = [t.support.domains(surfaces) if t.support else [] for t in terms]
        self._ordinary = {
            i: Entities(ordinary_entities(t.integral, mesh))
            for i, t in enumerate(terms)
            if not t.support
        }
        source = ufl.Form([term.numbered(i) for i, term in enumerate(terms)])
        options = {**(form_compiler_options or {}), "scalar_type": np.float64}
        compiled = None, None, None
        if terms:
            compiled = dolfinx.jit.ffcx_jit(mesh.comm, source, options, jit_options)
        super().__init__(mesh, spaces, compiled)
        self._records = ffi.new("dm_integral[]", max(len(terms), 1))
        address = float(int(ffi.cast("uintptr_t", self._records)))
        self._constants = [fem.Constant(mesh, address), *source.constants()]
        self._coefficients: list[Any] = []
        self._used: dict[int, list[int]] = {}
        if terms:
            self._lay_out(source, normal)
        self._entities: list[Entities] = []
        self._bound: Any = None

    def _lay_out(self, source: ufl.Form, normal: ufl.Coefficient) -> None:
        """Tell each wrapper its kernel, and where in the coefficients its own data go."""
        ufcx = self.ufcx_form
        positions = (ufcx.original_coefficient_positions[i] for i in range(ufcx.num_coefficients))
        coefficients = [source.coefficients()[position] for position in positions]
        # UFL orders coefficients by age, so the user's come before those made by the lowering.
        packed = [c for c in coefficients if c.count() < normal.count()]
        if len(packed) > 126:
            raise ValueError("A form with cut measures can have at most 126 coefficients.")
        if not all(isinstance(c, fem.Function) for c in packed):
            raise TypeError("Each coefficient of the form must be a dolfinx.fem.Function.")
        self._coefficients = packed
        starts = np.cumsum([0] + [c.ufl_element().dim for c in coefficients])
        offsets = {c.count(): int(start) for c, start in zip(coefficients, starts)}
        self._scratch = np.zeros(2 * starts[-1] + 1)
        for k in range(ufcx.form_integral_offsets[len(INTEGRAL_TYPES)]):
            index, integral = ufcx.form_integral_ids[k], ufcx.form_integrals[k]
            term, record = self.terms[index], self._records[index]
            sides = 2 if term.integral.integral_type() == "interior_facet" else 1
            record.kernel = int(self.module.ffi.cast("uintptr_t", integral.tabulate_tensor_float64))
            record.num_packed, record.scratch = sides * starts[len(packed)], pointer(self._scratch)
            record.on_facets, record.num_entries = term.integral.integral_type() != "cell", -1
            self._used[index] = [i for i in range(len(packed)) if integral.enabled_coefficients[i]]
            if term.nodes and term.weights is not None and term.weights.count() in offsets:
                record.num_weights = term.nodes.size
                record.weights_offset = sides * offsets[term.weights.count()]
            if term.support and term.support.kind == "dGamma" and normal.count() in offsets:
                record.num_normal, record.normal_offset = len(normal), offsets[normal.count()]

    def current_entities(self) -> list[Entities]:
        """Return each term's cells or facets for the current level sets. Collective."""
        cuts = iter(current_cuts(*(domain for needed in self._domains for domain in needed)))
        entities = [
            term.support.entities([next(cuts) for _ in needed])
            if term.support
            else self._ordinary[i]
            for i, (term, needed) in enumerate(zip(self.terms, self._domains))
        ]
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
            self._keys: list[np.ndarray] = []
            coefficients = [*self._coefficients, background(self._mesh).cell_numbers]
            integrals = [
                self._integral(i, self._rows(i, entities[i]), numbered=bool(self.terms[i].nodes))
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
        sides = 2 if term.integral.integral_type() == "interior_facet" else 1
        output = np.zeros((len(rows), sides, *shape))
        if index in self._used:
            record.output, record.output_size = pointer(output), output[0].size
            record.normals = pointer(normals)
            integrals = [self._integral(index, rows, numbered=False)]
            bound = self.bind(integrals, self._coefficients, self._constants, self.entity_maps)
            fem.assemble_scalar(fem.Form(bound))
        return output[:, 0]

    def _integral(self, index: int, rows: np.ndarray, numbered: bool) -> tuple:
        used = self._used[index] + [len(self._coefficients)] * numbered
        return self.terms[index].integral.integral_type(), lib.dm_kernel(index), rows, used

    def _check_submeshes(self, entities: Sequence[Entities]) -> None:
        """Refuse a set that has left a submesh, where DOLFINx would use dofs that do not exist."""
        covered = True
        for term, found in zip(self.terms, entities):
            rows = found.rows if term.nodes else found.whole
            if not term.support or rows is None or not rows.size:
                continue
            cells = rows.reshape(len(rows), -1)[:, ::2].ravel()
            functions = extract_type(term.integral, (fem.Function, ufl.Argument))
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
        """Hand a wrapper its entries, and return the cells or facets to call it on."""
        nodes, record = self.terms[index].nodes, self._records[index]
        if nodes is None:
            return entities.whole
        rows, cut = entities.rows, entities.cut
        assert rows is not None and cut is not None
        keys = 4 * rows[:, 0].astype(np.int64) + (rows[:, 1] if record.on_facets else 0)
        self._keys.append(keys)
        record.num_entries, record.keys = len(keys), pointer(keys)
        if record.num_weights or record.num_normal:
            record.weights, record.normals = map(pointer, cut.weights(nodes.degree))
        return rows[np.diff(keys, prepend=-1) > 0]

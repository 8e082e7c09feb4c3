# SPDX-License-Identifier: MIT
"""What a functional would gain from another phase at each place, read off the user's own forms."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

import ufl
from dolfinx import fem
from dolfinx_multiphase.forms import form
from dolfinx_multiphase.forms.measures import support_of
from dolfinx_multiphase.geometry.sets import Domain, current_cuts
from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.optimise.connections import pretending, problems_of
from dolfinx_multiphase.problems.adjoint import AdjointProblem
from dolfinx_multiphase.problems.functional import Functional


class Densities:
    r"""Estimate the change in a functional, per unit volume, if a spot became each phase.

    The functional's Lagrangian is a sum of terms :math:`\int_{\Omega_k} f_k(u, p)`, with the state
    u and the adjoint p. With those frozen, a spot changes it by the integrands of the regions that
    it joins, less those of the regions that it leaves. The topological derivative differs from
    this by a polarisation tensor, which depends on the physics: for a round hole under uniaxial
    stress it is three times as large. So the estimate only ranks places, and a solve decides.
    """

    def __init__(self, design: Design) -> None:
        self._design = design
        self._V = fem.functionspace(design.mesh, ("DG", 0))
        self._dofs = self._V.dofmap.list[: len(design._vertices.owned_cells), 0]
        self._terms: dict[int, list[tuple[Domain, fem.Form]]] = {}
        self._holds: dict[int, np.ndarray] = {}

    def _compiled(self, J: ufl.Form) -> list[tuple[Domain, fem.Form]]:
        """Return each region of a functional, with a form for its integrand's value in a cell."""
        if id(J) not in self._terms:
            sums: dict[object, tuple[Domain, ufl.classes.Expr]] = {}
            for integral in J.integrals():
                if (support := support_of(integral)) and support.kind == "dx":
                    domain, f = sums.get(support.domain._key, (support.domain, 0))
                    sums[domain._key] = domain, f + integral.integrand()
            mesh = self._design.mesh
            mean = ufl.TestFunction(self._V) / ufl.CellVolume(mesh)
            self._terms[id(J)] = [
                (domain, form(f * mean * ufl.dx(mesh, degree=1))) for domain, f in sums.values()
            ]
        return self._terms[id(J)]

    def _whole(self, domain: Domain) -> np.ndarray:
        inside = np.zeros(len(self._dofs))
        inside[current_cuts(domain)[0].whole] = 1
        return inside

    def _would_hold(self, domain: Domain) -> np.ndarray:
        """Tell whether each cell would lie in a region if it had each phase."""
        design, columns = self._design, []
        for phase in range(len(design._layout.names)):
            values = design._layout.painted(design._values, [phase], -design._vertices.sizes)
            with pretending(design.level_sets, list(values.T)):
                columns.append(self._whole(domain))
        return np.column_stack(columns)

    def __call__(self, functional: Functional) -> np.ndarray:
        """Return the estimates, shape (vertices, phases), just after ``functional.gradient()``."""
        problems = problems_of([functional])
        terms = [(J._form, weight) for J, weight in functional._weights()]
        terms += [(problem.lagrangian, 1.0) for problem in problems]
        with _extended(problems):
            sampled = [
                (domain, weight * fem.assemble_vector(L).array[self._dofs])
                for J, weight in terms
                for domain, L in self._compiled(J)
            ]
        change = np.zeros((len(self._dofs), len(self._design._layout.names)))
        for domain, values in sampled:
            if id(domain) not in self._holds:
                self._holds[id(domain)] = self._would_hold(domain)
            cut = current_cuts(domain)[0].active[: len(self._dofs)]
            joins = self._holds[id(domain)] - cut[:, None]
            # Away from its own region an integrand may be undefined, and then it says nothing.
            change += joins * np.nan_to_num(values, nan=0, posinf=0, neginf=0)[:, None]
        return self._design._vertices.cell_mean(change)


@contextmanager
def _extended(problems: Sequence[AdjointProblem]) -> Iterator[None]:
    """Lend each field, where it is inactive, the values of the like fields of the other phases."""
    saved = []
    try:
        for problem in problems:
            if problem._system is None:
                continue
            fields, free = problem._fields, problem._fields.split(problem._system.free)
            for functions in problem._states():
                values = fields.read(functions)
                saved.append((fields, values.copy(), functions))
                parts = fields.split(values)
                for i, j in np.ndindex(len(parts), len(parts)):
                    if i != j and fields.spaces[i].ufl_element() == fields.spaces[j].ufl_element():
                        parts[i][free[j] & ~free[i]] = parts[j][free[j] & ~free[i]]
                fields.write(values, functions)
        yield
    finally:
        for fields, values, functions in saved:
            fields.write(values, functions)

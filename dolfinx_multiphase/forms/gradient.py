# SPDX-License-Identifier: MIT
"""Shape derivatives: those of functionals by the values of their level sets.

A level set enters an integral in two ways. It moves the domain, and the C++ core differentiates
that, from samples of the integrand on the cut cells (``geometry/derivatives.py``). It may also be a
coefficient of the integrand, and UFL differentiates that (:func:`partial_derivative`).
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

import ufl
from dolfinx import fem, la
from dolfinx.mesh import EntityMap
from dolfinx_multiphase.backend import cache_of
from dolfinx_multiphase.forms.compiled import (
    Options,
    check_data,
    form,
    functional_source,
    mesh_of_form,
    options_of,
    require_finite,
)
from dolfinx_multiphase.forms.degrees import with_degrees
from dolfinx_multiphase.forms.kernels import KernelForm
from dolfinx_multiphase.forms.lowering import Lowering
from dolfinx_multiphase.forms.measures import support_of
from dolfinx_multiphase.forms.supports import Entities
from dolfinx_multiphase.geometry.affine import Combination
from dolfinx_multiphase.geometry.background import background
from dolfinx_multiphase.geometry.snapshot import check_level_sets
from dolfinx_multiphase.parallel import accumulate
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_restrictions import apply_restrictions


def check_method(method: str) -> str:
    """Refuse an unknown method of differentiation."""
    if method not in ("dual", "exact"):
        raise ValueError(f'The method must be "dual" or "exact", not {method!r}.')
    return method


def _restricted(J: ufl.Form) -> ufl.Form:
    """Give each continuous function on an interior facet a side, which its variation must have."""
    integrals = [
        apply_restrictions(i, dict.fromkeys(ufl.domain.extract_domains(i), "+"))
        if i.integral_type() == "interior_facet"
        else i
        for i in expand_derivatives(J).integrals()
    ]
    return ufl.Form(integrals)


def partial_derivative(
    J: ufl.Form,
    u: fem.Function,
    entity_maps: Sequence[EntityMap] | None = None,
    options: Options = (None, None),
) -> fem.Form | None:
    """Compile a functional's derivative by a function in its integrands; None if that is zero."""
    if not any(u is c for c in J.coefficients()):
        return None
    cache = cache_of(J)
    if id(u) not in cache:
        test = ufl.TestFunction(u.function_space)
        derivative = expand_derivatives(ufl.derivative(_restricted(J), u, test))
        cache[id(u)] = (
            None if derivative.empty() else form(derivative, np.float64, *options, entity_maps)
        )
    return cache[id(u)]


class _Gradient:
    """The compiled parts of one functional's gradient in one list of level sets."""

    def __init__(
        self,
        J: ufl.Form,
        level_sets: list[fem.Function],
        entity_maps: Sequence[EntityMap] | None,
        options: Options,
    ) -> None:
        check_data(J)
        mesh = level_sets[0].function_space.mesh
        if not J.empty() and mesh_of_form(J) is not mesh:
            raise ValueError(
                "The functional and the level sets are on different meshes. Differentiate by the "
                "level sets that the functional's regions were made from."
            )
        for phi in level_sets:
            if isinstance(phi, Combination):
                raise ValueError(
                    f"The level set {phi.name!r} is a combination, which has no values of its "
                    "own. Differentiate by its parents."
                )
        self._level_sets = level_sets
        self._dofs = [background(mesh).numbering(phi.function_space) for phi in level_sets]
        J = with_degrees(J)
        self._explicit = [partial_derivative(J, phi, entity_maps, options) for phi in level_sets]
        wanted = set(map(id, level_sets))
        moving = [
            integral
            for integral in J.integrals()
            if (s := support_of(integral))
            and s.has_cut
            and wanted & set(map(id, s.domain.level_sets))
        ]
        lowering = Lowering(ufl.Form(moving), mesh)
        terms, self._shape = lowering.samples()
        self._sampler = KernelForm(
            mesh, [], terms, lowering.normal, (), *options, entity_maps, differentiated=True
        )

    def _add(
        self, index: int, entities: Entities, exact: bool, arrays: dict[int, np.ndarray]
    ) -> None:
        """Add one term's derivatives to the arrays of those level sets that have one."""
        term, rows = self._sampler.terms[index], entities.rows
        assert term.support and entities.cut and rows is not None
        size = term.nodes.size if term.nodes else 0

        def sample(batch: slice, normals: np.ndarray | None) -> np.ndarray:
            return self._sampler.sample(index, rows[batch], normals, self._shape)[:, :size]

        # The cutter's level sets may be combinations of ours, and then the chain rule follows.
        # rates[i, j] is the derivative of its j-th by our i-th. One that is plainly ours has its
        # derivative added in place, and any other in an array of its own.
        rates = np.array([term.support.domain._rates(phi) for phi in self._level_sets])
        targets = [arrays[id(phi)] for phi in self._level_sets]
        plain = [column.sum() == 1 and np.count_nonzero(column) == 1 for column in rates.T]
        gradients: list[Any] = [
            targets[column.argmax()] if own else np.zeros_like(targets[0]) if column.any() else None
            for column, own in zip(rates.T, plain)
        ]
        with np.errstate(invalid="ignore"):
            if not term.gauss:
                entities.cut.add_gradient(term.degree, sample, exact, gradients)
            elif self._sampler.has_kernel(index):
                samples = partial(self._sampler.gauss_samples, index, entities)
                entities.cut.add_rule_gradient(term.degree, samples, gradients)
            for i, j in np.argwhere(rates * np.logical_not(plain)):
                targets[i] += rates[i, j] * gradients[j]

    def __call__(self, exact: bool) -> list[la.Vector]:
        vectors = [la.vector(phi.function_space.dofmap.index_map) for phi in self._level_sets]
        arrays = {id(p): v.array[dofs] for p, v, dofs in zip(self._level_sets, vectors, self._dofs)}
        for index, entities in enumerate(self._sampler.current_entities()):
            self._add(index, entities, exact, arrays)
        for phi, vector, dofs, explicit in zip(
            self._level_sets, vectors, self._dofs, self._explicit
        ):
            if isinstance(dofs, np.ndarray):
                vector.array[dofs] = arrays[id(phi)]
            if explicit is not None:
                fem.assemble_vector(vector.array, explicit)
            require_finite(phi.function_space.mesh.comm, accumulate(vector), "The shape gradient")
        return vectors


def shape_gradient(
    J: ufl.Form | fem.Form, level_sets: Sequence[fem.Function], method: str = "dual"
) -> list[la.Vector]:
    r"""Return a functional's shape derivative by each level set, at each of its dofs. Collective.

    Entry j is the derivative of J by t at :math:`\phi + t w_j`, where :math:`w_j` is the hat
    function of dof j. For the integral of f over :math:`\{\phi < 0\}` it is

    .. math:: dJ(w_j) = -\int_{\phi = 0} \frac{f\, w_j}{|\nabla \phi|} \, dS.

    The derivative takes in the moving regions, surfaces, cut facets and normals, and the level
    sets where they appear in an integrand. Other coefficients are held fixed: for a functional of a
    solution, use :class:`ReducedFunctional`. :class:`HilbertianExtension` turns it into a speed.

    Args:
        J: A UFL functional, or the result of :func:`form` for one.
        level_sets: The level sets to differentiate by. Any others stay fixed.
        method: ``"dual"`` runs the cutter on dual numbers, which is Algorithm 5 of Wegert, Berggren
            and Challis. ``"exact"`` uses their Theorems 3.10, 3.15 and 3.18, where the integral is
            exact. For other integrands both differentiate the Gauss rule.

    Returns:
        One vector for each level set, summed across ranks and with its ghosts up to date.

    Example:
        Raising a signed distance everywhere takes area away, at a rate of the boundary's length.

        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> phi = dm.level_set(square, lambda x: x[0] - 0.3)
        >>> (dJ,) = dm.shape_gradient(1 * dm.dx(dm.Region(phi)), [phi])
        >>> round(square.comm.allreduce(float(dJ.array[: dJ.index_map.size_local].sum())), 9)
        -1.0
    """
    source, functions = functional_source(J), check_level_sets(level_sets)
    exact = check_method(method) == "exact"
    cache, key = cache_of(source), tuple(map(id, functions))
    if key not in cache:
        cache[key] = _Gradient(source, functions, getattr(J, "entity_maps", None), options_of(J))
    return cache[key](exact)

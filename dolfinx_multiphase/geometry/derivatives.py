# SPDX-License-Identifier: MIT
"""The shape derivative of an integral over a cut: preparing its integrand for ``dm_gradient``.

The core differentiates by the level sets' values at the vertices, either by dual numbers
(``cpp/derivatives/gradient.cpp``) or by shape calculus (``cpp/derivatives/exact.cpp``). Only cut
cells contribute, since an uncut cell does not change under a small perturbation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_multiphase.geometry import core, reference
from dolfinx_multiphase.geometry.core import ffi, lib, pointer

if TYPE_CHECKING:
    from dolfinx_multiphase.geometry.cut import Cut

#: Where a level set is below this fraction of its size in a cell, gradients treat it as flat. The
#: error of doing so is about this fraction, and of not doing so the rounding unit divided by it.
FLAT = 2.0**-26

#: How many numbers a batch of entries may hold. Half a megabyte stays in a processor's cache.
BATCH_SIZE = 2**16


def add_gradient(
    cut: Cut,
    degree: int,
    sample: Callable[[slice, np.ndarray | None], np.ndarray],
    exact: bool,
    gradients: Sequence[np.ndarray | None],
) -> None:
    """Add the shape derivative of an integral by moment fitting. Collective.

    The integrand's values at the nodes make one polynomial for each entry, which the core
    differentiates. A surface's integrand f may also depend on its normal n. The core then needs the
    integral of df/dn, the cotangent, to multiply with the derivative of n. Where the surface
    follows a facet, it needs df/dn itself as a polynomial, which is ``turning``.

    Args:
        cut: The cut that is integrated over.
        degree: The degree of the nodes.
        sample: Given some entries and any normals, it returns at their nodes the integrand and
            then, for a surface, its derivatives by the reference normal.
        exact: Whether to use shape calculus instead of dual numbers.
        gradients: For each level set, None or the array to add this rank's share to.
    """
    nodes = reference.nodes(cut.dim, degree)
    negligible = _negligible(cut)
    for batch in _batches(cut, nodes.size):
        cotangents = turning = None
        if cut.is_surface:
            weights, normals = cut._integrate(cut.entries[batch], degree)
            samples = sample(batch, normals)
            cotangents = np.einsum("eq,eqi->ei", weights, samples[..., 1:], order="C")
            if negligible is not None:
                turning = np.einsum("kq,eqi->eik", nodes.to_basis, samples[..., 1:], order="C")
        else:
            samples = sample(batch, None)
        polynomials = samples[..., 0] @ nodes.to_basis_with_gradient.T
        arrays = dict(polynomials=polynomials, cotangents=cotangents, turning=turning)
        fields = {name: pointer(array) for name, array in arrays.items()}
        _differentiate(cut, batch, degree, negligible, fields, exact, gradients)


def add_rule_gradient(
    cut: Cut, degree: int, samples: Callable[[slice], dict], gradients: Sequence[np.ndarray | None]
) -> None:
    """Differentiate the sum of an integrand by a Gauss rule on each simplex. Collective.

    Args:
        cut: The cut that is integrated over.
        degree: The degree of the rule.
        samples: Given some entries, it returns the fields of their ``dm_samples``.
        gradients: As for :func:`add_gradient`.
    """
    negligible = _negligible(cut)
    for batch in _batches(cut, 3 * (cut.dim + 1)):
        data = samples(batch)
        fields = {"samples": ffi.new("dm_samples*", data)}
        _differentiate(cut, batch, degree, negligible, fields, False, gradients)


def _differentiate(
    cut: Cut,
    batch: slice,
    degree: int,
    negligible: np.ndarray | None,
    fields: dict,
    exact: bool,
    gradients: Sequence[np.ndarray | None],
) -> None:
    """Call the core on one batch, with these ``fields`` of a ``dm_functional``."""
    functional = ffi.new("dm_functional*", fields)
    functional.degree, functional.negligible = degree, pointer(negligible)
    functional.rule = reference.core_rule(cut.dim - cut.is_surface, degree)
    # Shape calculus integrates f times a hat function, which is of one degree more.
    functional.higher = [reference.core_rule(dim, degree + 1) for dim in range(3)]
    outputs = ffi.new("double*[]", [pointer(gradient) for gradient in gradients])
    entries = cut.entries[batch]
    core.call(lib.dm_gradient, cut.geometry, entries, len(entries), functional, exact, outputs)


def _negligible(cut: Cut) -> np.ndarray | None:
    """Mark at each vertex the level sets that are zero to rounding in any cell round it.

    A surface that follows a mesh facet, or a facet that follows a zero set, changes all at once
    under the least perturbation. The core leaves that jump out of the derivative. Both cells of the
    facet must agree to do so, hence a mask of bits on the vertices, shared between the ranks.
    """
    if not cut.is_surface and cut._facets is None:
        return None
    mesh = cut._mesh
    found: list[list[np.ndarray]] = [[] for _ in cut._values]
    for batch in _batches(cut, cut.dim + 1):
        cells = cut.entries["cell"][batch]
        vertices = mesh.cells[cells if cut._facets is None else cut._facets[cells, ::2].ravel()].T
        for values, small in zip(cut._values, found):
            sizes = abs(values[vertices])
            small.append(vertices[sizes <= FLAT * sizes.max(axis=0)])
    anywhere = np.array([any(map(len, small)) for small in found])
    mesh.comm.Allreduce(MPI.IN_PLACE, anywhere, op=MPI.LOR)
    if not anywhere.any():
        return None
    masks = np.zeros(mesh.num_vertices, np.uint64)
    for i in np.flatnonzero(anywhere):
        votes = np.zeros(mesh.num_vertices)
        for vertices in found[i]:
            votes[vertices] = 1
        masks[mesh.share(votes, add=True) > 0] |= np.uint64(1 << int(i))
    return masks


def _batches(cut: Cut, size: int) -> list[slice]:
    """Split the entries so that a batch's arrays, of this size for each, stay in the cache."""
    length = 1 + BATCH_SIZE // size
    return [slice(start, start + length) for start in range(0, len(cut.entries), length)]

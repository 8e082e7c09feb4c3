# SPDX-License-Identifier: MIT
"""The core's Cholesky factorisation, for positive definite matrices on one rank.

A design's matrix has a new pattern at every step, and thin members make its fronts small. MUMPS
then spends far longer on analysis and bookkeeping than on arithmetic. This does only what such a
matrix needs, by the multifrontal method in ``cpp/matrices``: an approximate minimum degree ordering
of the nodes, and LAPACK on each front, which is a dense block of the factor. It does not pivot.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from dolfinx_multiphase.geometry.core import call, ffi, lib
from dolfinx_multiphase.problems.rows import Rows

#: A pivot below this share of its diagonal entry has lost all but four digits. The matrix may then
#: be singular, and is left to a solver that pivots.
LEAST_PIVOT = 1e-12

#: Beyond this many operations, the nested dissection of MUMPS saves more than it costs.
MAX_OPERATIONS = 2e11


@cache
def _lapack() -> Any:
    """Return the ``dm_lapack`` of SciPy's routines, or None if they take 64-bit integers."""
    api, addresses = ctypes.pythonapi, []
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    for module, name in [(cython_lapack, "dpotrf"), (cython_blas, "dtrsm"), (cython_blas, "dsyrk")]:
        capsule = module.__pyx_capi__[name]
        if b", int *" not in (signature := name_of(capsule)):
            return None
        addresses.append(address_of(capsule, signature))
    return ffi.new("dm_lapack*", addresses)


class Cholesky:
    """The factor L of A = L L^T. Get one from :func:`factorised`."""

    def __init__(self, fronts: Any, factor: np.ndarray) -> None:
        self._fronts, self._factor = fronts, factor

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return the solution for a right-hand side."""
        vector = np.array(rhs, np.float64)
        call(lib.dm_cholesky_solve, self._fronts, self._factor, vector)
        return vector


def factorised(rows: Rows) -> Cholesky | None:
    """Factorise a symmetric matrix, unless it is not clearly definite, or suits MUMPS better."""
    made, cost, definite = ffi.new("dm_fronts**"), ffi.new("dm_cost*"), ffi.new("int32_t*")
    call(lib.dm_fronts_create, rows.csr, made, cost)
    fronts = ffi.gc(made[0], lib.dm_fronts_free)
    if not (fronts and _lapack() and cost.operations <= MAX_OPERATIONS):
        return None
    factor, workspace = np.empty(cost.factor), np.empty(cost.workspace)
    call(lib.dm_cholesky, fronts, rows.csr, _lapack(), LEAST_PIVOT, factor, workspace, definite)
    return Cholesky(fronts, factor) if definite[0] else None

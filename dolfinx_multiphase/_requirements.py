# SPDX-License-Identifier: MIT
"""A plain message, at import, if DOLFINx is missing or unsuitable."""

_REMEDY = (
    "dolfinx_multiphase needs DOLFINx 0.11 with petsc4py and real float64 scalars. Install it with "
    "conda or Spack or, on Linux x86-64, run `pip install '.[wheels]'` in this package's folder."
)

try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx
except (ImportError, RuntimeError) as error:
    raise ImportError(f"DOLFINx cannot be imported ({error}). {_REMEDY}") from None

if (_version := getattr(dolfinx, "__version__", "unknown")).split(".")[:2] != ["0", "11"]:
    raise ImportError(f"DOLFINx {_version} is not supported. {_REMEDY}")
if not dolfinx.has_petsc4py or dolfinx.default_scalar_type.__name__ != "float64":
    raise ImportError(f"This DOLFINx has no PETSc, or complex or float32 scalars. {_REMEDY}")

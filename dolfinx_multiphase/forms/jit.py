# SPDX-License-Identifier: MIT
"""What happens before DOLFINx compiles any ordinary form or expression.

DOLFINx's compiler would take a cut measure for an empty subdomain, and it offers no other place to
refuse one on every rank. Cut forms themselves are compiled in ``libraries.py``.
"""

import fcntl
import re
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ufl
from dolfinx_multiphase.forms.measures import Normal, support_of
from ufl.algorithms import extract_coefficients


def _refuse_unlowered(source: Any) -> None:
    remedy = "compile it with dm.form, not dolfinx.fem.form or compile_form"
    is_form = isinstance(source, ufl.Form)
    if not (is_form or isinstance(source, tuple)):
        return
    if is_form and any(map(support_of, source.integrals())):
        raise TypeError(f"This form has cut measures: {remedy}.")
    for c in source.coefficients() if is_form else extract_coefficients(source[0]):
        if isinstance(c, Normal):
            raise TypeError(f"This form uses dm.normal: {remedy}.")


@contextmanager
def _locked(folder: Path, mode: int) -> Iterator[None]:
    """Hold a lock that ends with the process. Some file systems have none, or are read-only."""
    with ExitStack() as stack:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context((folder / "compiling.lock").open("a+")), mode)
        yield


def _past_dead_runs(stock: Callable, source: Any, options: Any, jit_options: dict | None) -> Any:
    """Compile on this rank, taking over any module that a killed run has left unfinished.

    FFCx claims a module by creating its C file, and later runs wait for that to be compiled until
    they time out. Each run here holds a shared lock while it compiles, so one that gets the lock to
    itself knows that the claim is dead. A program without this package holds no lock, and so the
    claim must also be older than the ``timeout`` for which DOLFINx would have waited.
    """
    settings = dolfinx.jit.get_options(jit_options)
    folder = settings["cache_dir"]
    while True:
        try:
            with _locked(folder, fcntl.LOCK_SH):
                return stock(MPI.COMM_SELF, source, options, {**settings, "timeout": 1})
        except TimeoutError as error:
            module = re.search(r"libffcx_[a-z]+_[0-9a-f]{40}", str(error))
            if not module:
                raise
        claim = folder / f"{module[0]}.c"
        with _locked(folder, fcntl.LOCK_EX), suppress(FileNotFoundError):
            old = abs(time.time() - claim.stat().st_mtime) > settings["timeout"]
            if old and not claim.with_suffix(".c.cached").exists():
                claim.unlink()


def checked_jit(
    stock: Callable,
    comm: MPI.Comm,
    ufl_object: Any,
    form_compiler_options: dict | None = None,
    jit_options: dict | None = None,
) -> Any:
    """Call ``stock``, which is :func:`dolfinx.jit.ffcx_jit`, unless its result would be wrong."""
    _refuse_unlowered(ufl_object)
    first_on_rank_0 = dolfinx.jit.mpi_jit_decorator(_past_dead_runs)
    return first_on_rank_0(comm, stock, ufl_object, form_compiler_options, jit_options)

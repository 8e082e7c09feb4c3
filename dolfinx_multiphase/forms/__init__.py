# SPDX-License-Identifier: MIT
"""UFL measures on cut geometry, their lowering to stock kernels, and shape gradients."""

from dolfinx_multiphase.backend import follow_live_functions, wrap_jit
from dolfinx_multiphase.forms.compiled import form, integrate
from dolfinx_multiphase.forms.gradient import shape_gradient
from dolfinx_multiphase.forms.jit import checked_jit
from dolfinx_multiphase.forms.measures import dActive, dGamma, dGhost, dS, ds, dx, normal
from dolfinx_multiphase.forms.terms import ghost_penalty, nitsche_coupling, patch_load

wrap_jit(checked_jit)
follow_live_functions()

__all__ = [
    "dActive",
    "dGamma",
    "dGhost",
    "dS",
    "ds",
    "dx",
    "form",
    "ghost_penalty",
    "integrate",
    "nitsche_coupling",
    "normal",
    "patch_load",
    "shape_gradient",
]

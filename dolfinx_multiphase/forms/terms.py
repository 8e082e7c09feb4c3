# SPDX-License-Identifier: MIT
"""Terms that most CutFEM forms need, as plain UFL: ghost penalty, Nitsche coupling, patch load."""

import math
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy.typing as npt

import ufl
from dolfinx_multiphase.forms.compiled import integrate
from dolfinx_multiphase.forms.measures import dGamma, dGhost, ds, normal
from dolfinx_multiphase.geometry.sets import Region, Surface, check_regions

Expr = Any


def _check_fields(**fields: Expr) -> None:
    for name, field in fields.items():
        if not isinstance(field, ufl.classes.Expr):
            raise TypeError(
                f"{name} must be a trial function, test function or other UFL expression, not "
                f"{type(field).__name__}."
            )


def _check_lists(count: int | None, **lists: Any) -> None:
    for name, items in lists.items():
        if not hasattr(items, "__len__") or getattr(items, "ufl_shape", None) == ():
            raise TypeError(
                f"{name} must be a list with an item for each phase, not {type(items).__name__}."
            )
        if count is not None and len(items) < count:
            raise ValueError(f"{name} must have {count} items, one a side, not {len(items)}.")


def _along(tensor: Expr, direction: Expr, times: int) -> Expr:
    for _ in range(times):
        tensor = ufl.dot(tensor, direction)
    return tensor


def ghost_penalty(u: Expr, v: Expr, region: Region, weight: Expr = 0.1, order: int = 1) -> ufl.Form:
    r"""Return the ghost penalty, which keeps CutFEM well conditioned however small a cut cell is.

    The term is :math:`\sum_k \gamma\, h^{2k-1} / (k-1)!^2 \, ([\partial_n^k u], [\partial_n^k v])`
    over ``dGhost(region)``, for k from 1 to ``order``. It ties a cut cell's polynomial to those of
    its neighbours, and vanishes for a smooth solution. With order 1 it is the term j in Section 2.2
    of Wegert, Berggren and Challis. Making it is not collective.

    Args:
        u: The trial function or solution, of any shape.
        v: The test function.
        region: The region that the field lives on.
        weight: The factor :math:`\gamma`: about 0.1 of the conductivity or stiffness.
        order: The degree of the field's element. Anything less leaves small cuts unstable.

    Example:
        A kink beside the cut cells is penalised: its slope jumps by 2, along a length of 1.

        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> left = dm.Region(dm.level_set(square, lambda x: x[0] - 0.3))
        >>> u, h = dm.level_set(square, lambda x: abs(x[0] - 0.25)), 2**0.5 / 4
        >>> round(dm.integrate(dm.ghost_penalty(u, u, left)) / (0.1 * h), 9)
        4.0
    """
    mesh = check_regions(region)[0].mesh
    _check_fields(u=u, v=v)
    if not isinstance(order, Integral):
        raise TypeError(f"The order of a ghost penalty is an integer, not {order!r}.")
    if order < 1:
        raise ValueError(f"The order of a ghost penalty is at least 1, not {order}.")
    n, h = ufl.FacetNormal(mesh), ufl.avg(ufl.CellDiameter(mesh))
    # On a surface in space, two cells meet at an angle, and each has a normal in its own plane.
    folded = mesh.geometry.dim > mesh.topology.dim

    def jump(derivative: Expr, k: int) -> Expr:
        if folded:
            return _along(derivative("+"), n("+"), k) - _along(derivative("-"), -n("-"), k)
        return _along(derivative("+") - derivative("-"), n("+"), k)

    penalty = 0
    for k in range(1, order + 1):
        u, v = ufl.grad(u), ufl.grad(v)
        penalty += h ** (2 * k - 1) / math.factorial(k - 1) ** 2 * ufl.inner(jump(u, k), jump(v, k))
    return ufl.avg(ufl.as_ufl(weight)) * penalty * dGhost(region)


def nitsche_coupling(
    u: Sequence[Expr],
    v: Sequence[Expr],
    flux: Sequence[Callable[[Expr], Expr]],
    surface: Surface,
    penalty: Expr,
    stiffness: Sequence[Expr] = (1.0, 1.0),
) -> ufl.Form:
    r"""Join two fields across an interface by the symmetric Nitsche method.

    The term is :math:`-(\{q(u)\} n, [v]) - (\{q(v)\} n, [u]) + (\mu / h)([u], [v])`, where
    :math:`[u] = u_1 - u_2` and :math:`\{q\} = (c_2 q_1 + c_1 q_2) / (c_1 + c_2)`, as in
    Section 2.1 of Wegert, Berggren and Challis. The three parts give consistency, symmetry and
    coercivity. The mean leans to the softer side, which keeps it accurate at a high contrast. Each
    field also needs a :func:`ghost_penalty`. Making the term is not collective.

    Args:
        u: The trial functions or solutions on the surface's first and second side.
        v: The test functions.
        flux: For each side, the linear function that maps a field to its flux or stress.
        surface: The interface.
        penalty: The factor :math:`\mu`: 10 to 100 times the larger stiffness.
        stiffness: Each side's :math:`c_i`, such as Young's modulus or :math:`n \cdot A_i n`.

    Example:
        A jump of 0.5 with no flux leaves only the penalty, along a length of 1.

        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> left = dm.Region(dm.level_set(square, lambda x: x[0] - 0.3))
        >>> u = [dm.level_set(square, lambda x: x[1] + c) for c in (0.5, 0)]
        >>> term = dm.nitsche_coupling(u, u, [ufl.grad] * 2, dm.interface(left, ~left), penalty=20)
        >>> h = 2**0.5 / 4
        >>> round(dm.integrate(term) / (20 / h), 9)
        0.25
    """
    _check_lists(2, u=u, v=v, flux=flux, stiffness=stiffness)
    if any(isinstance(q, ufl.classes.Expr) or not callable(q) for q in (flux[0], flux[1])):
        raise TypeError("Each flux must be a function of a field, such as lambda w: k * grad(w).")
    n, (c1, c2) = normal(surface), stiffness

    def mean_flux(w: Sequence[Expr]) -> Expr:
        return ufl.dot(c2 * flux[0](w[0]) + c1 * flux[1](w[1]), n) / (c1 + c2)

    jump_u, jump_v = u[0] - u[1], v[0] - v[1]
    consistency = ufl.inner(mean_flux(u), jump_v) + ufl.inner(jump_u, mean_flux(v))
    h = ufl.CellDiameter(surface.mesh)
    return (penalty / h * ufl.inner(jump_u, jump_v) - consistency) * dGamma(surface)


def patch_load(
    load: Expr,
    v: Sequence[Expr],
    phases: Sequence[Region],
    pad: Region,
    facets: npt.ArrayLike | None = None,
) -> ufl.Form:
    """Apply a flux or traction where a fixed pad meets the mesh's boundary. Collective.

    Each part of the patch loads the one phase that covers it. With the pad joined to the material,
    the total load stays the same however the phases share it.

    Args:
        load: The load per unit area.
        v: Each phase's test function.
        phases: The phases, which between them hold the pad.
        pad: A region of fixed level sets.
        facets: Local indices of exterior facets, if only those are to be loaded.

    Raises:
        ValueError: If the patch is empty, or the phases do not now cover it exactly once.

    Example:
        With 1 in place of each test function, the form is the total load.

        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> left = dm.Region(dm.level_set(square, lambda x: x[0] - 0.3))
        >>> top = dm.Region(dm.level_set(square, lambda x: 0.9 - x[1]))
        >>> round(dm.integrate(dm.patch_load(1, [1, 1], [left, ~left], pad=top)), 9)
        1.2
    """
    _check_lists(None, v=v, phases=phases)
    check_regions(*phases, pad)
    if len(v) != len(phases):
        raise ValueError(
            f"There are {len(v)} test functions for {len(phases)} phases. Give one for each phase."
        )
    measures = [ds(phase & pad, facets) for phase in phases]
    whole = integrate(1 * ds(pad, facets))
    if whole == 0:
        raise ValueError("The pad does not meet the mesh's boundary. Is it narrower than one cell?")
    covered = sum(integrate(1 * measure) for measure in measures) / whole
    # The ratio's rounding is about 1e-12, at which level sets merge, times the patch's slenderness.
    if abs(covered - 1) > 1e-9:
        raise ValueError(
            f"The phases cover {covered:.4%} of the load patch, not all of it once. "
            "Join the pad to the material with |, and keep the phases disjoint."
        )
    return sum(ufl.inner(load, test) * measure for test, measure in zip(v, measures))

# SPDX-License-Identifier: MIT
"""The effective conductivity or stiffness of a periodic cell."""

from numbers import Integral

import numpy as np

import ufl
from dolfinx import fem
from dolfinx_multiphase.physics.conduction import Conduction
from dolfinx_multiphase.physics.elasticity import Elasticity
from dolfinx_multiphase.physics.values import Expr
from dolfinx_multiphase.problems import Functional, LinearProblem

#: Nothing holds a periodic field, or an island, so each phase rests on springs of this share of its
#: modulus over the cell's size squared. They are left out of the energy, which is least without
#: them, so its error is of the order of their square.
SPRINGS = 1e-6

#: A stiff phase's springs are at most this share of the softest modulus, lest they stiffen that.
SOFTEST = 1e-3

#: The axes of each strain, in Voigt's order, by dimension.
_VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


class Homogenised:
    r"""The effective tensor of a periodic cell Y, whose entries ``[i, j]`` are functionals.

    With a the model's bilinear form, and :math:`w_i` the linear field of the i-th unit gradient or
    strain, the periodic corrector :math:`u_i` solves :math:`a(w_i + u_i, v) = 0` for all periodic
    v. Then :math:`C_{ij} = a(w_i + u_i, w_j + u_j) / |Y|`. Only the correctors that are needed are
    solved for, with one factorisation. Islands add nothing. All is collective.

    A stiffness is in Voigt's order, with engineering shear strains: xx, yy, xy in 2D, and xx, yy,
    zz, yz, xz, xy in 3D.

    Args:
        model: A :class:`Conduction` or :class:`Elasticity` with no supports or loads, on a design
            that is periodic along every axis.

    Attributes:
        size: The number of the tensor's rows.

    Example:
        >>> square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
        >>> layer = {"a": dm.box([0.25, 0], [0.75, 1])}
        >>> design = dm.Design(square, ["a", "b"], void=False, start=layer, periodic=True)
        >>> round(dm.Homogenised(dm.Conduction(design, a=1, b=10))[1, 1].value(), 9)
        5.5
    """

    def __init__(self, model: Conduction | Elasticity) -> None:
        if not isinstance(model, Conduction | Elasticity):
            raise TypeError(
                f"Expected a dm.Conduction or a dm.Elasticity, not {type(model).__name__}."
            )
        mesh = model.design.mesh
        dim = mesh.topology.dim
        periods = getattr(mesh, "periods", np.zeros(dim))
        if not periods.all():
            raise ValueError(
                "Homogenisation needs a cell that is periodic along every axis. Pass periodic=True "
                "to dm.minimise or dm.Design."
            )
        if model.bcs or model._supports or model._loads or model._offsets:
            raise ValueError(
                "The model has supports or loads, but a periodic cell is loaded by its mean strain "
                "or gradient alone. Leave them out."
            )
        self._model, self._centre = model, model._places.centre
        self._volume = fem.Constant(mesh, periods.prod())
        self._gradients = np.eye(dim)
        if isinstance(model, Elasticity):
            dyads = [np.outer(*np.eye(dim)[list(pair)]) for pair in _VOIGT[dim]]
            self._gradients = np.array([(dyad + dyad.T) / 2 for dyad in dyads])
        self.size = len(self._gradients)

        moduli = {name: float(c) for name, c in model._moduli.items()}
        springs = []
        for name, modulus in moduli.items():
            stiffness = min(SPRINGS * modulus, SOFTEST * min(moduli.values()))
            springs.append(fem.Constant(mesh, stiffness / periods.max() ** 2))
            model.add(springs[-1] * ufl.inner(model.u[name], model.v[name]) * model.dx(name))
        self._a = model.forms()[0]
        self._energy = ufl.replace(self._a, dict.fromkeys(springs, ufl.zero()))
        self._cases: dict[int, tuple[LinearProblem, dict[str, Expr]]] = {}
        self._entries: dict[tuple[int, ...], Functional] = {}

    def _at(self, arguments: dict[str, Expr], fields: dict[str, Expr]) -> dict[Expr, Expr]:
        return {arguments[name]: fields[name] for name in self._model.phases}

    def _case(self, i: int) -> tuple[LinearProblem, dict[str, Expr]]:
        """Return the problem of one corrector, and each phase's whole field."""
        if i not in self._cases:
            model, phases = self._model, self._model.phases
            w = fem.Function(model.space)
            w.interpolate(
                lambda x: self._gradients[i] @ (x[: len(self._centre)].T - self._centre).T
            )
            L = -ufl.replace(self._energy, self._at(model.u, dict.fromkeys(phases, w)))
            u = [fem.Function(model.space, name=f"corrector_{i}") for _ in phases]
            if self._cases:
                problem = next(iter(self._cases.values()))[0].with_load(L, u)
            else:
                problem = LinearProblem(self._a, L, u=u, petsc_options=model._solver())
            self._cases[i] = problem, {name: w + part for name, part in zip(phases, u)}
            for name, part in zip(phases, u):
                model.design.fields.setdefault(name, {})[part.name] = part
        return self._cases[i]

    def field(self, i: int) -> dict[str, Expr]:
        """Return each phase's field under the i-th unit gradient or strain, as last solved for."""
        return self._case(*self._checked((i,), 1))[1]

    def _checked(self, index: tuple, count: int) -> tuple[int, ...]:
        if not (
            isinstance(index, tuple)
            and len(index) == count
            and all(isinstance(i, Integral) and i in range(self.size) for i in index)
        ):
            raise IndexError(f"Expected {count} indices from 0 to {self.size - 1}, not {index!r}.")
        return tuple(sorted(index))

    def __getitem__(self, index: tuple[int, int]) -> Functional:
        key, model = self._checked(index, 2), self._model
        if key not in self._entries:
            (first, trial), (second, test) = map(self._case, key)
            J = ufl.replace(self._energy, self._at(model.u, trial) | self._at(model.v, test))
            self._entries[key] = model._response(1 / self._volume * J, [first, second])
        return self._entries[key]

    def value(self) -> np.ndarray:
        """Return the whole tensor, as a matrix."""
        return np.array([[self[i, j].value() for j in range(self.size)] for i in range(self.size)])

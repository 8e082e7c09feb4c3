# SPDX-License-Identifier: MIT
"""Elastic solids of any number of materials: their supports, loads and responses."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

import ufl
from dolfinx import fem
from dolfinx_multiphase.forms import dGamma, normal
from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.physics import values
from dolfinx_multiphase.physics.conduction import Conduction
from dolfinx_multiphase.physics.elliptic import Case, Elliptic, with_materials
from dolfinx_multiphase.physics.fitted import FittedDesign
from dolfinx_multiphase.physics.geometry import CutGeometry, Wall
from dolfinx_multiphase.physics.materials import Anisotropic, Law, NeoHookean
from dolfinx_multiphase.physics.places import Facets, Patch, Where, by_axis
from dolfinx_multiphase.physics.stokes import Stokes
from dolfinx_multiphase.physics.supports import describe_freedom, dirichlet, holding
from dolfinx_multiphase.physics.values import Expr, coefficient, known, numbers, positive
from dolfinx_multiphase.problems import (
    EigenProblem,
    Functional,
    LinearProblem,
    NonlinearProblem,
    ReducedFunctional,
)


class Elasticity(Elliptic):
    r"""A solid in equilibrium, :math:`-\operatorname{div} \sigma(u) = f`. All is collective.

    The phases are bonded to each other, and free where they face the void. Material that the
    supports do not hold carries no load, has no mass, and rests on weak springs. Set all supports
    and loads before asking for a response.

    Where a method takes ``on``, that is a patch of the mesh's boundary: a facet tag's number or
    name, a shape such as :func:`box`, or a function of x that is true on it. A load with a
    ``case`` belongs to that load case, and one without to every case. Values may be numbers,
    functions of x or UFL expressions, unless they are totals.

    Args:
        design: The design.
        materials: Each phase's material by name, or None for a phase that counts as void.
        plane: In 2D, ``"stress"``, which is the default, or ``"strain"``.
        thickness: In 2D, the depth across the plane; by default 1.
        degree: The elements' degree: by default 1, or 2 on a :class:`FittedDesign`.
        petsc_options: As for :class:`LinearProblem`. By default the matrix is factorised, unless it
            is large enough for multigrid to pay.
        **named: The materials, as keywords.

    Example:
        >>> bar = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> solid = dm.Elasticity(dm.Design(bar, ["steel"]), steel=dm.Isotropic(200, 0))
        >>> solid.fix(lambda x: np.isclose(x[0], 0))
        >>> solid.load((10, 0), on=lambda x: np.isclose(x[0], 1))
        >>> round(solid.compliance().value(), 9)
        0.5
    """

    _field = "displacement"

    def __init__(
        self,
        design: Design | FittedDesign,
        materials: Mapping[str, Anisotropic | None] | None = None,
        /,
        *,
        plane: str | None = None,
        thickness: float | None = None,
        degree: int | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        **named: Anisotropic | None,
    ) -> None:
        self.materials = with_materials(design, materials, named)
        super().__init__(design, list(self.materials), degree, petsc_options)
        for name, material in self.materials.items():
            if not isinstance(material, Anisotropic):
                raise TypeError(
                    f"The material of {name!r} must be a dm.Isotropic, dm.Anisotropic or "
                    f"dm.NeoHookean, not {material!r}."
                )
        if self._dim == 3 and (plane is not None or thickness is not None):
            raise ValueError("plane and thickness describe a 2D model, but the mesh is 3D.")
        if self._dim == 2:
            plane = known("plane", "stress" if plane is None else plane, ["stress", "strain"])
        self._thickness = 1.0 if thickness is None else positive("thickness", thickness)
        self._laws = laws = {n: Law(m, self._mesh, plane) for n, m in self.materials.items()}
        self._nonlinear = any(isinstance(m, NeoHookean) for m in self.materials.values())
        fluxes = {name: law.linear for name, law in laws.items()}
        self._set_up((self._dim,), fluxes, {name: law.modulus for name, law in laws.items()})
        self._warmings: list[tuple[Case, Mapping[str, Expr]]] = []
        self._payloads: list[tuple[Patch, Expr]] = []
        self._displaced = False

    # Supports

    def fix(
        self, on: Where, along: str | None = None, displacement: Any = None, keep: bool = False
    ) -> None:
        """Clamp a patch, or hold some components of its displacement.

        :func:`minimise` keeps the loads joined to each support, and uses as much of it as pays.

        Args:
            on: The patch.
            along: The axes to hold, such as ``"y"`` or ``"xz"``; by default all.
            displacement: A vector, or a function of x that returns one; by default zero.
            keep: Whether all of the patch must stay covered, as a bolt's seat must.
        """
        self._require_open()
        names = "xyz"[: self._dim]
        if along is not None and not (isinstance(along, str) and along):
            raise TypeError(f'along must name axes, as "x" or "{names}" do, not {along!r}.')
        axes = sorted({names.index(known("axis", axis, names)) for axis in along or names})
        self._displaced |= displacement is not None
        displacement = np.zeros(self._dim) if displacement is None else displacement
        value = values.interpolated("displacement", displacement, self.space)
        self._hold(self._whole_facets(self._patch(on, keep)), axes, value)

    def _hold(self, facets: Facets, axes: Sequence[int], value: fem.Function) -> None:
        self.bcs += dirichlet(value, facets.indices, axes)
        self._supports.append(holding(self._geometry, facets, np.eye(self._dim)[list(axes)]))

    def roller(self, on: Where, keep: bool = False) -> None:
        """Let a patch slide without friction, but not move along its normal.

        If it is inclined or curved, the condition is imposed weakly, by Nitsche's method. ``keep``
        is as for :meth:`fix`.
        """
        self._require_open()
        patch = self._patch(on, keep)
        facets = self._whole_facets(patch)
        if (planes := by_axis(self._mesh, facets)) is not None:
            for axis, plane in planes.items():
                self._hold(plane, [axis], fem.Function(self.space))
            return
        n, h = ufl.FacetNormal(self._mesh), self._geometry.h

        def nitsche(name: str) -> Expr:
            u, v, stress = self.u[name], self.v[name], self._fluxes[name]
            un, vn, penalty = ufl.dot(u, n), ufl.dot(v, n), self._nitsche * self._moduli[name] / h
            return (
                penalty * un * vn - ufl.dot(stress(u) * n, n) * vn - ufl.dot(stress(v) * n, n) * un
            )

        self._stiffening.append(self._over(patch, nitsche))
        self._weakly_held.append(patch)
        self._supports.append(holding(self._geometry, facets, [facets.normals]))

    def symmetry(self, on: Where) -> None:
        """Make a patch a plane of mirror symmetry. Loads and responses are those of this part."""
        self.roller(on)

    def spring(self, stiffness: Any, on: Where) -> None:
        """Tie a patch to the ground by springs, spread evenly. The patch is kept.

        Args:
            stiffness: The total force per unit displacement: one number, or one for each axis.
            on: The patch.
        """
        self._require_open()
        k = numbers("stiffness", stiffness, (), (self._dim,)) * np.ones(self._dim)
        if k.min() < 0 or not k.any():
            raise ValueError(f"A spring's stiffness must be positive, not {stiffness!r}.")
        patch = self._patch(on, keep=True)
        K = self._per_area(patch) * self._constant(np.diag(k) / self._thickness)
        self._stiffening.append(self._over(patch, lambda n: ufl.dot(K * self.u[n], self.v[n])))
        self._supports.append(holding(self._geometry, patch.facets, np.eye(self._dim)[k > 0]))

    def _unsupported(self) -> str:
        remedy = "by fix, roller, symmetry or spring."
        if not self._supports:
            return f"The solid has no support. Add one {remedy}"
        motion = describe_freedom(self._supports, self._dim)
        return f"The supports leave the solid free to {motion}. Add a support {remedy}"

    # Loads

    def load(self, force: Any, on: Where, case: Case = None) -> None:
        """Spread a total force evenly over a patch. The patch is kept."""
        total = self._constant(numbers("force", force, (self._dim,)) / self._thickness)
        self.traction(self._per_area(self._patch(on)) * total, on, case)

    def traction(self, traction: Any, on: Where, case: Case = None) -> None:
        """Apply a force per unit area to a patch. The patch is kept."""
        self._require_open()
        t, patch = coefficient("traction", traction, self.space), self._patch(on, keep=True)
        self._load(case, lambda: self._over(patch, lambda name: ufl.dot(t, self.v[name])))

    def pressure(
        self, pressure: Any, on: Where | None = None, within: Any = None, case: Case = None
    ) -> None:
        """Press on the free surface, wherever the design puts it, or on a patch.

        Args:
            pressure: The force per unit area, against the undeformed outward normal.
            on: A patch of the mesh's boundary to press on instead, which is kept.
            within: The shape, list of shapes or cell tag in which the free surface is pressed. By
                default all of it is, that of closed holes too.
            case: The load case.
        """
        p = coefficient("pressure", pressure, self._scalars)
        if on is not None and within is not None:
            raise ValueError("Give on= for a patch or within= for the free surface, not both.")
        if on is not None:
            return self.traction(-p * ufl.FacetNormal(self._mesh), on, case)
        zone = self._places.zone(within)
        walls = {name: self._geometry.wall(name, zone) for name in self.phases}
        self._on_walls(case, walls, lambda n: -p * n)

    def _property(self, name: str, purpose: str) -> dict[str, Any]:
        """Return each phase's density or expansion, or say which phase lacks it."""
        found = {phase: getattr(material, name) for phase, material in self.materials.items()}
        if missing := [phase for phase, value in found.items() if value is None]:
            raise ValueError(f"{purpose} needs {name}= in the materials of {missing}.")
        return found

    def _densities(self, purpose: str) -> dict[str, fem.Constant]:
        return {n: self._constant(rho) for n, rho in self._property("density", purpose).items()}

    def payload(self, mass: float, on: Where) -> None:
        """Spread a total mass over a patch, for :meth:`frequencies` and :meth:`gravity`.

        The patch is kept. The payload has no stiffness, and is no part of :meth:`mass`.
        """
        self._require_open()
        total = self._constant(positive("mass", mass) / self._thickness)
        patch = self._patch(on, keep=True)
        self._payloads.append((patch, self._per_area(patch) * total))

    def _on_payloads(self, integrand: Callable[[str], Expr]) -> ufl.Form:
        """Integrate over the mass of the payloads."""
        return sum(
            density * integrand(name) * self._geometry.ds(name, patch)
            for patch, density in self._payloads
            for name in self.phases
        )

    def gravity(self, acceleration: Any, case: Case = None) -> None:
        """Load each phase by its own weight: its density times an acceleration."""
        g = coefficient("acceleration", acceleration, self.space)
        densities = self._densities("Self-weight")

        def weight(name: str) -> Expr:
            return densities[name] * ufl.dot(g, self.v[name])

        self._load(case, lambda: self._integral(weight, self.phases))
        self._load(case, lambda: self._on_payloads(lambda name: ufl.dot(g, self.v[name])))

    def warm(self, temperature: Any, reference: float = 0.0, case: Case = None) -> None:
        """Strain each phase by its expansion times its rise in temperature.

        Args:
            temperature: A value, or a :class:`Conduction` model on the same design, through whose
                solution the gradients then pass.
            reference: The temperature at which there is no strain.
            case: The load case. If the conduction model has several, it is one of those too.
        """
        self._require_open()
        if self._nonlinear:
            raise ValueError("Thermal strain needs linear materials, not dm.NeoHookean.")
        self._property("expansion", "Thermal strain")
        if isinstance(temperature, Conduction):
            own = case if len(temperature.cases) > 1 else None
            self._follow(temperature, [temperature.problem(own)])
            fields = temperature.solution(own)
            if missing := [name for name in self.phases if name not in fields]:
                raise ValueError(f"The phases {missing} have no conductivity, so no temperature.")
        else:
            fields = dict.fromkeys(
                self.phases, coefficient("temperature", temperature, self._scalars)
            )
        zero = self._constant(numbers("reference", reference, ()))
        rise = {name: fields[name] - zero for name in self.phases}
        stress = {name: law.thermal(rise[name]) for name, law in self._laws.items()}
        self._warmings.append((case, rise))
        self._load(
            case, lambda: -self._internal_work({n: self._attached * s for n, s in stress.items()})
        )

    def immerse(self, flow: Stokes, case: Case = None) -> None:
        """Load the solid by a flow, wherever the two touch. It does not deform the flow in turn."""
        self._require_open()
        if not isinstance(flow, Stokes):
            raise TypeError(f"Expected a dm.Stokes model, not {type(flow).__name__}.")
        if flow.fluid in self.phases:
            raise ValueError(f"The fluid {flow.fluid!r} is solid too. Give it the material None.")
        if not isinstance(geometry := self._geometry, CutGeometry):
            raise ValueError("A flow can load a solid on a dm.Design, but not on a fitted one.")
        self._follow(flow, [flow.problem()])
        walls = {n: geometry.between(self.design[n], self.design[flow.fluid]) for n in self.phases}
        self._on_walls(case, walls, lambda n: flow.traction(-n))

    def _on_walls(
        self, case: Case, walls: Mapping[str, Wall], traction: Callable[[Expr], Expr]
    ) -> None:
        """Load each phase's wall by a traction that depends on its outward normal."""
        self._load(
            case,
            lambda: sum(
                self._attached * ufl.dot(traction(n), self.v[name]) * measure
                for name, (measure, n) in walls.items()
            ),
        )

    def _internal_work(self, stress: Mapping[str, Expr]) -> ufl.Form:
        """Return the weak form of a stress beyond Hooke's, with its share of the Nitsche terms."""
        v, c, n = self.v, self._moduli, ufl.FacetNormal(self._mesh)
        work = sum(ufl.inner(stress[name], ufl.grad(v[name])) * dx for name, dx in self._dx.items())
        for i, j, surface in self._geometry.interfaces():
            mean = (c[j] * stress[i] + c[i] * stress[j]) / (c[i] + c[j])
            work -= ufl.dot(mean * normal(surface), v[i] - v[j]) * dGamma(surface)
        for patch in self._weakly_held:
            work -= self._over(patch, lambda k: ufl.dot(stress[k] * n, n) * ufl.dot(v[k], n))
        return work

    def _make_problem(self, L: ufl.Form, u: list[fem.Function]) -> Any:
        if not self._nonlinear:
            return super()._make_problem(L, u)
        w = self._named(u)
        F = ufl.replace(self._a, {self.u[name]: w[name] for name in self.phases})
        beyond = {
            name: law.piola(w[name]) - law.linear(w[name]) for name, law in self._laws.items()
        }
        F += self._internal_work(beyond)
        return NonlinearProblem(F - L if L else F, u, bcs=self.bcs, petsc_options=self._solver())

    # Responses

    def displacement(self, direction: Any, on: Where, case: Case = None) -> Functional:
        """Return a patch's mean displacement along an axis, such as "x", or a vector.

        The patch is kept.
        """
        along = self._constant(values.unit_vector("direction", direction, self._dim))
        patch = self._patch(on, keep=True)
        u, mean = self.solution(case), self._per_area(patch)
        return self.functional(self._over(patch, lambda name: mean * ufl.dot(u[name], along)))

    def stress(self, phase: str, case: Case = None) -> Expr:
        """Return a phase's Cauchy stress, as a UFL tensor that is 3 x 3 even in 2D."""
        (phase,), case = self._chosen(phase), self._case(case)
        rises = [rise[phase] for own, rise in self._warmings if own is None or own == case]
        return self._laws[phase].cauchy(self.solution(case)[phase], sum(rises) if rises else None)

    def stress_norm(
        self,
        p: float = 8,
        outside: Any = None,
        phases: str | Sequence[str] | None = None,
        case: Case = None,
    ) -> Functional:
        r"""Return :math:`(\frac{1}{|D|} \int \sigma_{vm}^p)^{1/p}` for the von Mises stress.

        D is the whole domain, so the norm is a stress, which rises to the largest as p grows.

        Args:
            p: The exponent, from 2 to 30. Beyond that, stresses in pascals would overflow.
            outside: A shape, a list of shapes or a cell tag to leave out. The stress at the end of
                a clamp or a load is singular, and a norm that holds it does not converge.
            phases: The phases to include; by default all.
            case: The load case.
        """

        def von_mises_squared(name: str) -> Expr:
            deviator = ufl.dev(self.stress(name, case))
            return 1.5 * ufl.inner(deviator, deviator)

        return self._norm(von_mises_squared, self.degree - 1, p, outside, phases)

    def mass(self) -> Functional:
        """Return the mass of all the material, islands included."""
        total = sum(rho * self._dx[name] for name, rho in self._densities("The mass").items())
        return self._thickness * ReducedFunctional(total, self.design.level_sets)

    def frequencies(self, count: int = 1) -> list[Functional]:
        """Return the lowest natural frequencies of the unloaded solid, in cycles per unit time.

        They cross as a design changes, so maximise the :func:`smooth_min` of a few.
        """
        rho, u, v = self._densities("A frequency"), self.u, self.v
        b = self._integral(lambda name: rho[name] * ufl.dot(u[name], v[name]), self.phases)
        b += self._on_payloads(lambda name: ufl.dot(u[name], v[name]))
        return [value**0.5 / (2 * np.pi) for value in self._eigenvalues(b, count, "mode")]

    def buckling_factors(self, count: int = 1, case: Case = None) -> list[Functional]:
        r"""Return the lowest positive multiples of a load case at which the solid buckles.

        This is linear buckling: :math:`a(u, v) = -\lambda \int \sigma : (\nabla u^T \nabla v)`,
        with the stress of the whole case. Loads keep their directions, and a 2D solid its plane.
        """
        if self._nonlinear:
            raise ValueError("Linear buckling needs linear materials, not dm.NeoHookean.")
        if not (self._L(self._case(case)) or self._displaced):
            raise ValueError("A buckling factor multiplies the loads, but there is no load.")

        def softening(name: str) -> Expr:
            stress, axes = self.stress(name, case), range(self._dim)
            stress = ufl.as_matrix([[stress[i, j] for j in axes] for i in axes])
            return -ufl.inner(ufl.grad(self.u[name]) * stress, ufl.grad(self.v[name]))

        label = "buckling_mode" if case is None else f"buckling_mode_{case}"
        return self._eigenvalues(self._integral(softening, self.phases), count, label)

    def _eigenvalues(self, b: ufl.Form, count: int, label: str) -> list[Functional]:
        problem = EigenProblem(self._a, b, self.bcs, count, petsc_options=self._solver())
        for k, mode in enumerate(problem.modes):
            for name, field in self._named(mode if self._count > 1 else [mode]).items():
                self.design.fields.setdefault(name, {})[f"{label}_{k}"] = field
        earlier = [*self._upstream, *self._every_problem]
        found = [problem.eigenvalue(k, self.design.level_sets, earlier) for k in range(count)]
        if not (self._kept or self._checks):
            return list(found)
        # An eigenproblem has no loads by which minimise would know the patches to keep. This
        # problem has only those, all zero, so it is assembled but not factorised.
        self._guard(self._attached)
        zero, name = self._constant(0), self.phases[0]
        idle = [fem.Function(self.space) for _ in range(self._count)]
        L = self._keeping(lambda name: self.v[name][0])
        keeper = LinearProblem(self._a, L, u=idle, bcs=self.bcs, petsc_options=self._solver())
        nothing = self._response(zero * idle[0][0] * self._dx[name], [keeper])
        return [nothing + value for value in found]

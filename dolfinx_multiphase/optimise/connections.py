# SPDX-License-Identifier: MIT
"""What no step may cut off: the loads, ports and supports that a model's forms reveal."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product

import numpy as np

from dolfinx import fem
from dolfinx_multiphase.backend import applies_to
from dolfinx_multiphase.forms.compiled import flattened, region_of
from dolfinx_multiphase.forms.measures import support_of
from dolfinx_multiphase.forms.supports import ordinary_entities
from dolfinx_multiphase.geometry import Region, exterior_simplices, isolated_volumes
from dolfinx_multiphase.geometry.background import background
from dolfinx_multiphase.geometry.isolated import Marker
from dolfinx_multiphase.geometry.periodic import lattice_of
from dolfinx_multiphase.geometry.sets import current_cuts, same_set
from dolfinx_multiphase.parallel import anywhere, counted, greatest
from dolfinx_multiphase.problems.adjoint import AdjointProblem
from dolfinx_multiphase.problems.functional import Functional, in_solving_order

#: A facet's load can be shed if over this share of it can. Less is the margin of a shape, where
#: the edges of a load and of a kept part coincide.
SLIVER = 1e-4


def problems_of(functionals: Sequence[Functional]) -> list[AdjointProblem]:
    """List the problems that some functionals solve."""
    return in_solving_order([p for f in functionals for J in f._integrals() for p in J._problems])


@contextmanager
def pretending(level_sets: Sequence[fem.Function], values: Iterable) -> Iterator[None]:
    """Give the level sets other values within a block."""
    saved = [phi.x.array.copy() for phi in level_sets]
    try:
        for phi, value in zip(level_sets, values):
            phi.x.array[:] = value
        yield
    finally:
        for phi, value in zip(level_sets, saved):
            phi.x.array[:] = value


def _extremes(count: int) -> list[np.ndarray]:
    """Return uniform values of the level sets, which between them put each phase everywhere."""
    signs = product((-1, 1), repeat=count) if count <= 3 else [*(1 - 2 * np.eye(count)), 1, -1]
    return [np.multiply(pattern, 1 + np.arange(count) / count) for pattern in signs]


def _body_of(problem: AdjointProblem) -> Region | None:
    """Return the union of the regions that a problem lives on, or None if it fills the mesh."""
    body = region_of(problem._system.blocks if problem._system else problem.forms)
    # If the forms mark the islands of the same set, then its cut and its bodies serve for both.
    marked = [f.region for f in problem.coefficients if isinstance(f, Marker)]
    return None if body is None else next((D for D in marked if same_set(D, body)), body)


def _cell_vertices(problem: AdjointProblem) -> np.ndarray:
    topology = problem._fields.mesh.topology
    return topology.connectivity(topology.dim, 0).array.reshape(-1, topology.dim + 1)


def _held_vertices(problem: AdjointProblem, bc: fem.DirichletBC) -> np.ndarray:
    """Return the mesh's vertices at which a Dirichlet condition holds."""
    corners, held = _cell_vertices(problem), [np.empty(0, np.int32)]
    for V in problem._fields.spaces:
        if applies_to(bc, V):
            dofs = bc.dof_indices()[0] // V.dofmap.bs
            for corner, vertices in enumerate(corners.T):
                at_corner = V.dofmap.list[:, V.dofmap.dof_layout.entity_dofs(0, corner)]
                held.append(vertices[np.isin(at_corner, dofs).any(axis=1)])
    return np.unique(np.concatenate(held))


class Connections:
    """The paths from a model's kept material to its supports. All is collective.

    Kept material is whatever stays in a problem's body for all values of the level sets: the pads
    of loads, ports and supports. Each Dirichlet condition is watched separately, since a pad that
    only reaches a roller has lost its clamp. A periodic cell needs no support, and there no piece
    may break off from the material that runs through the lattice.

    Args:
        functionals: The objective and the constraints.
        level_sets: The level sets that move.

    Attributes:
        supports: The mesh's vertices at which any Dirichlet condition holds.
        endless: The bodies with no support that run through a periodic lattice.
    """

    def __init__(
        self, functionals: Sequence[Functional], level_sets: Sequence[fem.Function]
    ) -> None:
        self._level_sets, self._problems = level_sets, problems_of(functionals)
        self._mesh = background(level_sets[0].function_space)
        self._watched: list[tuple[fem.Function, np.ndarray]] = []
        self.supports = np.empty(0, np.int32)
        self._islands: list[fem.Function] = []
        self.endless: list[Region] = []
        self._whole: list[fem.Function] = []
        comm = self._mesh.comm
        if not self._problems or not self._has_ghosts():
            return
        for problem in self._problems:
            if (body := _body_of(problem)) is None or background(body.mesh) is not self._mesh:
                continue
            kept = self._kept_cells(body, self._exposed_loads(problem))
            held = [_held_vertices(problem, bc) for bc in problem.bcs]
            supports = [vertices for vertices in held if anywhere(comm, len(vertices))]
            pads = _cell_vertices(problem)[kept]
            self.supports = np.concatenate([self.supports, *supports])
            if supports:
                anchors = np.concatenate([*supports, pads.ravel()])
                self._islands.append(isolated_volumes(body, vertices=anchors))
            elif lattice_of(body.mesh):
                self._watch_lattice(body)
            if anywhere(comm, len(kept)):
                for anchors in supports or [self._one_of(kept, pads)]:
                    self._watched.append((isolated_volumes(body, vertices=anchors), kept))

    @property
    def watching(self) -> bool:
        """Whether any problem's body has kept material. Not collective."""
        return bool(self._watched)

    def _watch_lattice(self, body: Region) -> None:
        """Note a body that runs through the lattice and, if it has no islands, keep it so."""
        if any(same_set(body, known) for known in self.endless):
            return
        marker = isolated_volumes(body)
        shares = _by_cell(marker)[current_cuts(body)[0].active]
        if anywhere(self._mesh.comm, np.any(shares < 1)):
            self.endless.append(body)
            if not anywhere(self._mesh.comm, np.any(shares == 1)):
                self._whole.append(marker)

    def _has_ghosts(self) -> bool:
        try:
            self._mesh.require_ghosts()
        except ValueError:
            return False
        return True

    def _one_of(self, cells: np.ndarray, vertices: np.ndarray) -> np.ndarray:
        """Return the vertices of one of these cells, to stand for a support where there is none."""
        places = self._mesh.coordinates()[self._mesh.cells[cells]].sum(axis=1) @ [1, np.pi, np.e]
        first = -greatest(self._mesh.comm, -places.min(initial=np.inf))
        return vertices[places == first].ravel()

    def _kept_cells(self, body: Region, loads: np.ndarray) -> np.ndarray:
        """Return the owned cells that always hold part of the body, or hold a loaded facet."""
        kept = np.ones(len(self._mesh.cells), bool)
        for values in _extremes(len(self._level_sets)):
            with pretending(self._level_sets, values):
                kept &= current_cuts(body)[0].active
        kept[loads[:, 0]] = True
        return np.flatnonzero(kept[: self._mesh.num_owned_cells])

    def _exposed_loads(self, problem: AdjointProblem) -> np.ndarray:
        """Return the (cell, local facet) of the listed facets whose load the design could shed."""
        loads = getattr(problem, "_loads", getattr(problem, "_blocks", []))
        integrals = [i for L in flattened(loads) for i in L.integrals()]
        integrals = [i for i in integrals if i.integral_type() == "exterior_facet"]
        supports = [s for i in integrals if (s := support_of(i)) and s._facets is not None]
        tagged = [i for i in integrals if not support_of(i) and i.subdomain_id() != "everywhere"]
        if (body := _body_of(problem)) is None or not (supports or tagged):
            return np.empty((0, 2), np.int32)
        fixed = [ordinary_entities(i, problem._fields.mesh).reshape(-1, 2) for i in tagged]
        mesh, covered = self._mesh, []
        for values in _extremes(len(self._level_sets)):
            with pretending(self._level_sets, values):
                active, shares = current_cuts(body)[0].active, np.zeros(mesh.cells.shape)
                for rows in fixed:
                    shares[*rows.T] += active[rows[:, 0]]
                for support in supports:
                    assert isinstance(support.domain, Region) and support._facets is not None
                    pieces = exterior_simplices(support.domain)
                    facets = (pieces.barycentric**2).sum(axis=1).argmin(axis=1)
                    # The facet's own coordinate is zero, and a 1 there leaves the piece's share.
                    squares = np.concatenate(
                        [pieces.barycentric, np.eye(mesh.dim + 1)[facets, None]], 1
                    )
                    listed = support._facets[mesh.cell_facets[pieces.cells, facets]]
                    np.add.at(shares, (pieces.cells, facets), listed * abs(np.linalg.det(squares)))
            covered.append(shares)
        return np.argwhere(np.ptp(covered, axis=0) > SLIVER)

    def exposed_loads(self) -> np.ndarray:
        """Mark the vertices of the facets that are listed for a load but lie on no kept part."""
        mesh, marks = self._mesh, np.zeros(self._mesh.num_vertices)
        for rows in map(self._exposed_loads, self._problems):
            marks[mesh.cells[rows[:, :1], mesh.facet_corners(rows)]] = 1
        return mesh.share(marks, add=True) > 0

    def loose(self) -> np.ndarray:
        """Count, for each support, the cells of kept material that have no path to it.

        Then, for each body that was whole and endless, count the cells of its islands.
        """
        counts = [np.count_nonzero(_by_cell(marker)[kept] == 1) for marker, kept in self._watched]
        counts += [np.count_nonzero(_by_cell(marker) == 1) for marker in self._whole]
        return counted(self._mesh.comm, counts)

    def islands(self) -> list[np.ndarray]:
        """For each problem, mark the cells whose part of its body touches no support or pad."""
        return [_by_cell(marker) == 1 for marker in self._islands]

    def unsupported(self) -> bool:
        """Whether some kept material has a path to none of the supports."""
        loose: dict[int, np.ndarray] = {}
        for marker, kept in self._watched:
            loose[id(kept)] = loose.get(id(kept), True) & (_by_cell(marker)[kept] == 1)
        return anywhere(self._mesh.comm, any(map(np.any, loose.values())))


def _by_cell(marker: fem.Function) -> np.ndarray:
    return marker.x.array[marker.function_space.dofmap.list[:, 0]]

# SPDX-License-Identifier: MIT
"""Making a design fit to start a stage from."""

import numpy as np

from dolfinx import fem
from dolfinx_multiphase.levelset.design import Design
from dolfinx_multiphase.levelset.layouts import Layout
from dolfinx_multiphase.optimise.connections import Connections, problems_of
from dolfinx_multiphase.problems import NonlinearProblem
from dolfinx_multiphase.study.models import Instance


def cover_loads(design: Design, connections: Connections) -> bool:
    """Keep material on the loaded facets that lie on no kept part; tell if there are any."""
    vertices, materials = design._vertices, list(range(len(design.phases)))
    exposed = connections.exposed_loads()
    if "void" not in design._layout.names or not vertices.total(exposed):
        return False
    phases = materials if design._layout.common_signs(materials).any() else materials[:1]
    shape = design._distances((np.where(exposed, -1, 1) * vertices.sizes)[:, None])[:, 0]
    design._covers = [(phases, shape)]
    design._values = design._with_kept(design._values)
    return True


def reconnect(design: Design, connections: Connections) -> bool:
    """Grow the material until every pad has a path to the supports; tell if it had to."""
    layout, sizes, start = design._layout, design._vertices.sizes, design._values
    loose = connections.loose().sum()
    while "void" in layout.names and connections.loose().any():
        empty = layout.holds(design._values, len(design.phases))
        depth = design._distances((np.where(empty, 1, -1) * sizes)[:, None])[:, 0]
        grown = layout.painted(design._values, [0], abs(depth - sizes / 2) - 2 * sizes)
        design._values = design._with_kept(design._redistanced(grown))
        if not design._vertices.total(empty & ~layout.holds(design._values, len(design.phases))):
            break
    if connections.loose().sum() < loose:
        return True
    design._values = start
    return False


def converted(values: np.ndarray, old: Layout, design: Design) -> np.ndarray:
    """Return a design's level sets for the phases that these level sets make in another layout."""
    result = design._values
    for phase in range(len(old.names)):
        result = design._layout.painted(result, [phase], old.shape(values, phase))
    return result


def hand_over(old: Instance, new: Instance) -> None:
    """Start each nonlinear problem on a new mesh from its solution on the old one."""
    cells = np.arange(len(new.design._vertices.cells), dtype=np.int32)
    padding = 1e-6 * old.design._vertices.largest(old.design._vertices.sizes)
    for before, after in zip(problems_of(old.functionals), problems_of(new.functionals)):
        if isinstance(before, NonlinearProblem) and isinstance(after, NonlinearProblem):
            if any(V.ufl_element().is_mixed for V in after._fields.spaces):
                continue
            guess = [fem.Function(V) for V in after._fields.spaces]
            for f, known in zip(guess, before._known_solution()):
                spaces = f.function_space, known.function_space
                data = fem.create_interpolation_data(*spaces, cells, padding)
                f.interpolate_nonmatching(known, cells, data)
            after._start_from(guess)

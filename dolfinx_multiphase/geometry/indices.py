# SPDX-License-Identifier: MIT
"""Checking a user's list of vertices or facets, and making all ranks agree on it."""

import numpy as np
import numpy.typing as npt

from dolfinx import la
from dolfinx_multiphase.geometry.facets import FacetTables
from dolfinx_multiphase.parallel import accumulate, collective, require


class NotIndicesError(TypeError, ValueError):
    """Tags or a function in place of indices. Programs may catch it as either kind of error."""


def entity_mask(mesh: FacetTables, dim: int, entities: npt.ArrayLike) -> np.ndarray:
    """Mark the local vertices or facets that any rank lists. Collective.

    Args:
        mesh: The background mesh.
        dim: 0 for vertices, and otherwise the facets' dimension.
        entities: This rank's local indices, which are checked.
    """
    index_map = mesh.facet_map if dim else mesh.mesh.topology.index_map(0)
    marks = la.vector(index_map, dtype=np.int32)
    wanted = (
        f"The {'facets' if dim else 'vertices'} must be an array of local indices, such as "
        "dolfinx.mesh.locate_entities or MeshTags.find(value) returns"
    )
    with collective(mesh.comm):
        indices = np.asarray(entities)
        if indices.ndim == 0 and indices.dtype.kind in "OU":
            raise NotIndicesError(f"{wanted}, not {type(entities).__name__}.")
    # A lone integer is far more likely to be a tag's value than an index.
    valid = indices.size == 0 or (
        indices.ndim == 1
        and indices.dtype.kind in "iu"
        and 0 <= indices.min() <= indices.max() < len(marks.array)
    )
    given = np.array2string(indices, threshold=6)
    require(
        mesh.comm,
        valid,
        ValueError(f"{wanted}. This rank has {len(marks.array)}, and was given {given}."),
    )
    marks.array[indices.astype(np.int32)] = 1
    return accumulate(marks) > 0

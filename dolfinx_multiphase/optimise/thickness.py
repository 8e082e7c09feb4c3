# SPDX-License-Identifier: MIT
"""The least thickness of members and gaps, as a bound on the speeds of their two sides."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dolfinx_multiphase.levelset.surfaces import Samples, facing, partners
from dolfinx_multiphase.levelset.vertices import Vertices
from dolfinx_multiphase.parallel import anywhere


@dataclass(frozen=True)
class ThinPieces:
    """The pieces of one phase's surface that a step could bring too near the opposite side.

    Attributes:
        limit: The phase's least thickness.
        thickness: The phase's thickness behind each piece.
        middles: The point half way across.
        beyond: The phase in front of the piece.
        areas: Its length or area.
        vertices: The vertices of its cell.
        own: Its outward speed under each of the basic fields.
        opposite: The same for the piece opposite.
        share: Its share of any widening: 1/2, or 1 if the other side is fixed, or 0 if it is.
        spreading: The matrix that integrates values on these pieces against each vertex's hat.
        directions: The level sets' speeds that move the surface outwards, by their shares of it.
        least: The least outward move at each vertex. It keeps a neck within 0.6 cells of the limit.
        points: The pieces' midpoints.
        elsewhere: Those of the surface's other pieces.
        waists: A level set of the balls that the phase must keep at its waists, if it has any.
    """

    limit: float
    thickness: np.ndarray
    middles: np.ndarray
    beyond: np.ndarray
    areas: np.ndarray
    vertices: np.ndarray
    own: np.ndarray
    opposite: np.ndarray
    share: np.ndarray
    spreading: sparse.csr_array
    directions: np.ndarray
    least: np.ndarray
    points: np.ndarray
    elsewhere: np.ndarray
    waists: np.ndarray | None

    def pressure(self, multipliers: np.ndarray) -> np.ndarray:
        """Return the speed at which descent on the Lagrangian would move each piece inwards."""
        return -self.share * ((self.own + self.opposite)[:, :-1] @ multipliers)

    def widening(self, coefficients: np.ndarray) -> np.ndarray:
        """Integrate how much further each piece must go for a move to leave the least thickness."""
        closing = (self.own + self.opposite) @ coefficients
        pushes = self.share * np.maximum(self.limit - self.thickness - closing, 0)
        return (self.spreading @ pushes)[:, None] * self.directions


def thin_pieces(
    vertices: Vertices,
    samples: Samples,
    growth: np.ndarray,
    curvature: np.ndarray,
    fields: np.ndarray,
    limit: float,
    longest: float,
    tapering: bool,
) -> ThinPieces:
    """Pair up the two sides of a phase's thin members. Collective.

    Args:
        vertices: The mesh's vertices.
        samples: The phase's surface.
        growth: The rate at which its volume grows with each level set's speed at each vertex.
        curvature: The same for the area of the interfaces.
        fields: The speeds that a move combines, shape (vertices, level sets, fields).
        limit: The least thickness.
        longest: The furthest that a move takes a surface.
        tapering: Whether the phase may be thinner where it lies between two different ones. Three
            phases often meet in a sharp wedge, and widening its tip would grow a skin.
    """
    to_pieces = samples.interpolation(len(vertices))
    areas = vertices.summed(to_pieces.T @ samples.areas)
    areas = np.where(areas > 0, areas, np.inf)
    # The surface's speed for a unit speed of each level set. It is 1 or 1/2 where that level set
    # is a distance, and 0 on kept parts. More than 2 means a nearly flat level set.
    rates = np.clip(growth / areas[:, None], -2, 2)
    squares = (rates**2).sum(axis=1)
    data = to_pieces @ np.c_[np.einsum("nk,nkf->nf", rates, fields), squares > 0.05]
    bends = to_pieces @ ((rates * curvature).sum(axis=1) / np.maximum(squares, 0.25) / areas)
    data = np.c_[samples.beyond, bends, data]
    pairs = partners(vertices, samples, data, limit + 2 * longest)
    thin, thickness, middles, opposite = facing(vertices, samples, pairs, limit + 2 * longest)
    sides = samples.beyond[thin], opposite[:, 3]
    held = (sides[0] == sides[1]) | (not tapering)
    own, opposite = data[thin, 2:], opposite[:, 5:]
    share = own[:, -1] / np.maximum(own[:, -1] + opposite[:, -1], 1)
    spreading = sparse.csr_array(to_pieces[thin].T * (held * samples.areas[thin]))
    least = share * (limit - 1.2 * longest - thickness)
    sums, weights = vertices.summed(spreading @ np.c_[least, share > 0.1]).T
    # A few jagged pieces, as at a triple line, make no neck. Bounding those would roughen it more.
    necks = weights > areas / 2
    least = np.where(necks, sums / np.where(necks, weights, 1), -np.inf)
    return ThinPieces(
        limit,
        thickness,
        middles,
        samples.beyond[thin],
        samples.areas[thin],
        samples.vertices[thin],
        own[:, :-1],
        opposite[:, :-1],
        share,
        spreading,
        rates * abs(rates) / np.maximum(squares, 0.25)[:, None],
        least,
        samples.points[thin],
        np.delete(samples.points, thin, axis=0),
        _waists(vertices, samples, bends, pairs, limit, longest, tapering),
    )


def _waists(
    vertices: Vertices,
    samples: Samples,
    bends: np.ndarray,
    pairs: tuple[np.ndarray, np.ndarray],
    limit: float,
    longest: float,
    tapering: bool,
) -> np.ndarray | None:
    """Return a level set of balls between thin pairs of concave pieces, if there are any.

    The two notches of a hinge end in corners, where few pieces face each other, or none. Pushing
    those back would not stop the corners from closing in, but a ball that the phase keeps does.
    There are none in 3D, where every pit in a thin shell would get one, and the shell would swell.

    Args:
        vertices: The mesh's vertices.
        samples: The phase's surface.
        bends: Its curvature at each piece, negative where the phase is concave.
        pairs: Its :func:`partners`, whose data begin with the phase beyond and the curvature.
        limit: As for :func:`thin_pieces`, like the rest.
    """
    if vertices.dim == 3:
        return None
    own, far = pairs
    chords = samples.points[own] - far[:, :3]
    widths = np.linalg.norm(chords, axis=1)
    # Each of the two must see the other behind it, within 70 degrees of its inward normal.
    behind = np.minimum((chords * samples.normals[own]).sum(1), -(chords * far[:, 3:6]).sum(1))
    chosen = (behind > widths / 3) & (widths < limit + longest)
    chosen &= bends[own] + far[:, 7] < -1 / limit
    chosen &= (samples.beyond[own] == far[:, 6]) | (not tapering)
    if not anywhere(vertices.comm, chosen.any()):
        return None
    # A ball that stood out of the phase would raise a pimple, whose foot is the next waist. So each
    # nearly fills its chord, and all but fits. The excess wins back what reinitialising erodes.
    middles = (far[:, :3] + chords / 2)[chosen]
    room = vertices.nearest(samples.points, middles, limit)[0]
    balls = np.c_[middles, np.minimum((limit - longest) / 2, room + longest / 8)]
    balls = balls[room > 0.4 * widths[chosen]]
    distances, found = vertices.nearest(balls, vertices.x, limit + 2 * longest)
    return distances - found[:, 3]

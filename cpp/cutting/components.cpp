// SPDX-License-Identifier: MIT
/// @file
/// The connected bodies of a region, found on its pieces, so that one cell can hold several.

#include "cutting/cutter.h"
#include "interface/interface.h"
#include <utility>

namespace dm {
namespace {

/// Disjoint sets, each named by its lowest member.
struct Forest {
  std::vector<int32_t> parent;

  void grow() { parent.push_back(int32_t(parent.size())); }

  int32_t root(int32_t i) {
    while (parent[i] != i) i = parent[i] = parent[parent[i]];
    return i;
  }

  void join(int32_t a, int32_t b) {
    a = root(a), b = root(b);
    parent[std::max(a, b)] = std::min(a, b);
  }
};

struct Piece {
  State state;
  dm_part part;
};

/// List a cut cell's pieces of the region, each of which knows all of its signs.
template <int D>
void find_pieces(int32_t cell, Expression& expression, Cutters<D>& cutters,
                 std::vector<Piece>& pieces) {
  pieces.clear();
  cutters([&](auto& cutter) {
    const auto record = [&](const Polytope<D>& polytope, State state) {
      dm_part part{cell, 0, 0, 0, 0};
      for (const Corner<D>& corner : polytope) {
        if (corner.point <= D) part.vertices |= 1 << corner.point;
        for (const int face : corner.face) part.facets |= face <= D ? 1 << face : 0;
      }
      simplexify(polytope, [&](const auto& points) {
        part.volume += cutter.simplex(points).measure({}) * (D == 3 ? 6 : D);
      });
      pieces.push_back({state, part});
    };
    cutter.cut_cell([&](State state) { return expression.back(state); }, record);
  });
}

template <int D>
void components(const dm_geometry& g, const int32_t* facets, int32_t num_facets, dm_array& out) {
  Expression expression(g);
  Planes<D> planes(g);
  Cutters<D> cutters(planes, expression);
  cutters.set_conforming(true);
  std::vector<Piece> pieces;
  std::vector<dm_part> parts;
  Forest within, bodies;
  // The parts that have touched each facet so far, as linked lists. A whole cell meets every piece
  // beyond its facets, so it needs no list: `whole_beside` has its part.
  struct Contact {
    State state;
    int32_t part, next;
  };
  std::vector<Contact> contacts;
  std::vector<int32_t> first_contact(num_facets, -1), whole_beside(num_facets, -1);
  parts.reserve(g.num_cells), bodies.parent.reserve(g.num_cells);
  const auto facet = [&](int32_t cell, int f) {
    const int32_t number = facets[std::size_t(cell) * (D + 1) + f];
    if (number < 0 || number >= num_facets) throw std::out_of_range("no such facet");
    return number;
  };
  const auto add_whole = [&](int32_t cell) {
    constexpr int everything = (1 << (D + 1)) - 1;
    const int32_t part = int32_t(parts.size());
    parts.push_back({cell, part, everything, everything, 1});
    bodies.grow();
    for (int f = 0; f <= D; ++f) {
      const int32_t at = facet(cell, f), other = std::exchange(whole_beside[at], part);
      if (other >= 0) bodies.join(part, other);
      for (int32_t c = first_contact[at]; c >= 0; c = contacts[c].next)
        bodies.join(part, contacts[c].part);
    }
  };

  // The signs at the vertices settle most cells, and mostly as they did the one before.
  std::vector<Mask> negative(g.num_vertices);
  for (int l = 0; l < g.num_level_sets; ++l)
    for (int32_t v = 0; v < g.num_vertices; ++v) negative[v] |= Mask(g.values[l][v] < 0) << l;
  State last{~Mask(0), 0};
  Verdict verdict = expression.back(last);

  for (int32_t cell = 0; cell < g.num_cells; ++cell) {
    Mask all = ~Mask(0), any = 0;
    for (const int32_t v : std::span(g.cells + std::size_t(cell) * (D + 1), D + 1))
      all &= negative[v], any |= negative[v];
    State signs{~(all ^ any), all};
    if (g.lowered) planes.load(cell), signs = planes.state;
    if (signs.known != last.known || signs.inside != last.inside)
      verdict = expression.back(last = signs);
    if (verdict == yes) add_whole(cell);
    if (verdict < 0) continue;
    planes.load(cell);
    find_pieces(cell, expression, cutters, pieces);
    // Pieces of one cell meet if they differ in the side of a single plane.
    within.parent.clear();
    for (int32_t i = 0; i < int32_t(pieces.size()); ++i) {
      within.grow();
      for (int32_t j = 0; j < i; ++j) {
        const Mask change = pieces[i].state.inside ^ pieces[j].state.inside;
        if (!change || change == planes[planes.of(std::countr_zero(change))].members)
          within.join(i, j);
      }
    }
    for (int32_t i = 0; i < int32_t(pieces.size()); ++i) {
      auto& [state, piece] = pieces[i];
      if (const int32_t root = within.root(i); root == i) {
        piece.body = int32_t(parts.size());
        parts.push_back(piece);
        bodies.grow();
      } else {
        dm_part& part = parts[piece.body = pieces[root].part.body];
        part.facets |= piece.facets, part.vertices |= piece.vertices, part.volume += piece.volume;
      }
      // Pieces of two cells meet if they touch the same facet with the same signs.
      for (int f = 0; f <= D; ++f) {
        if (!(piece.facets >> f & 1)) continue;
        const int32_t at = facet(cell, f);
        if (whole_beside[at] >= 0) bodies.join(piece.body, whole_beside[at]);
        int32_t& first = first_contact[at];
        bool met = false;
        for (int32_t c = first; c >= 0; c = contacts[c].next) {
          const State other = contacts[c].state;
          if ((state.inside ^ other.inside) & state.known & other.known) continue;
          bodies.join(piece.body, contacts[c].part);
          met = true;
        }
        if (met) continue;
        contacts.push_back({state, piece.body, first});
        first = int32_t(contacts.size()) - 1;
      }
    }
  }
  for (int32_t i = 0; i < int32_t(parts.size()); ++i) parts[i].body = bodies.root(i);
  hand_over(parts, out);
}

} // namespace
} // namespace dm

int dm_components(const dm_geometry* geometry, const int32_t* facets, int32_t num_facets,
                  dm_array* parts) {
  return dm::in_dimension(geometry, [&](auto d) {
    dm::require(facets, geometry->num_cells), dm::require(facets, num_facets), dm::require(parts);
    dm::components<d>(*geometry, facets, num_facets, *parts);
  });
}

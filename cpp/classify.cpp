// SPDX-License-Identifier: MIT
/// @file
/// Sort all cells into outside, inside and cut. This is the only pass over the whole mesh.

#include "cutter.h"
#include "interface.h"

namespace dm {
namespace {

/// Call `visit(cell, verdict)` for each cell that the signs at its vertices do not rule out.
template <int D, class Signs, class Visit>
void scan(const dm_geometry& g, Expression& expression, Visit&& visit) {
  std::vector<Signs> signs(g.num_vertices);
  for (int l = 0; l < g.num_level_sets; ++l) {
    const double* values = g.values[l];
    Signs* out = signs.data();
    for (int32_t v = 0, n = g.num_vertices; v < n; ++v) out[v] |= Signs(values[v] < 0) << l;
  }
  const auto judge = [&](Mask all, Mask any) {
    const State state{~(all ^ any), all};
    const Verdict back = expression.back(state);
    return g.front < 0 ? back : all == any ? no : both(back, expression.front(state));
  };
  struct Memo {
    Signs all, any;
    Verdict verdict;
  };
  std::array<Memo, 256> memos;
  memos.fill({0, 0, judge(0, 0)});
  const Signs* sign = signs.data();
  const int32_t* vertices = g.cells;
  const Mask* lowered = g.lowered;
  for (int32_t cell = 0, n = g.num_cells; cell < n; ++cell, vertices += D + 1) {
    Signs all = sign[vertices[0]], any = all;
    for (int j = 1; j <= D; ++j) all &= sign[vertices[j]], any |= sign[vertices[j]];
    if (lowered)
      for (int j = 0; j <= D + 1; ++j) any |= Signs(lowered[std::size_t(cell) * (D + 2) + j]);
    Memo& memo = memos[sizeof(Signs) == 1 ? (all * 17 + any) & 255
                                          : (all * Mask(17) + any) * 0x9e3779b97f4a7c15 >> 56];
    if (memo.all != all || memo.any != any) [[unlikely]]
      memo = {all, any, judge(all, any)};
    if (memo.verdict != no) visit(cell, memo.verdict);
  }
}

template <int D> void classify(const dm_geometry& g, dm_array& whole_out, dm_array& entries_out) {
  Expression expression(g);
  Planes<D> planes(g);
  Cutters<D> cutters(planes, expression);
  std::vector<int32_t> whole;
  std::vector<dm_entry> entries;

  const auto holds_piece = [&](bool inside) {
    const auto decide = [&](State state) {
      return inside ? expression.back(state) : negation(expression.back(state));
    };
    if (planes.count == 1)
      return decide(planes[0].behind(planes.state)) == yes ||
             decide(planes[0].ahead(planes.state)) == yes;
    bool found = false;
    cutters([&](auto& cutter) {
      cutter.cut_cell([&](State state) { return found ? no : decide(state); },
                      [&](const auto&, State) { found = true; });
    });
    return found;
  };
  const auto examine = [&](int32_t cell) {
    planes.load(cell);
    if (g.front < 0) {
      if (holds_piece(true))
        holds_piece(false) ? entries.push_back({cell, 0}) : whole.push_back(cell);
      return;
    }
    cutters([&](auto& cutter) {
      for (int plane = 0; plane < 2 * planes.count; ++plane) {
        bool found = false;
        cutter.cut_surface(plane, [&](const auto&, State) { found = true; });
        if (found) entries.push_back({cell, plane});
      }
    });
  };
  const auto visit = [&](int32_t cell, Verdict verdict) {
    verdict == yes && g.front < 0 ? whole.push_back(cell) : examine(cell);
  };
  if (g.num_level_sets <= 8)
    scan<D, uint8_t>(g, expression, visit);
  else
    scan<D, Mask>(g, expression, visit);
  hand_over(whole, whole_out);
  hand_over(entries, entries_out);
}

} // namespace
} // namespace dm

int dm_classify(const dm_geometry* geometry, dm_array* whole, dm_array* entries) {
  return dm::in_dimension(geometry, [&](auto d) {
    dm::require(whole), dm::require(entries);
    dm::classify<d>(*geometry, *whole, *entries);
  });
}

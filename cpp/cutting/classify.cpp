// SPDX-License-Identifier: MIT
/// @file
/// Sort all cells into outside, inside and cut. This is the only pass over the whole mesh.

#include "cutting/cutter.h"
#include "interface/interface.h"
#include "numbers/vectorised.h"
#include <utility>

namespace dm {
namespace {

/// How many consecutive cells make a block and a run, and how many vertices a range. A block is
/// ruled out by the signs in the ranges that it uses (dm_index()), and a run by its own vertices'.
constexpr int block_size = 128, run_size = 8, range_size = 16;

template <class Signs>
DM_VECTORISED void mark_negative(const double* values, int32_t count, Signs flag, Signs* signs) {
  for (int32_t v = 0; v < count; ++v) signs[v] |= values[v] < 0 ? flag : 0;
}

/// What the signs at a cell's vertices tell. The first two are the `plane` of its only entry.
/// Where it is unclear, the cell's planes must be looked at.
enum Kind { cut, cut_reversed, outside, inside, unclear };

/// Judge by the level sets that are negative at all of the vertices, and at any.
Kind judge(const dm_geometry& g, Expression& expression, Mask all, Mask any) {
  const Mask cutting = all ^ any;
  const State state{~cutting, all};
  const State behind = state.with(cutting, any), ahead = state.with(cutting, 0);
  const auto holds = [&](State back, State front) {
    const Verdict verdict = expression.back(back);
    return g.front < 0 ? verdict : both(verdict, expression.front(front));
  };
  if (holds(state, state) == no || (g.front >= 0 && !cutting)) return outside;
  if (holds(state, state) == yes && g.front < 0) return inside;
  if (!std::has_single_bit(cutting) || g.lowered) return unclear;
  const bool forward = holds(behind, ahead) == yes, backward = holds(ahead, behind) == yes;
  if (g.front < 0) return forward != backward ? cut : forward ? inside : outside;
  return forward ? cut : backward ? cut_reversed : outside;
}

/// Call `visit(cell, kind)` for each cell that the signs at its vertices do not rule out.
template <int D, class Signs, class Visit>
void scan(const dm_geometry& g, Expression& expression, Visit&& visit) {
  std::vector<Signs> signs((g.num_vertices / range_size + 1) * range_size);
  for (int l = 0; l < g.num_level_sets; ++l)
    mark_negative(g.values[l], g.num_vertices, Signs(bit(l)), signs.data());
  // Few pairs of masks occur, so a small hash table spares nearly all judging.
  struct Memo {
    Signs all, any;
    Kind kind;
  };
  std::array<Memo, 256> memos;
  memos.fill({0, 0, judge(g, expression, 0, 0)});
  const auto recall = [&](Signs all, Signs any) {
    Memo& memo = memos[(all * Mask(17) + any) * 0x9e3779b97f4a7c15 >> 56];
    if (memo.all != all || memo.any != any) [[unlikely]]
      memo = {all, any, judge(g, expression, all, any)};
    return memo.kind;
  };
  const auto kind_of = [&](int32_t first, int count) {
    const int32_t* vertices = g.cells + std::size_t(first) * (D + 1);
    Signs all = Signs(~Mask(0)), any = 0;
#pragma GCC unroll 8
    for (int j = 0; j < count * (D + 1); ++j) all &= signs[vertices[j]], any |= signs[vertices[j]];
    for (int j = 0; g.lowered && j < count * (D + 2); ++j)
      any |= Signs(g.lowered[std::size_t(first) * (D + 2) + j]);
    return recall(all, any);
  };
  std::vector<std::array<Signs, 2>> ranges(signs.size() / range_size);
  for (std::size_t r = 0; r < ranges.size(); ++r) {
    Signs all = Signs(~Mask(0)), any = 0;
    for (int v = 0; v < range_size; ++v)
      all &= signs[r * range_size + v], any |= signs[r * range_size + v];
    ranges[r] = {all, any};
  }
  // Cells with nearby numbers lie close together, so most blocks and runs are settled at once.
  const int32_t* index = g.lowered ? nullptr : g.index;
  for (int32_t first = 0; first < g.num_cells; first += run_size) {
    if (index && first % block_size == 0) {
      Signs all = Signs(~Mask(0)), any = 0;
      for (int32_t left = *index++; left > 0; --left, ++index)
        all &= ranges[*index][0], any |= ranges[*index][1];
      if (recall(all, any) == outside) {
        first += block_size - run_size;
        continue;
      }
    }
    const int count = std::min(run_size, g.num_cells - first);
    const Kind common = count == run_size ? kind_of(first, run_size) : unclear;
    for (int32_t cell = first; common != outside && cell < first + count; ++cell)
      if (const Kind kind = common == inside ? inside : kind_of(cell, 1); kind != outside)
        visit(cell, kind);
  }
}

template <int D> void classify(const dm_geometry& g, dm_array& whole_out, dm_array& entries_out) {
  Expression expression(g);
  Planes<D> planes(g);
  Cutters<D> cutters(planes, expression);
  std::vector<int32_t> whole;
  std::vector<dm_entry> entries;

  // Whether the loaded cell has a piece within the region, or else one outside it.
  const auto holds_piece = [&](bool within) {
    const auto decide = [&](State state) {
      return within ? expression.back(state) : negation(expression.back(state));
    };
    // The cutter keeps each vertex in the piece that has its signs, so most cells need no cutting.
    for (int j = 0; j <= D; ++j)
      if (decide(planes.at_vertex(j)) == yes) return true;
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
  const auto visit = [&](int32_t cell, Kind kind) {
    if (kind == inside)
      whole.push_back(cell);
    else if (kind == unclear)
      examine(cell);
    else
      entries.push_back({cell, kind});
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

int dm_index(const int32_t* cells, int32_t num_cells, int32_t corners, dm_array* index) {
  return dm::guarded([&] {
    dm::require(cells, num_cells), dm::require(index);
    if (corners < 1) throw std::invalid_argument("cells need at least one corner");
    std::vector<int32_t> result, last_block; // Each block gives a count, and then its ranges.
    for (int32_t first = 0; first < num_cells; first += dm::block_size) {
      const std::size_t head = result.size(), end = std::min(first + dm::block_size, num_cells);
      result.push_back(0);
      for (std::size_t j = std::size_t(first) * corners; j < end * corners; ++j) {
        const std::size_t range = cells[j] / dm::range_size;
        if (range >= last_block.size()) last_block.resize(2 * range + 1, -1);
        if (std::exchange(last_block[range], first) != first) result.push_back(int32_t(range));
      }
      result[head] = int32_t(result.size() - head - 1);
    }
    dm::hand_over(result, *index);
  });
}

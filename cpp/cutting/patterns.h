// SPDX-License-Identifier: MIT
/// @file
/// The simplices of a cell that a single plane cuts, for each pattern of signs at its vertices.
///
/// This is by far the usual case. The tables are made by the general clipping code, once.

#pragma once
#include "cutting/polytope.h"

namespace dm {

/// Points 0 to D are the cell's vertices, and the crossings follow.
template <int D> struct Pattern {
  std::vector<std::array<int, 2>> crossings; ///< The kept and the dropped vertex of each
  std::vector<std::array<int, D + 1>> volume;
  std::vector<std::array<int, D>> section;
};

/// The patterns, indexed by the mask of the vertices that are kept.
template <int D> const std::array<Pattern<D>, 1 << (D + 1)>& patterns() {
  static const auto table = [] {
    std::array<Pattern<D>, 1 << (D + 1)> result;
    for (int mask = 1; mask + 1 < int(result.size()); ++mask) {
      Pattern<D>& pattern = result[mask];
      std::vector<int> position;
      for (int j = 0, kept = 0; j <= D; ++j) position.push_back(mask >> j & 1 ? kept++ : -1);
      const auto crossing = [&](int a, int b) {
        pattern.crossings.push_back({a, b});
        return D + int(pattern.crossings.size());
      };
      Polytope<D> piece;
      Polytope<D - 1> face;
      clip(reference_simplex<D>(), position, D + 1, crossing, piece);
      new_face(piece, D + 1, face);
      simplexify(piece, [&](const auto& points) { pattern.volume.push_back(points); });
      simplexify(face, [&](const auto& points) { pattern.section.push_back(points); });
    }
    return result;
  }();
  return table;
}

} // namespace dm

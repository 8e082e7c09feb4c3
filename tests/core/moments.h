// SPDX-License-Identifier: MIT
/// @file
/// A batch's cut and its integrals, as the core gives them.

#pragma once
#include "basis.h"
#include "batch.h"

/// A set's cells and entries.
struct Cut {
  std::vector<int32_t> whole;
  std::vector<dm_entry> entries;

  explicit Cut(dm_geometry g) {
    dm_array a{}, b{}, blocks{};
    succeed(dm_index(g.cells, g.num_cells, g.dim + 1, &blocks));
    const std::vector<int32_t> index = take<int32_t>(blocks);
    g.index = index.data();
    succeed(dm_classify(&g, &a, &b));
    whole = take<int32_t>(a), entries = take<dm_entry>(b);
  }
  int size() const { return int(entries.size()); }
};

/// The basis's integrals over a set in each cell: (cell, function), and those times the normal.
struct Moments {
  int size;
  Doubles plain;
  std::array<Doubles, 3> flux;

  Moments(const Batch& b, Set set) : size(basis_size(b.dim)), plain(b.count * size) {
    const bool surface = set == Set::boundary;
    const dm_geometry g = b.geometry(set);
    const Cut cut(g);
    const dm_rule rule = cubic[b.dim - surface].rule();
    Doubles moments(cut.size() * size), normals(cut.size() * b.dim);
    succeed(
        dm_moments(&g, cut.entries.data(), cut.size(), 2, &rule, moments.data(), normals.data()));
    if (surface) flux.fill(plain);
    for (const int cell : cut.whole) plain[cell * size] = reference_volume(b.dim);
    for (int e = 0; e < cut.size(); ++e) {
      for (int k = 0, at = cut.entries[e].cell * size; k < size; ++k) {
        plain[at + k] += moments[e * size + k];
        for (int i = 0; i < b.dim && surface; ++i)
          flux[i][at + k] += normals[e * b.dim + i] * moments[e * size + k];
      }
    }
  }
  double measure(int cell) const { return plain[cell * size]; }
};

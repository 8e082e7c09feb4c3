// SPDX-License-Identifier: MIT
/// @file
/// Random cells, level sets and set expressions.

#pragma once
#include "calls.h"
#include "random.h"
#include "tally.h"
#include <numeric>

enum class Family { generic, degenerate, nearly_coincident };
enum class Set { region, complement, boundary };

/// Separate cells with random level sets. The last two nodes are a region and its complement.
struct Batch {
  int dim, count;
  Family family;
  bool convex;
  std::vector<int32_t> cells;
  std::vector<Doubles> values;
  std::vector<uint64_t> lowered;
  std::vector<dm_node> nodes;
  mutable std::vector<const double*> rows;

  int level_sets() const { return int(values.size()); }

  dm_geometry geometry(Set set) const {
    rows.clear();
    for (const Doubles& row : values) rows.push_back(row.data());
    const int n = int(nodes.size());
    return {dim, count, int(values[0].size()), level_sets(), n, cells.data(), rows.data(),
            lowered.empty() ? nullptr : lowered.data(), nodes.data(),
            set == Set::complement ? n - 1 : n - 2, set == Set::boundary ? n - 1 : -1, nullptr, 0};
  }

  /// Record an error, and print the cell for each property's first few failures.
  void check(Property& p, int cell, double error) const {
    if (record(p, error) || p.failures > 3) return;
    for (const auto& [name, other] : properties)
      if (&other == &p) std::printf("FAILED %s: error %g, with nodes", name.c_str(), error);
    for (const auto [op, left, right] : nodes) std::printf(" %c(%d,%d)", "L~&|"[op], left, right);
    for (const Doubles& row : values)
      for (int j = 0; j <= dim; ++j)
        std::printf("%s%.17g", j ? ", " : "\n  ", row[cell * (dim + 1) + j]);
    std::printf("\n");
  }
};

/// Draw one level set on one cell. It may copy an earlier one, exactly or nearly.
inline void draw(Batch& b, int l, int cell) {
  double* phi = &b.values[l][cell * (b.dim + 1)];
  const int kind = b.family == Family::generic ? 0 : below(l ? 6 : 4);
  const double factor = one_of({1.0, -1.0, 2.0, -0.5, 3.0, -0.7});
  const double gap = b.family == Family::degenerate ? 0 : std::pow(10.0, -4 - below(14));
  const double* earlier = &b.values[l ? below(l) : 0][cell * (b.dim + 1)];
  for (int j = 0; j <= b.dim; ++j) {
    phi[j] = uniform();
    if (kind == 1) phi[j] = below(5) - 2;
    if (kind == 2 && below(2)) phi[j] = one_of({0.0, -0.0});
    if (kind == 3 && below(2)) phi[j] *= one_of({0.0, 1e-300, 1e-300, 1e-150, 1e-16});
    if (kind >= 4) phi[j] = factor * earlier[j] + gap * phi[j];
  }
}

inline Batch random_batch(int dim, int level_sets, int count, Family family) {
  Batch b{dim, count, family, below(4) == 0, {}, {}, {}, {}, {}};
  b.cells.resize(count * (dim + 1));
  std::iota(b.cells.begin(), b.cells.end(), 0);
  b.values.assign(level_sets, Doubles(b.cells.size()));
  if (family != Family::generic && below(4) == 0) b.lowered.resize(count * (dim + 2));
  std::vector<int> open;
  const auto push = [&](int op, int left, int right) {
    b.nodes.push_back({op, left, right});
    return int(b.nodes.size()) - 1;
  };
  for (int l = 0; l < level_sets; ++l) {
    for (int cell = 0; cell < count; ++cell) {
      draw(b, l, cell);
      const double* phi = &b.values[l][cell * (dim + 1)];
      const auto zeros = std::count(phi, phi + dim + 1, 0.0);
      if (b.lowered.empty() || zeros == 0 || zeros > dim) continue;
      const auto facet = std::find_if(phi, phi + dim, [](double x) { return x != 0; }) - phi;
      b.lowered[cell * (dim + 2) + (zeros == dim ? facet : dim + 1)] |= uint64_t(below(2)) << l;
    }
    open.push_back(push(DM_LEVEL_SET, l, 0));
    if (below(2)) open.back() = push(DM_NOT, open.back(), 0);
  }
  if (!b.convex && level_sets > 1 && below(3) == 0) open.push_back(below(int(b.nodes.size())));
  while (open.size() > 1) {
    const int last = open.back();
    open.pop_back();
    int& other = open[below(int(open.size()))];
    other = push(b.convex || below(2) ? DM_AND : DM_OR, other, last);
  }
  push(DM_NOT, int(b.nodes.size()) - 1, 0);
  return b;
}

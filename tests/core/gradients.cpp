// SPDX-License-Identifier: MIT
/// @file
/// Properties of the dual and the exact gradient.

#include "properties.h"

void gradients(const Batch& b, const Moments& region) {
  const bool surface = below(2);
  const dm_geometry g = b.geometry(surface ? Set::boundary : Set::region);
  const Cut cut(g);
  const int d = b.dim, size = region.size;
  Doubles polynomials(cut.size() * (d + 1) * size), cotangents(cut.size() * d);
  Doubles turning(cut.size() * d * size);
  std::ranges::generate(cotangents, uniform), std::ranges::generate(turning, uniform);
  for (int e = 0; e < cut.size(); ++e) {
    double* f = &polynomials[e * (d + 1) * size];
    std::generate_n(f, size, uniform);
    for (int i = 0; i < d; ++i)
      for (int k = 0; k < size; ++k)
        for (int m = 0; m < size; ++m) f[(1 + i) * size + m] += f[k] * slopes[d][i][k][m];
  }
  // The mask that the Python layer builds: zero to rounding, against the cell's largest value.
  std::vector<uint64_t> negligible(b.cells.size());
  for (int l = 0; l < b.level_sets(); ++l) {
    for (std::size_t v = 0; v < negligible.size(); ++v) {
      const double* phi = &b.values[l][v - v % (d + 1)];
      const double largest = std::accumulate(phi, phi + d + 1, 0.0, worse);
      negligible[v] |= uint64_t(std::abs(b.values[l][v]) <= 0x1p-26 * largest) << l;
    }
  }
  const dm_functional f{2, polynomials.data(), surface ? cotangents.data() : nullptr,
                        negligible.data(), turning.data(), cubic[d - surface].rule(),
                        {cubic[0].rule(), cubic[1].rule(), cubic[2].rule()}, nullptr};
  std::array<std::vector<Doubles>, 2> results;
  for (const int exact : {0, 1}) {
    results[exact].assign(b.level_sets(), Doubles(b.cells.size()));
    std::vector<double*> rows;
    for (Doubles& row : results[exact]) rows.push_back(row.data());
    succeed(dm_gradient(&g, cut.entries.data(), cut.size(), &f, exact, rows.data()));
  }
  Property& finite = property("gradients are finite", 0);
  Property& agree = property("dual matches exact, generic cells", 1e-10);
  Property& volumes = property("dual matches exact, degenerate volumes", 1e-10);
  Property& euler = property("no derivative along phi, generic cells", 1e-10);
  for (int cell = 0; cell < b.count; ++cell) {
    double largest = 1, gap = 0, along = 0, scaled_gap = 0;
    for (int l = 0; l < b.level_sets(); ++l) {
      const double* phi = &b.values[l][cell * (d + 1)];
      const double unit = std::accumulate(phi, phi + d + 1, 0.0, worse);
      double sum = 0;
      for (int v = cell * (d + 1); v < (cell + 1) * (d + 1); ++v) {
        largest = worse(worse(largest, results[0][l][v]), results[1][l][v]);
        gap = worse(gap, results[0][l][v] - results[1][l][v]);
        scaled_gap = worse(scaled_gap, unit * (results[0][l][v] - results[1][l][v]));
        sum += results[1][l][v] * b.values[l][v];
      }
      along = worse(along, sum);
    }
    b.check(finite, cell, !std::isfinite(largest));
    if (b.family != Family::generic && !surface) b.check(volumes, cell, scaled_gap);
    if (b.family != Family::generic) continue;
    b.check(agree, cell, gap / largest);
    b.check(euler, cell, along / largest);
  }
}

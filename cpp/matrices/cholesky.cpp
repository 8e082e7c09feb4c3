// SPDX-License-Identifier: MIT
/// @file
/// The numerical part of the multifrontal method: A = L L^T, with LAPACK on each dense front.
/// Dense blocks are column-major, and only their lower triangles are used.

#include "interface/interface.h"
#include "matrices/fronts.h"
#include "numbers/vectorised.h"
#include <algorithm>

namespace {

using Text = const char*;
using Size = const int*;
using Input = const double*;
using Potrf = void (*)(Text, Size, double*, Size, int*);
using Trsm = void (*)(Text, Text, Text, Text, Size, Size, Input, Input, Size, double*, Size);
using Syrk = void (*)(Text, Text, Size, Size, Input, Input, Size, Input, double*, Size);

/// Add the columns [begin, end) of a child's Schur complement to a block of its parent. Row i goes
/// to row `to[i] - shift` of the block, which has `height` rows, and the columns likewise.
void extend_add(const double* update, std::span<const int> to, size_t begin, size_t end,
                double* block, int64_t height, int shift) {
  for (size_t j = begin; j < end; ++j) {
    double* column = block + (to[j] - shift) * height;
    const double* source = update + j * to.size();
    for (size_t i = j; i < to.size(); ++i) column[to[i] - shift] += source[i];
  }
}

bool factorise(const dm_fronts& tree, const dm_csr& A, const dm_lapack& lapack, double least_pivot,
               double* factor, double* workspace) {
  const auto potrf = reinterpret_cast<Potrf>(lapack.dpotrf);
  const auto trsm = reinterpret_cast<Trsm>(lapack.dtrsm);
  const auto syrk = reinterpret_cast<Syrk>(lapack.dsyrk);
  const double one = 1, zero = 0, minus_one = -1;
  std::vector<int> local(A.size), to;
  std::vector<double> diagonal;
  for (int f = 0; f < tree.borders.size(); ++f) {
    const auto& front = tree.fronts[f];
    const int k = front.pivots, b = int(tree.borders[f].size()), m = k + b;
    double *panel = factor + front.panel, *update = workspace + front.update;
    for (int i = 0; i < k; ++i) local[front.first + i] = i;
    for (int i = 0; i < b; ++i) local[tree.borders[f][i]] = k + i;

    std::fill_n(panel, int64_t(m) * k, 0.0), diagonal.resize(k);
    for (int j = 0; j < k; ++j) {
      double* column = panel + int64_t(m) * j;
      const int row = tree.row_of[front.first + j];
      for (int e = A.starts[row]; e < A.starts[row + 1]; ++e)
        if (const int place = tree.place_of[A.columns[e]]; place >= front.first + j)
          column[local[place]] = A.values[e];
      diagonal[j] = column[j];
    }
    // The children's columns at the pivots are needed first. The rest are added after the product,
    // which can then overwrite the update, and saves clearing it.
    const auto add_children = [&](bool at_pivots) {
      for (int child : tree.children[f]) {
        to.clear();
        for (int place : tree.borders[child]) to.push_back(local[place]);
        const size_t split = std::ranges::lower_bound(to, k) - to.begin();
        const double* source = workspace + tree.fronts[child].update;
        if (at_pivots)
          extend_add(source, to, 0, split, panel, m, 0);
        else
          extend_add(source, to, split, to.size(), update, b, k);
      }
    };
    add_children(true);
    int failed = 0;
    potrf("L", &k, panel, &m, &failed);
    for (int j = 0; j < k; ++j) {
      const double root = panel[int64_t(m + 1) * j];
      if (failed || !(root * root > least_pivot * diagonal[j])) return false;
    }
    if (!b) continue;
    trsm("R", "L", "T", "N", &b, &k, &one, panel, &m, panel + k, &m);
    syrk("L", "N", &b, &k, &minus_one, panel + k, &m, &zero, update, &b);
    add_children(false);
  }
  return true;
}

/// Solve L y = x and then L^T x = y, in place. `local` has room for any front's rows.
DM_VECTORISED void substitute(const dm_fronts& tree, const double* factor, double* x,
                              double* local) {
  const int count = tree.borders.size();
  for (int step = 0; step < 2 * count; ++step) {
    const bool forward = step < count;
    const int f = forward ? step : 2 * count - 1 - step, k = tree.fronts[f].pivots;
    const auto border = tree.borders[f];
    const int64_t m = k + int64_t(border.size());
    const double* panel = factor + tree.fronts[f].panel;
    std::copy_n(x + tree.fronts[f].first, k, local);
    for (int64_t i = k; i < m; ++i) local[i] = x[border[i - k]];
    if (forward) {
      for (int j = 0; j < k; ++j) {
        const double *column = panel + m * j, value = local[j] /= column[j];
#pragma omp simd
        for (int64_t i = j + 1; i < m; ++i) local[i] -= value * column[i];
      }
      for (int64_t i = k; i < m; ++i) x[border[i - k]] = local[i];
    } else {
      for (int j = k - 1; j >= 0; --j) {
        const double* column = panel + m * j;
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (int64_t i = j + 1; i < m; ++i) sum += column[i] * local[i];
        local[j] = (local[j] - sum) / column[j];
      }
    }
    std::copy_n(local, k, x + tree.fronts[f].first);
  }
}

} // namespace

int dm_cholesky(const dm_fronts* fronts, const dm_csr* matrix, const dm_lapack* lapack,
                double least_pivot, double* factor, double* workspace, int32_t* definite) {
  return dm::guarded([&] {
    dm::require(fronts), dm::require(matrix), dm::require(lapack), dm::require(definite);
    *definite = factorise(*fronts, *matrix, *lapack, least_pivot, factor, workspace);
  });
}

int dm_cholesky_solve(const dm_fronts* fronts, const double* factor, double* vector) {
  return dm::guarded([&] {
    dm::require(fronts), dm::require(factor), dm::require(vector);
    const std::vector<int>& rows = fronts->row_of;
    std::vector<double> x(rows.size()), local(rows.size());
    for (size_t k = 0; k < rows.size(); ++k) x[k] = vector[rows[k]];
    substitute(*fronts, factor, x.data(), local.data());
    for (size_t k = 0; k < rows.size(); ++k) vector[rows[k]] = x[k];
  });
}

// SPDX-License-Identifier: MIT
/// @file
/// What a solve needs to know of a matrix's rows, each in one pass over them.

#include "interface/interface.h"
#include <algorithm>
#include <cmath>
#include <numeric>

int dm_row_sizes(const dm_csr* matrix, double* sums) {
  return dm::guarded([&] {
    dm::require(matrix), dm::require(sums, matrix->size);
    for (int row = 0; row < matrix->size; ++row) {
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int e = matrix->starts[row]; e < matrix->starts[row + 1]; ++e)
        sum += std::abs(matrix->values[e]);
      sums[row] = sum;
    }
  });
}

int dm_submatrix(const dm_csr* matrix, const int32_t* numbers, const dm_csr* part) {
  return dm::guarded([&] {
    dm::require(matrix), dm::require(numbers, matrix->size), dm::require(part);
    int count = part->starts[0] = 0;
    for (int row = 0; row < matrix->size; ++row) {
      if (numbers[row] < 0) continue;
      for (int e = matrix->starts[row], end = matrix->starts[row + 1]; e < end; ++e)
        if (const int column = numbers[matrix->columns[e]]; column >= 0)
          part->columns[count] = column, part->values[count++] = matrix->values[e];
      part->starts[numbers[row] + 1] = count;
    }
  });
}

int dm_row_components(const dm_csr* matrix, int32_t first, int32_t* labels) {
  return dm::guarded([&] {
    dm::require(matrix), dm::require(labels, matrix->size);
    // Each row points to an earlier one of its component, or to itself.
    std::iota(labels, labels + matrix->size, 0);
    const auto root = [&](int row) {
      while (labels[row] != row) row = labels[row] = labels[labels[row]];
      return row;
    };
    for (int row = 0; row < matrix->size; ++row) {
      int own = root(row);
      for (int e = matrix->starts[row], end = matrix->starts[row + 1]; e < end; ++e) {
        const int column = matrix->columns[e] - first;
        if (column < 0 || column >= matrix->size || labels[column] == own) continue;
        const int other = root(column);
        own = labels[std::max(own, other)] = std::min(own, other);
      }
    }
    for (int row = 0, count = 0; row < matrix->size; ++row)
      labels[row] = labels[row] == row ? count++ : labels[labels[row]];
  });
}

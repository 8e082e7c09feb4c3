// SPDX-License-Identifier: MIT
/// @file
/// The core's quadratic basis, its derivatives, and a rule to integrate them.

#pragma once
#include "calls.h"
#include <algorithm>
#include <array>
#include <cmath>

using Point = std::array<double, 4>;

inline double reference_volume(int dim) { return dim == 3 ? 1.0 / 6 : 1.0 / dim; }
inline int basis_size(int dim) { return (dim + 1) * (dim + 2) / 2; }

/// Grundmann and Moeller's rule of degree 3.
struct Cubic {
  Doubles points, weights;

  explicit Cubic(int d) : points(d + 1, 1.0 / (d + 1)), weights{-(d + 1.) * (d + 1) / (4 * d + 8)} {
    for (int i = 0; i <= d; ++i) {
      weights.push_back((d + 3.0) * (d + 3) / (4 * (d + 1) * (d + 2)));
      for (int j = 0; j <= d; ++j) points.push_back((i == j ? 3.0 : 1.0) / (d + 3));
    }
  }
  dm_rule rule() const { return {int(weights.size()), points.data(), weights.data()}; }
};
inline const std::array<Cubic, 4> cubic{Cubic(0), Cubic(1), Cubic(2), Cubic(3)};

/// The core's basis of degree 2 at a point. Its first function is 1.
inline Doubles basis_at(int dim, const Point& x) {
  Doubles values(basis_size(dim));
  succeed(dm_basis(dim, 2, x.data(), 1, values.data()));
  return values;
}

/// Each basis function's derivative along an axis, in the basis: (function, coefficient).
inline std::vector<Doubles> derivatives(int dim, int axis) {
  const int size = basis_size(dim);
  std::vector<Doubles> result(size, Doubles(size));
  Doubles norms(size);
  for (int q = 0; q < dim + 2; ++q) {
    Point x{};
    std::copy_n(&cubic[dim].points[q * (dim + 1)], dim + 1, x.begin());
    Point ahead = x, behind = x;
    ahead[axis + 1] += 0.5, ahead[0] -= 0.5, behind[axis + 1] -= 0.5, behind[0] += 0.5;
    const Doubles at = basis_at(dim, x), a = basis_at(dim, ahead), b = basis_at(dim, behind);
    for (int m = 0; m < size; ++m) {
      norms[m] += cubic[dim].weights[q] * at[m] * at[m];
      for (int k = 0; k < size; ++k) result[k][m] += cubic[dim].weights[q] * at[m] * (a[k] - b[k]);
    }
  }
  // The derivatives are linear, so they have no part in the functions that bend along some edge.
  for (int m = 0; m < size; ++m) {
    bool linear = true;
    for (int i = 0; i <= dim; ++i) {
      for (int j = 0; j < i; ++j) {
        Point a{}, b{}, middle{};
        a[i] = b[j] = 1, middle[i] = middle[j] = 0.5;
        const double ends = basis_at(dim, a)[m] + basis_at(dim, b)[m];
        linear &= std::abs(ends - 2 * basis_at(dim, middle)[m]) < 1e-9;
      }
    }
    for (int k = 0; k < size; ++k) result[k][m] = linear ? result[k][m] / norms[m] : 0;
  }
  return result;
}
inline std::array<std::array<std::vector<Doubles>, 3>, 4> slopes;

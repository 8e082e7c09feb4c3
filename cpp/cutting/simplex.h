// SPDX-License-Identifier: MIT
/// @file
/// Measures and normals of simplices that are given in barycentric coordinates.

#pragma once
#include "numbers/dual.h"
#include <cstddef>

namespace dm {

template <class T, int D> using Point = std::array<T, D + 1>;
template <class T, int D> using Vector = std::array<T, D>;

/// The determinant of barycentric rows. A sliver has a small column, so it keeps its digits.
template <class T, std::size_t N>
T determinant(const std::array<std::array<T, N>, N>& m) {
  const auto minor = [&](int r, int i, int j) {
    return m[r][i] * m[r + 1][j] - m[r][j] * m[r + 1][i];
  };
  if constexpr (N == 2)
    return minor(0, 0, 1);
  else if constexpr (N == 3)
    return m[0][0] * minor(1, 1, 2) - m[0][1] * minor(1, 0, 2) + m[0][2] * minor(1, 0, 1);
  else
    return minor(0, 0, 1) * minor(2, 2, 3) - minor(0, 0, 2) * minor(2, 1, 3) +
           minor(0, 0, 3) * minor(2, 1, 2) + minor(0, 1, 2) * minor(2, 0, 3) -
           minor(0, 1, 3) * minor(2, 0, 2) + minor(0, 2, 3) * minor(2, 0, 1);
}

/// The derivatives of the determinant by each entry.
template <class T, std::size_t N>
std::array<std::array<T, N>, N> cofactors(const std::array<std::array<T, N>, N>& m) {
  std::array<std::array<T, N>, N> result;
  [[maybe_unused]] const auto minor = [&](int r, int s, int i, int j) {
    return m[r][i] * m[s][j] - m[r][j] * m[s][i];
  };
#pragma GCC unroll 4
  for (int r = 0; r < int(N); ++r)
#pragma GCC unroll 4
    for (int j = 0; j < int(N); ++j) {
      // The other columns, in order.
      [[maybe_unused]] const int a = j == 0, b = 1 + (j <= 1), c = 2 + (j <= 2);
      T value;
      if constexpr (N == 2) {
        value = m[1 - r][a];
      } else if constexpr (N == 3) {
        value = minor(r == 0, 1 + (r <= 1), a, b);
      } else {
        // Expand along the other row of r's pair, so that all cofactors share twelve minors.
        const int s = r < 2 ? 2 : 0;
        value = m[r ^ 1][a] * minor(s, s + 1, b, c) - m[r ^ 1][b] * minor(s, s + 1, a, c) +
                m[r ^ 1][c] * minor(s, s + 1, a, b);
      }
      result[r][j] = (r + j) % 2 ? -value : value;
    }
  return result;
}

/// The gradient of the linear function with these vertex values.
template <class T, std::size_t N> std::array<T, N - 1> gradient(const std::array<T, N>& phi) {
  std::array<T, N - 1> result;
  for (std::size_t i = 1; i < N; ++i) result[i - 1] = phi[i] - phi[0];
  return result;
}

template <class T, std::size_t N> T dot(const std::array<T, N>& a, const std::array<T, N>& b) {
  T sum = a[0] * b[0];
  for (std::size_t i = 1; i < N; ++i) sum = sum + a[i] * b[i];
  return sum;
}

/// The unit vector along the gradient of the linear function with these vertex values.
template <class T, std::size_t N> std::array<T, N - 1> unit_normal(const std::array<T, N>& phi) {
  using std::sqrt;
  std::array<T, N - 1> normal = gradient(phi);
  const T length = sqrt(dot(normal, normal));
  for (T& component : normal) component = component / length;
  return normal;
}

/// A simplex of N points in the reference cell: part of a region, or of a surface if N is D.
template <class T, int D, std::size_t N> struct Simplex {
  std::array<Point<T, D>, N> points;

  /// The volume, or the area given the unit normal. Unlike a square root, a determinant can be
  /// differentiated where it vanishes.
  T measure(const Vector<T, D>& normal) const {
    if constexpr (N == 1) return T(1.0);
    return determinant(rows(normal)) * T(share);
  }

  /// The derivatives of measure() by each point's coordinates, and for a surface then by those of
  /// the normal's row. They are the cofactors of its determinant.
  std::array<Point<T, D>, D + 1> measure_slopes(const Vector<T, D>& normal) const {
    if constexpr (N == 1) return {};
    auto result = cofactors(rows(normal));
    for (auto& row : result)
      for (T& entry : row) entry = entry * T(share);
    return result;
  }

  /// The coordinates as plain doubles, (N, D + 1).
  std::array<double, N*(D + 1)> values() const {
    std::array<double, N*(D + 1)> result;
    for (std::size_t v = 0; v < N; ++v)
      for (int j = 0; j <= D; ++j) result[v * (D + 1) + j] = value_of(points[v][j]);
    return result;
  }

private:
  /// The measure of a simplex over that of the parallelepiped on its edges.
  static constexpr double share = N == 4 ? 1.0 / 6 : N == 3 ? 0.5 : 1.0;

  /// The points, and for a surface the normal as a barycentric vector, whose parts add up to 0.
  std::array<Point<T, D>, D + 1> rows(const Vector<T, D>& normal) const {
    std::array<Point<T, D>, D + 1> result;
    for (std::size_t v = 0; v < N; ++v) result[v] = points[v];
    if constexpr (N == D) {
      result[D][0] = T(0.0);
      for (int i = 0; i < D; ++i)
        result[D][i + 1] = normal[i], result[D][0] = result[D][0] - normal[i];
    }
    return result;
  }
};

} // namespace dm

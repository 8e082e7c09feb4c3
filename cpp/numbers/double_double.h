// SPDX-License-Identifier: MIT
/// @file
/// Numbers of about 32 digits, each the sum of two doubles.
///
/// Planes at an angle t cross at a point that is uncertain by (rounding error) / t. Planes closer
/// than 1e-12 are merged, so with 32 digits all that remain agree on where they cross.

#pragma once
#include <cmath>

namespace dm {

struct DoubleDouble {
  double high, low;

  DoubleDouble() = default;
  constexpr DoubleDouble(double h, double l = 0) : high(h), low(l) {}

  friend DoubleDouble operator-(DoubleDouble a) { return {-a.high, -a.low}; }
  friend DoubleDouble operator-(DoubleDouble a, DoubleDouble b) { return a + -b; }

  friend DoubleDouble operator+(DoubleDouble a, DoubleDouble b) {
    const DoubleDouble s = exact_sum(a.high, b.high);
    return exact_sum(s.high, s.low + (a.low + b.low));
  }

  friend DoubleDouble operator*(DoubleDouble a, DoubleDouble b) {
    const double p = a.high * b.high;
    return exact_sum(p, std::fma(a.high, b.high, -p) + (a.high * b.low + a.low * b.high));
  }

  friend DoubleDouble operator/(DoubleDouble a, DoubleDouble b) {
    const double q = a.high / b.high;
    return exact_sum(q, (a - b * q).high / b.high);
  }

private:
  static DoubleDouble exact_sum(double a, double b) {
    const double s = a + b, t = s - a;
    return {s, (a - (s - t)) + (b - t)};
  }
};

/// Round to a double, keeping any derivatives.
inline double rounded(double x) { return x; }
inline double rounded(DoubleDouble x) { return x.high; }

/// Round to a double, dropping any derivatives.
inline double value_of(double x) { return x; }
inline double value_of(DoubleDouble x) { return x.high; }

} // namespace dm

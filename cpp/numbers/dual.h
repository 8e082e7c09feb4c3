// SPDX-License-Identifier: MIT
/// @file
/// Dual numbers: forward-mode differentiation with a width fixed at compile time.
///
/// A dual number is a + b e, where e^2 = 0. For instance (3 + e)^2 = 9 + 6 e, which holds both the
/// value of x^2 at 3 and its slope. With N such units, one evaluation gives N partial derivatives.

#pragma once
#include "numbers/double_double.h"
#include "numbers/lanes.h"
#include <array>

namespace dm {

template <class Real, int N> struct Dual {
  Real value;
  std::array<double, N> slopes;

  Dual() = default;
  Dual(double constant) : value(constant), slopes{} {}
  Dual(Real v, const std::array<double, N>& s) : value(v), slopes(s) {}

  friend Dual operator-(const Dual& a) { return chain(-a.value, -1, a, 0, a); }
  friend Dual operator+(const Dual& a, const Dual& b) {
    return chain(a.value + b.value, 1, a, 1, b);
  }
  friend Dual operator-(const Dual& a, const Dual& b) {
    return chain(a.value - b.value, 1, a, -1, b);
  }
  friend Dual operator*(const Dual& a, const Dual& b) {
    return chain(a.value * b.value, value_of(b.value), a, value_of(a.value), b);
  }
  friend Dual operator/(const Dual& a, const Dual& b) {
    const Real q = a.value / b.value;
    const double inverse = 1 / value_of(b.value);
    return chain(q, inverse, a, -value_of(q) * inverse, b);
  }
  friend Dual sqrt(const Dual& a) {
    const double root = std::sqrt(a.value);
    return chain(root, 0.5 / root, a, 0, a);
  }

private:
  /// The number with value v, whose partial derivatives by a and b are da and db.
  static Dual chain(Real v, double da, const Dual& a, double db, const Dual& b) {
    Dual result;
    result.value = v;
    constexpr int packed = N / lanes * lanes;
    for (int i = 0; i < packed; i += lanes)
      store_lanes(da * load_lanes(&a.slopes[i]) + db * load_lanes(&b.slopes[i]), &result.slopes[i]);
    for (int i = packed; i < N; ++i) result.slopes[i] = da * a.slopes[i] + db * b.slopes[i];
    return result;
  }
};

template <class Real, int N> Dual<double, N> rounded(const Dual<Real, N>& x) {
  return {value_of(x.value), x.slopes};
}

template <class Real, int N> double value_of(const Dual<Real, N>& x) { return value_of(x.value); }

/// How many partial derivatives a scalar type carries.
template <class T> constexpr int width = 0;
template <class Real, int N> constexpr int width<Dual<Real, N>> = N;

/// The scalar type that rounded() gives for T.
template <class T> using Rounded = decltype(rounded(T()));

} // namespace dm

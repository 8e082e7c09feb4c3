// SPDX-License-Identifier: MIT
/// @file
/// Four doubles at once: one register with AVX2, and two without.

#pragma once
#include <cstring>

namespace dm {

/// How many points of a rule are evaluated at once.
constexpr int lanes = 4;

using Lanes = double __attribute__((vector_size(lanes * sizeof(double))));

/// Read and write lanes in memory of any alignment.
inline Lanes load_lanes(const double* from) {
  Lanes x;
  std::memcpy(&x, from, sizeof x);
  return x;
}

inline void store_lanes(const Lanes& x, double* to) { std::memcpy(to, &x, sizeof x); }

} // namespace dm

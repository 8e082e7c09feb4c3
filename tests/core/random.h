// SPDX-License-Identifier: MIT
/// @file
/// The one seeded source of random numbers.

#pragma once
#include <initializer_list>
#include <random>

inline std::mt19937_64 engine;
inline int below(int n) { return int(engine() % n); }
inline double uniform() { return double(engine() >> 11) * 0x1p-52 - 1; }
template <class T> T one_of(std::initializer_list<T> items) {
  return items.begin()[below(int(items.size()))];
}

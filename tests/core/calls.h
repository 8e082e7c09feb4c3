// SPDX-License-Identifier: MIT
/// @file
/// Taking statuses and arrays from the core's C interface.

#pragma once
#include "interface/core.h"
#include <cstdio>
#include <cstdlib>
#include <vector>

using Doubles = std::vector<double>;

inline void succeed(int status) {
  if (status == 0) return;
  std::printf("The core refused valid input: %s\n", dm_error());
  std::exit(1);
}

template <class T> std::vector<T> take(dm_array& array) {
  const T* first = static_cast<const T*>(array.data);
  std::vector<T> items(first, first + array.bytes / sizeof(T));
  dm_free(&array);
  return items;
}

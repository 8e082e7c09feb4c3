// SPDX-License-Identifier: MIT
/// @file
/// What the functions of the C interface share: error capture, dispatch and returned arrays.

#pragma once
#include "interface/core.h"
#include <cstdlib>
#include <cstring>
#include <stdexcept>
#include <type_traits>
#include <vector>

namespace dm {

/// Keep the message for dm_error(), and return a status of failure.
int fail(const char* message) noexcept;

/// Throw unless the sizes and the set expression are valid.
void validate(const dm_geometry& geometry);

/// Throw unless `data` can be an array of `count` items. Only an empty one may be null.
void require(const void* data, int32_t count = 1);

/// Run `body`, and turn any exception into a status.
template <class F> int guarded(F&& body) noexcept {
  try {
    body();
    return 0;
  } catch (const std::exception& error) {
    return fail(error.what());
  } catch (...) {
    return fail("unknown error");
  }
}

/// Run `body`, guarded, with the geometry's dimension as a compile-time constant.
template <class F> int in_dimension(const dm_geometry* geometry, F&& body) noexcept {
  return guarded([&] {
    require(geometry);
    validate(*geometry);
    if (geometry->dim == 1)
      body(std::integral_constant<int, 1>());
    else if (geometry->dim == 2)
      body(std::integral_constant<int, 2>());
    else
      body(std::integral_constant<int, 3>());
  });
}

/// Copy `items` into memory that the caller of the C interface frees.
template <class T> void hand_over(const std::vector<T>& items, dm_array& array) {
  const std::size_t bytes = items.size() * sizeof(T);
  array = {std::malloc(bytes + 1), static_cast<int64_t>(bytes)};
  if (!array.data) throw std::bad_alloc();
  if (bytes) std::memcpy(array.data, items.data(), bytes);
}

} // namespace dm

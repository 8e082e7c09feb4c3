// SPDX-License-Identifier: MIT
/// @file
/// Keeping a copy of a level set up to date, in one pass.

#include "interface/interface.h"
#include "numbers/vectorised.h"
#include <algorithm>
#include <bit>

namespace {

/// Sizes of doubles are ordered as their bits are, with NaN last, and integers vectorise freely.
DM_VECTORISED void copy_and_measure(const double* from, double* to, int32_t count, double* sizes) {
  int64_t least = INT64_MAX, most = 0;
  for (int32_t i = 0; i < count; ++i) {
    const int64_t size = std::bit_cast<int64_t>(to[i] = from[i]) & INT64_MAX;
    least = std::min(least, size), most = std::max(most, size);
  }
  constexpr int64_t infinity = 0x7ff0000000000000;
  sizes[0] = std::bit_cast<double>(std::min(most, infinity));
  sizes[1] = -std::bit_cast<double>(std::min(least, infinity));
}

} // namespace

int dm_copy_changed(const double* from, double* to, int32_t count, double* summary) {
  return dm::guarded([&] {
    dm::require(from, count), dm::require(to, count), dm::require(summary);
    if (summary[0] == 0 && (count == 0 || !std::memcmp(from, to, count * sizeof(double)))) return;
    summary[0] = 1;
    copy_and_measure(from, to, count, summary + 1);
  });
}

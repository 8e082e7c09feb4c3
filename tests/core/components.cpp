// SPDX-License-Identifier: MIT
/// @file
/// Properties of a region's connected parts.

#include "properties.h"

/// Each cell gets a twin with the same facets, so each part must join its own twin and no other.
void components(const Batch& b, const Moments& region) {
  Batch twins = b;
  twins.count *= 2;
  twins.cells.insert(twins.cells.end(), b.cells.begin(), b.cells.end());
  twins.lowered.insert(twins.lowered.end(), b.lowered.begin(), b.lowered.end());
  const dm_geometry g = twins.geometry(Set::region);
  dm_array array{};
  succeed(dm_components(&g, twins.cells.data(), int(b.cells.size()), &array));
  const auto parts = take<dm_part>(array);
  const int half = int(parts.size()) / 2;
  Property& joined = property("parts join across facets", 0);
  Property& convex = property("a convex region has one part", 0);
  Property& sum = property("the parts add up to the region", 1e-14);
  Doubles volumes(b.count);
  std::vector<int> counts(b.count);
  for (int i = 0; i < half; ++i) {
    const dm_part& part = parts[i];
    volumes[part.cell] += part.volume * reference_volume(b.dim), ++counts[part.cell];
    const int twin = part.facets ? i : half + i;
    b.check(joined, part.cell, part.body != i || parts[half + i].body != twin);
  }
  for (int cell = 0; cell < b.count; ++cell) {
    b.check(sum, cell, volumes[cell] - region.measure(cell));
    if (b.convex) b.check(convex, cell, counts[cell] > 1);
  }
}

// SPDX-License-Identifier: MIT
/// @file
/// Errors, memory and input checks of the C interface.

#include "interface/interface.h"
#include <cstdio>

namespace {
thread_local char last_error[256] = "";
}

int dm::fail(const char* message) noexcept {
  std::snprintf(last_error, sizeof last_error, "%s", message);
  return 1;
}

void dm::require(const void* data, int32_t count) {
  if (count < 0) throw std::invalid_argument("a count is negative");
  if (count > 0 && !data) throw std::invalid_argument("a required pointer is null");
}

void dm::validate(const dm_geometry& g) {
  if (g.dim < 1 || g.dim > 3) throw std::invalid_argument("the dimension must be 1, 2 or 3");
  if (g.num_level_sets < 1 || g.num_level_sets > DM_MAX_LEVEL_SETS)
    throw std::invalid_argument("there must be from 1 to 64 level sets");
  require(g.cells, g.num_cells), require(g.nodes, g.num_nodes), require(g.values);
  for (int l = 0; l < g.num_level_sets; ++l) require(g.values[l], g.num_vertices);
  bool valid = g.back >= 0 && g.back < g.num_nodes && g.front >= -1 && g.front < g.num_nodes;
  for (int i = 0; i < g.num_nodes; ++i) {
    const auto [op, left, right] = g.nodes[i];
    valid &= op >= DM_LEVEL_SET && op <= DM_OR;
    valid &= left >= 0 && left < (op == DM_LEVEL_SET ? g.num_level_sets : i);
    valid &= op < DM_AND || (right >= 0 && right < i);
  }
  if (!valid) throw std::invalid_argument("the set expression is malformed");
}

const char* dm_error() { return last_error; }

void dm_free(dm_array* array) {
  if (!array) return;
  std::free(array->data);
  *array = {};
}

// SPDX-License-Identifier: MIT
/// @file
/// The structure of a sparse Cholesky factor, as a tree of dense fronts.

#pragma once
#include "interface/core.h"
#include "matrices/ordering.h"

/// Unknowns are numbered in their order of elimination. A front eliminates some consecutive ones,
/// its pivots, and that changes some later ones, its border. Children come before their parent.
struct dm_fronts {
  struct Front {
    int first, pivots;
    int64_t panel;  ///< Where the factor holds its columns: (pivots + border) by pivots
    int64_t update; ///< Where the workspace holds its Schur complement: border by border
  };
  std::vector<Front> fronts;
  dm::Lists borders, children;
  std::vector<int> row_of, place_of; ///< The matrix's row at each place in the order, and back
};

// SPDX-License-Identifier: MIT
/// @file
/// Integrating over entries with a Gauss rule on each of their simplices.

#pragma once
#include "interface/core.h"

struct dm_pieces {
  virtual ~dm_pieces() = default;

  /// Add the integrals over the entries from `first` to before `last`, which share a cell or facet.
  /// The other arguments are those of a UFCx kernel.
  virtual void add(int64_t first, int64_t last, double* A, const double* coefficients,
                   const double* constants, const double* coordinates) = 0;
};

// SPDX-License-Identifier: MIT
/// @file
/// Dubiner's orthogonal polynomials on the reference simplex, and their means on smaller simplices.

#pragma once
#include "interface/core.h"
#include "numbers/lanes.h"
#include <vector>

namespace dm {

/// A quadrature rule, stored in batches of `lanes` points and padded with zero weights.
struct Rule {
  int size, corners, batches;
  std::vector<double> data; ///< (batches, 1 + corners, lanes): weights, then coordinates

  Rule(const dm_rule& rule, int num_corners);
};

class Basis {
public:
  Basis(int dim, int degree);

  int size() const { return _size; }

  /// Add `measure` times each function's mean on a simplex to a running sum. The simplex is
  /// (rule.corners, dim + 1) barycentric coordinates.
  void accumulate(const Rule& rule, const double* simplex, double measure);

  /// Write out the running sum, and reset it.
  void flush(double* moments);

  /// For 1 or dim + 1 polynomials, (count, size), give the mean on a simplex of each times each of
  /// the simplex's own linear shape functions: (count, rule.corners).
  void weighted_means(const Rule& rule, const double* simplex, const double* polynomials, int count,
                      double* means) const;

  /// The three-term recurrence of the Jacobi polynomials P^(alpha, 0).
  struct Step {
    double a, b, c;
  };

private:
  int _dim, _degree, _size = 1;
  std::vector<Step> _steps; ///< (alpha, degree + 1)
  std::vector<double> _sums;
};

} // namespace dm

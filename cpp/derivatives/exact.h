// SPDX-License-Identifier: MIT
/// @file
/// Shape derivatives from the paper's three theorems, with no dual numbers. exact.cpp states them.

#pragma once
#include "cutting/cutter.h"
#include "integration/integrand.h"
#include "integration/polynomial.h"

namespace dm {

/// One entry's share of a dm_functional, and the derivatives by the values of each of its planes.
template <int D> struct Local {
  bool surface;
  int plane;                 ///< As in dm_entry
  Integrand* integrand;      ///< If not null, it stands in for the next three
  const double* polynomial;  ///< (D + 1, basis size)
  const double* cotangent;   ///< (D), for a surface
  const double* turning;     ///< (D, basis size), if any level set is negligible
  Mask wanted;               ///< The planes to differentiate by
  /// The result: slopes[p][j] is the derivative by plane p's value at the cell's vertex j.
  std::array<Point<double, D>, DM_MAX_LEVEL_SETS> slopes;
};

template <int D> class ShapeCalculus {
public:
  ShapeCalculus(const Planes<D>& planes, Expression& expression, const Basis& basis,
                const dm_functional& functional);

  /// Add to `local.slopes`, for the cell that the planes have loaded.
  void differentiate(Local<D>& local);

private:
  using Values = Point<double, D>;

  template <class C> void region(C& cutter, Local<D>& local, int p);
  template <class C> void surface(C& cutter, Local<D>& local);
  template <std::size_t N>
  void rim(const Simplex<double, D, N>& edge, int label, State state, Local<D>& local) const;
  template <std::size_t N>
  void flat_rim(const Simplex<double, D, N>& edge, int facet, Local<D>& local) const;
  template <std::size_t N>
  Values against_hats(const Simplex<double, D, N>& simplex, const double* polynomial) const;
  template <std::size_t N>
  std::array<Values, 1 + 2 * D> against_hats(const Simplex<double, D, N>& simplex,
                                             Integrand& integrand) const;

  const Planes<D>& _planes;
  Expression& _expression;
  const Basis& _basis;
  const Mask* _negligible;
  Cutters<D> _cutters;
  std::array<Rule, 3> _rules;
  std::vector<double> _normal_derivative;
};

} // namespace dm

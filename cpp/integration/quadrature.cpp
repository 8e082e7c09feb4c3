// SPDX-License-Identifier: MIT
/// @file
/// Quadrature on cut pieces: moments of a polynomial basis, and the simplices themselves.
///
/// The moments of an entry E are m_k = integral over E of p_k, for the orthogonal polynomials p_k
/// up to some degree. Each is summed over E's simplices, by a Gauss rule that is exact for it.
/// geometry/cut.py turns the moments into the weights of moment fitting.

#include "cutting/cutter.h"
#include "integration/polynomial.h"
#include "interface/interface.h"
#include <span>

namespace dm {
namespace {

template <int D>
void moments(const dm_geometry& g, std::span<const dm_entry> entries, int degree,
             const dm_rule& gauss, double* out, double* normals) {
  const bool surface = g.front >= 0;
  Expression expression(g);
  Planes<D> planes(g);
  Cutters<D> cutters(planes, expression);
  Basis basis(D, degree);
  const Rule rule(gauss, D + 1 - surface);
  for (std::size_t e = 0; e < entries.size(); ++e) {
    const dm_entry& entry = entries[e];
    planes.load(entries, e);
    cutters([&](auto& cutter) {
      const auto normal = cutter.simplices(surface, entry.plane, [&](const auto& s, double size) {
        basis.accumulate(rule, s.values().data(), size);
      });
      if (surface) normals = std::ranges::copy(normal, normals).out;
    });
    basis.flush(out);
    out += basis.size();
  }
}

template <int D, class Single, class Several>
void simplices(const dm_geometry& g, std::span<const dm_entry> entries, bool conforming,
               const double* rates, dm_array& out) {
  constexpr bool differentiate = !std::is_same_v<Single, double>;
  const bool surface = g.front >= 0;
  Expression expression(g);
  Planes<D> planes(g);
  Cutters<D, Single, Several> cutters(planes, expression);
  cutters.set_conforming(conforming);
  std::vector<double> rows;
  std::vector<Single> fields;
  for (std::size_t e = 0; e < entries.size(); ++e) {
    planes.load(entries, e);
    cutters([&](auto& cutter) {
      if constexpr (differentiate) {
        for (int l = 0; l < g.num_level_sets; ++l)
          if (rates[l] != 0 && !(planes.state.known & bit(l)))
            cutter.seed(planes.of(l), 0, rates[l] * planes.share(l));
      }
      const int plane = entries[e].plane;
      cutter.simplices(surface, plane, [&](const auto& simplex, const Single& measure) {
        fields.assign(1, measure);
        for (const Single& n : surface ? cutter.entry_normal(plane) : Vector<Single, D>{})
          fields.push_back(n);
        for (const auto& point : simplex.points)
          for (const Single& x : point) fields.push_back(x);
        rows.push_back(double(e));
        for (const Single& field : fields) rows.push_back(value_of(field));
        if constexpr (differentiate) {
          for (int j = 0; j <= D; ++j)
            for (const Single& field : fields) rows.push_back(field.slopes[j]);
        }
      });
    });
  }
  hand_over(rows, out);
}

} // namespace
} // namespace dm

int dm_moments(const dm_geometry* geometry, const dm_entry* entries, int32_t num_entries,
               int32_t degree, const dm_rule* rule, double* moments, double* normals) {
  return dm::in_dimension(geometry, [&](auto d) {
    dm::require(entries, num_entries), dm::require(rule), dm::require(moments, num_entries);
    if (geometry->front >= 0) dm::require(normals, num_entries);
    dm::moments<d>(*geometry, {entries, std::size_t(num_entries)}, degree, *rule, moments, normals);
  });
}

int dm_simplices(const dm_geometry* geometry, const dm_entry* entries, int32_t num_entries,
                 int32_t conforming, const double* rates, dm_array* rows) {
  using namespace dm;
  return in_dimension(geometry, [&](auto d) {
    require(entries, num_entries), require(rows);
    const std::span list(entries, std::size_t(num_entries));
    if (!rates)
      simplices<d, double, DoubleDouble>(*geometry, list, conforming, rates, *rows);
    else
      simplices<d, Dual<double, d + 1>, Dual<DoubleDouble, d + 1>>(*geometry, list, conforming,
                                                                   rates, *rows);
  });
}

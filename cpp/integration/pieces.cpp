// SPDX-License-Identifier: MIT
/// @file
/// The element tensor of a cut cell by Gauss rules: cut the cell, and integrate on each simplex.

#include "integration/pieces.h"
#include "cutting/cutter.h"
#include "integration/integrand.h"
#include "interface/interface.h"

namespace dm {
namespace {

/// Cutting a cell again costs less than storing its simplices and reading them back.
template <int D> class Pieces : public dm_pieces {
public:
  Pieces(const dm_geometry& geometry, std::span<const dm_entry> entries, const dm_integrand& f,
         const int32_t* corners, const dm_rule& rule)
      : _surface(geometry.front >= 0), _entries(entries), _corners(corners),
        _num_corners(f.sides * (D + 1)), _rule(rule, D + 1 - _surface), _integrand(f),
        _expression(geometry), _planes(geometry), _cutters(_planes, _expression) {}

  void add(int64_t first, int64_t last, double* A, const double* coefficients,
           const double* constants, const double* coordinates) override {
    const int32_t* corners = _corners ? _corners + first * _num_corners : nullptr;
    _integrand.load(coefficients, constants, coordinates, corners);
    _planes.load(_entries, first);
    for (int64_t e = first; e < last; ++e)
      _cutters([&](auto& cutter) {
        const int plane = _entries[e].plane;
        if (_surface) _integrand.set_normal(cutter.entry_normal(plane).data());
        cutter.simplices(_surface, plane, [&](const auto& s, double measure) {
          // A simplex of no measure lies on the boundary, where the integrand may be singular.
          if (measure > 0) _integrand.integrate(_rule, s.values().data(), measure, A);
        });
      });
  }

private:
  const bool _surface;
  const std::span<const dm_entry> _entries;
  const int32_t* _corners;
  const int _num_corners;
  const Rule _rule;
  Integrand _integrand;
  Expression _expression;
  Planes<D> _planes;
  Cutters<D> _cutters;
};

} // namespace
} // namespace dm

int dm_pieces_create(const dm_geometry* geometry, const dm_entry* entries, int32_t num_entries,
                     const dm_integrand* integrand, const int32_t* corners, const dm_rule* rule,
                     dm_pieces** pieces) {
  using namespace dm;
  return in_dimension(geometry, [&](auto d) {
    require(entries, num_entries), require(integrand), require(rule), require(pieces);
    if (integrand->dim != d) throw std::invalid_argument("the integrand has another dimension");
    if (integrand->dim < integrand->tdim) require(corners, num_entries);
    const std::span list(entries, std::size_t(num_entries));
    *pieces = new Pieces<d>(*geometry, list, *integrand, corners, *rule);
  });
}

void dm_pieces_free(dm_pieces* pieces) { delete pieces; }

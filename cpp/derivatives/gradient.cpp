// SPDX-License-Identifier: MIT
/// @file
/// Shape derivatives by running the cutter on dual numbers, and their assembly by either method.
///
/// This is the paper's Algorithm 5. The level sets' values at the cell's vertices are the dual
/// variables, so each simplex S comes out of the cutter with the derivatives of its vertices x_v
/// and of its measure |S|. The integrand f never sees a dual number, since by the chain rule
///
///     d(integral of f over S) = d|S| mean(f) + |S| sum over v of mean(lambda_v grad f) . dx_v,
///
/// where lambda_v are the barycentric coordinates of S. A surface adds (integral of df/dn) . dn, in
/// which n is the normal as an argument of f. That integral is the "cotangent".

#include "derivatives/exact.h"
#include "interface/interface.h"
#include <functional>
#include <optional>
#include <span>

namespace dm {
namespace {

template <int D> class DualMethod {
public:
  DualMethod(const Planes<D>& planes, Expression& expression, const Basis& basis,
             const dm_functional& functional, bool surface)
      : _planes(planes), _basis(basis), _rule(functional.rule, D + 1 - surface),
        _gauss(functional.rule), _negligible(functional.negligible), _cutters(planes, expression) {}

  /// Set `local.slopes`, seeding as many planes at a time as the dual numbers have room for.
  ///
  /// Returns false where a plane all but contains an edge. Its crossing then slides along that
  /// edge so fast that the terms which should cancel would swamp the result.
  bool differentiate(Local<D>& local) {
    bool stable = !crosses_flat_facet(local);
    for (Mask left = local.wanted; left && stable;)
      _cutters([&](auto& cutter) { stable = run(cutter, local, left); });
    return stable;
  }

private:
  bool crosses_flat_facet(const Local<D>& local) const {
    if (!local.surface) return false;
    const int p = local.plane / 2;
    for (int facet = 0; facet <= D; ++facet)
      for (int j = 0; j <= D; ++j)
        if (j != facet && _planes[p].phi[j] < 0 && _planes.flat(p, facet, _negligible)) return true;
    return false;
  }

  template <class C> bool run(C& cutter, Local<D>& local, Mask& left) {
    using Real = typename C::Real;
    constexpr int width = dm::width<Real>;
    std::array<int, width / (D + 1)> seeded;
    std::array<double, width> sum{};
    cutter.slopes_only = !local.integrand;
    int count = 0;
    for (; left && count < int(seeded.size()); ++count, left &= left - 1) {
      seeded[count] = std::countr_zero(left);
      cutter.seed(seeded[count], count * (D + 1));
    }
    Vector<double, D> cotangent{};
    if (local.surface && local.integrand) {
      const auto normal = cutter.entry_normal(local.plane);
      Vector<double, D> values;
      for (int i = 0; i < D; ++i) values[i] = normal[i].value;
      local.integrand->set_normal(values.data());
    } else if (local.surface) {
      std::copy_n(local.cotangent, D, cotangent.begin());
    }
    // The integral is measure * mean, and the mean follows the vertices through the gradient.
    const auto integrate = [&]<std::size_t N>(const Simplex<Real, D, N>& s, const Real& measure) {
      std::array<double, (1 + 2 * D) * N> means;
      if (!local.integrand) {
        _basis.weighted_means(_rule, s.values().data(), local.polynomial, D + 1, means.data());
      } else {
        const bool empty = measure.value <= 0;
        if (empty && std::ranges::all_of(measure.slopes, std::logical_not())) return;
        local.integrand->weighted_means(_gauss, N, s.values().data(), means.data());
        // An empty simplex lies on the boundary, where the integrand's gradient may be infinite.
        if (empty) std::fill(means.begin() + N, means.end(), 0.0);
        for (int i = 0; i < D && local.surface; ++i)
          for (std::size_t v = 0; v < N; ++v)
            cotangent[i] += measure.value * means[(1 + D + i) * N + v];
      }
      Real mean(0.0);
      for (std::size_t v = 0; v < N; ++v) {
        mean.value += means[v];
        for (int i = 1; i <= D; ++i)
#pragma omp simd
          for (int k = 0; k < width; ++k)
            mean.slopes[k] += means[i * N + v] * s.points[v][i].slopes[k];
      }
      const Real integral = measure * mean;
      for (int k = 0; k < width; ++k) sum[k] += integral.slopes[k];
    };
    const auto normal = cutter.simplices(local.surface, local.plane, integrate);
    for (int i = 0; i < D && local.surface; ++i)
      for (int k = 0; k < width; ++k) sum[k] += cotangent[i] * normal[i].slopes[k];
    for (int c = 0; c < count; ++c)
      std::copy_n(sum.begin() + c * (D + 1), D + 1, local.slopes[seeded[c]].begin());
    return !cutter.unstable;
  }

  const Planes<D>& _planes;
  const Basis& _basis;
  const Rule _rule;
  const dm_rule _gauss;
  const Mask* _negligible;
  Cutters<D, Dual<double, D + 1>, Dual<DoubleDouble, 2 * (D + 1)>> _cutters;
};

template <int D>
void assemble(const dm_geometry& g, std::span<const dm_entry> entries, const dm_functional& f,
              bool exact, double* const* gradients) {
  const bool surface = g.front >= 0;
  Expression expression(g);
  Planes<D> planes(g);
  const Basis basis(D, f.degree);
  DualMethod<D> dual(planes, expression, basis, f, surface);
  ShapeCalculus<D> calculus(planes, expression, basis, f);
  Mask variables = 0;
  for (int l = 0; l < g.num_level_sets; ++l) variables |= gradients[l] ? bit(l) : 0;
  std::optional<Integrand> integrand;
  Local<D> local{};
  local.surface = surface;
  if (f.samples) local.integrand = &integrand.emplace(*f.samples->integrand), exact = false;
  for (std::size_t e = 0; e < entries.size(); ++e) {
    planes.load(entries, e);
    local.plane = entries[e].plane;
    if (surface && (local.plane < 0 || local.plane / 2 >= planes.count))
      throw std::out_of_range("no such plane");
    if (const dm_samples* s = f.samples) {
      const std::size_t row = e * s->integrand->sides;
      integrand->load(s->coefficients + e * s->num_packed, s->constants,
                      s->coordinates + row * 3 * (s->integrand->tdim + 1),
                      s->corners ? s->corners + row * (D + 1) : nullptr);
    } else {
      local.polynomial = f.polynomials + e * (D + 1) * basis.size();
      local.cotangent = surface ? f.cotangents + e * D : nullptr;
      local.turning = surface && f.negligible ? f.turning + e * D * basis.size() : nullptr;
    }
    local.wanted = 0;
    for (int p = 0; p < planes.count; ++p)
      if (planes[p].members & variables && (surface || !planes.flat(p, -1, f.negligible)))
        local.wanted |= bit(p);
    if (!local.wanted) continue;
    if (exact || !dual.differentiate(local)) {
      std::fill_n(local.slopes.begin(), planes.count, Point<double, D>{});
      calculus.differentiate(local);
    }
    for (Mask left = variables & ~planes.state.known; left; left &= left - 1) {
      const int l = std::countr_zero(left);
      if (!(local.wanted & bit(planes.of(l)))) continue;
      const double share = planes.share(l);
      for (int j = 0; j <= D; ++j)
        gradients[l][planes.vertices[j]] += share * local.slopes[planes.of(l)][j];
    }
  }
}

} // namespace
} // namespace dm

int dm_gradient(const dm_geometry* geometry, const dm_entry* entries, int32_t num_entries,
                const dm_functional* functional, int32_t exact, double* const* gradients) {
  return dm::in_dimension(geometry, [&](auto d) {
    dm::require(entries, num_entries), dm::require(functional), dm::require(gradients);
    if (const dm_samples* samples = functional->samples) {
      dm::require(samples->integrand), dm::require(samples->coordinates, num_entries);
      dm::require(samples->coefficients, num_entries ? samples->num_packed : 0);
      if (samples->integrand->dim != d || !samples->integrand->differentiated)
        throw std::invalid_argument("the integrand is not differentiated in this dimension");
      if (d < samples->integrand->tdim) dm::require(samples->corners, num_entries);
    } else {
      dm::require(functional->polynomials, num_entries);
      if (geometry->front >= 0) dm::require(functional->cotangents, num_entries);
      if (geometry->front >= 0 && functional->negligible)
        dm::require(functional->turning, num_entries);
    }
    dm::assemble<d>(*geometry, {entries, std::size_t(num_entries)}, *functional, exact, gradients);
  });
}

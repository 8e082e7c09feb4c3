// SPDX-License-Identifier: MIT
/// @file
/// Properties of integrals over regions and their boundaries.

#include "properties.h"

namespace {

/// The region's share of a simplex, by halving edges at each crossing. It uses nothing of the core.
struct Bisection {
  static constexpr int max_level_sets = 4;
  using Values = std::array<Point, max_level_sets>;
  const Batch& b;

  double share(const Values& phi, int l, unsigned inside) const {
    if (l == b.level_sets()) {
      std::array<bool, 32> v;
      for (std::size_t i = 0; i < b.nodes.size(); ++i) {
        const auto [op, left, right] = b.nodes[i];
        v[i] = op == DM_LEVEL_SET ? inside >> left & 1
               : op == DM_NOT     ? !v[left]
               : op == DM_AND     ? v[left] && v[right]
                                  : v[left] || v[right];
      }
      return v[b.nodes.size() - 2];
    }
    const auto [low, high] = std::minmax_element(phi[l].begin(), phi[l].begin() + b.dim + 1);
    if (*low >= 0 || *high <= 0) return share(phi, l + 1, inside | unsigned(*low < 0) << l);
    const auto i = low - phi[l].begin(), j = high - phi[l].begin();
    const double wi = *high / (*high - *low), wj = -*low / (*high - *low);
    Values near_i = phi, near_j = phi;
    for (int m = l; m < b.level_sets(); ++m)
      near_i[m][j] = near_j[m][i] = m == l ? 0 : wi * phi[m][i] + wj * phi[m][j];
    return wj * share(near_i, l, inside) + wi * share(near_j, l, inside);
  }
};

/// Planes within 2^-40 of each other are merged, which moves a volume by as much.
double tolerance(const Batch& b) { return b.family == Family::nearly_coincident ? 4e-12 : 1e-13; }

Property& by_family(const Batch& b, const std::string& name) {
  const bool near = b.family == Family::nearly_coincident;
  return property((near ? name + ", nearly coincident" : name).c_str(), tolerance(b));
}

/// The integrals of the cell's basis over the region's part of one facet, as on a reference facet.
Doubles facet_moments(const Batch& b, int facet) {
  const int d = b.dim, size = basis_size(d);
  Batch f = b;
  f.dim = d - 1, f.cells.clear(), f.lowered.clear();
  for (int cell = 0; cell < b.count; ++cell) {
    for (int j = 0; j <= d; ++j) {
      if (j != facet) f.cells.push_back(cell * (d + 1) + j);
      if (!b.lowered.empty()) f.lowered.push_back(j == d ? b.lowered[cell * (d + 2) + facet] : 0);
    }
  }
  const dm_geometry g = f.geometry(Set::region);
  const Cut cut(g);
  dm_array array{};
  succeed(dm_simplices(&g, cut.entries.data(), cut.size(), below(2), nullptr, &array));
  const Doubles rows = take<double>(array);
  Doubles points, weights, identity(d * d);
  std::vector<int> owners;
  const auto add = [&](int cell, double measure, const double* vertices) {
    for (int q = 0; q <= d; ++q) {
      Point x{};
      for (int v = 0; v < d; ++v)
        for (int j = 0; j < d; ++j)
          x[j + (j >= facet)] += cubic[d - 1].points[q * d + v] * vertices[v * d + j];
      points.insert(points.end(), x.begin(), x.begin() + d + 1);
      weights.push_back(measure * cubic[d - 1].weights[q]), owners.push_back(cell);
    }
  };
  for (int j = 0; j < d; ++j) identity[j * d + j] = 1;
  for (const int cell : cut.whole) add(cell, reference_volume(d - 1), identity.data());
  for (std::size_t r = 0; r < rows.size(); r += 1 + d + d * d)
    add(cut.entries[int(rows[r])].cell, rows[r + 1], &rows[r + 1 + d]);
  Doubles table(weights.size() * size), result(b.count * size);
  succeed(dm_basis(d, 2, points.data(), int(weights.size()), table.data()));
  for (std::size_t q = 0; q < weights.size(); ++q)
    for (int k = 0; k < size; ++k) result[owners[q] * size + k] += weights[q] * table[q * size + k];
  return result;
}

} // namespace

void partition(const Batch& b, const Moments& region) {
  Property& p = property("the pieces add up to the cell", 1e-14);
  const Moments rest(b, Set::complement);
  for (int cell = 0; cell < b.count; ++cell) {
    double error = 0;
    for (int k = 0, at = cell * region.size; k < region.size; ++k) {
      const double whole = k == 0 ? reference_volume(b.dim) : 0;
      error = worse(error, region.plain[at + k] + rest.plain[at + k] - whole);
    }
    b.check(p, cell, error);
  }
}

void oracle(const Batch& b, const Moments& region) {
  Property& p = by_family(b, "volumes match bisection");
  for (int cell = 0; cell < b.count; ++cell) {
    Bisection::Values phi{};
    for (int l = 0; l < b.level_sets(); ++l)
      std::copy_n(&b.values[l][cell * (b.dim + 1)], b.dim + 1, phi[l].begin());
    const double volume = Bisection{b}.share(phi, 0, 0) * reference_volume(b.dim);
    b.check(p, cell, region.measure(cell) - volume);
  }
}

void divergence(const Batch& b, const Moments& region) {
  Property& p = by_family(b, "the divergence theorem");
  const Moments surface(b, Set::boundary);
  std::vector<Doubles> facets;
  for (int j = 0; j <= b.dim; ++j) facets.push_back(facet_moments(b, j));
  for (int cell = 0; cell < b.count; ++cell) {
    double error = 0;
    for (int i = 0, at = cell * region.size; i < b.dim; ++i) {
      for (int k = 0; k < region.size; ++k) {
        const Doubles& slope = slopes[b.dim][i][k];
        const double within = std::inner_product(slope.begin(), slope.end(), &region.plain[at], 0.);
        const double out = surface.flux[i][at + k] + facets[0][at + k] - facets[i + 1][at + k];
        error = worse(error, out - within);
      }
    }
    b.check(p, cell, error);
  }
}

void invariance(const Batch& b, const Moments& region) {
  Batch other = b;
  std::vector<int> order(b.level_sets());
  std::iota(order.begin(), order.end(), 0);
  for (int l = 1; l < b.level_sets(); ++l) std::swap(order[l], order[below(l + 1)]);
  std::ranges::fill(other.lowered, 0);
  for (int l = 0; l < b.level_sets(); ++l) {
    // Values of 1e-300 leave no room to scale downwards.
    const double factor = b.family == Family::generic ? one_of({1e-290, 1e-9, 0.3, 7.0, 1e300})
                                                      : one_of({1.0, 0x1p-3, 0x1p70, 0x1p900});
    other.values[order[l]] = b.values[l];
    for (double& value : other.values[order[l]]) value *= factor;
    for (std::size_t i = 0; i < b.lowered.size(); ++i)
      other.lowered[i] |= (b.lowered[i] >> l & 1) << order[l];
  }
  for (dm_node& node : other.nodes)
    if (node.op == DM_LEVEL_SET) node.left = order[node.left];
  const auto compare = [&](Property& p, const Doubles& x, const Doubles& y) {
    for (int cell = 0; cell < b.count; ++cell) {
      double error = 0;
      for (int k = cell * region.size; k < (cell + 1) * region.size; ++k)
        error = worse(error, x[k] - y[k]);
      b.check(p, cell, error);
    }
  };
  const Moments reordered(other, Set::region);
  compare(by_family(b, "order and scale: volumes"), region.plain, reordered.plain);
  const Moments before(b, Set::boundary), after(other, Set::boundary);
  // A wedge between nearly coincident planes has two faces or none, so only its flux is stable.
  if (b.family == Family::nearly_coincident)
    compare(by_family(b, "order and scale: fluxes"), before.flux[0], after.flux[0]);
  else
    compare(by_family(b, "order and scale: surfaces"), before.plain, after.plain);
}

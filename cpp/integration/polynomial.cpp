// SPDX-License-Identifier: MIT
/// @file
/// Evaluating the orthogonal basis by its recurrence, at several points of a rule at once.

#include "integration/polynomial.h"
#include "interface/interface.h"
#include "numbers/vectorised.h"

namespace dm {
namespace {

inline double total(const Lanes& x) { return (x[0] + x[1]) + (x[2] + x[3]); }

/// A batch of points, in the homogeneous coordinates that keep the recurrence free of divisions.
template <int D> struct Batch {
  Lanes u[D], s[D];

  Batch(const double* points, int corners, const double* simplex) {
    Lanes sum{};
    for (int j = 0; j <= D; ++j) {
      Lanes x{};
      for (int v = 0; v < corners; ++v)
        x += load_lanes(points + v * lanes) * simplex[v * (D + 1) + j];
      if (j > 0) u[j - 1] = x - sum, s[j - 1] = x + sum;
      sum += x;
    }
  }

  /// Call `visit` with `factor` times each basis function in turn.
  template <int Axis = 0, class F>
  void each(const Basis::Step* steps, int degree, Lanes factor, F& visit, int used = 0) const {
    if constexpr (Axis == D) {
      visit(factor);
    } else {
      const Basis::Step* step = steps + (2 * used + Axis) * (degree + 1);
      Lanes previous{};
#pragma GCC unroll 3
      for (int n = used; n <= degree; ++n, ++step) {
        each<Axis + 1>(steps, degree, factor, visit, n);
        const Lanes next = (step->a * u[Axis] + step->b * s[Axis]) * factor -
                           step->c * s[Axis] * s[Axis] * previous;
        previous = factor, factor = next;
      }
    }
  }
};

template <class F> void with_constant(int value, F&& use) {
  if (value == 1) use(std::integral_constant<int, 1>());
  if (value == 2) use(std::integral_constant<int, 2>());
  if (value == 3) use(std::integral_constant<int, 3>());
}

/// Call `use(weights, batch, degree, corners)` for each batch of the rule, mapped onto the simplex.
/// For the usual degree and simplices the sizes are constants, so that the loops unroll.
template <class F>
void each_batch(int dim, int degree, const Rule& rule, const double* simplex, F&& use) {
  with_constant(dim, [&](auto d) {
    const auto run = [&](int q, int corners) {
      for (int b = 0; b < rule.batches; ++b) {
        const double* weights = rule.data.data() + b * (1 + corners) * lanes;
        use(weights, Batch<d>(weights + lanes, corners, simplex), q, corners);
      }
    };
    if (degree == 2 && rule.corners == d + 1)
      run(2, d + 1);
    else if (degree == 2 && rule.corners == d)
      run(2, d);
    else
      run(degree, rule.corners);
  });
}

DM_VECTORISED void add_moments(int dim, int degree, const Basis::Step* steps, const Rule& rule,
                               const double* simplex, double measure, double* sums) {
  each_batch(dim, degree, rule, simplex, [&](const double* weights, const auto& batch, int q, int) {
    double* out = sums;
    auto add = [&](const Lanes& value) {
      store_lanes(load_lanes(out) + value, out);
      out += lanes;
    };
    batch.each(steps, q, load_lanes(weights) * measure, add);
  });
}

DM_VECTORISED void add_means(int dim, int degree, int size, const Basis::Step* steps,
                             const Rule& rule, const double* simplex, const double* polynomials,
                             int count, double* means) {
  each_batch(dim, degree, rule, simplex, [&](const double* weights, auto&& batch, int q, int n) {
    const auto run = [&](int polynomial_count) {
      Lanes values[4] = {};
      const double* coefficient = polynomials;
      auto add = [&](const Lanes& value) {
        for (int k = 0; k < polynomial_count; ++k) values[k] += value * coefficient[k * size];
        ++coefficient;
      };
      batch.each(steps, q, load_lanes(weights), add);
      for (int k = 0; k < polynomial_count; ++k)
        for (int v = 0; v < n; ++v)
          means[k * n + v] += total(values[k] * load_lanes(weights + (1 + v) * lanes));
    };
    count == 1 ? run(1) : run(int(std::size(batch.u)) + 1);
  });
}

} // namespace

Rule::Rule(const dm_rule& rule, int num_corners)
    : size(rule.size), corners(num_corners), batches((rule.size + lanes - 1) / lanes) {
  if (rule.size < 1) throw std::invalid_argument("a rule has no points");
  require(rule.points), require(rule.weights);
  data.resize(std::size_t(batches) * (1 + corners) * lanes);
  for (int q = 0; q < rule.size; ++q) {
    double* out = &data[q / lanes * (1 + corners) * lanes + q % lanes];
    out[0] = rule.weights[q];
    for (int v = 0; v < corners; ++v) out[(1 + v) * lanes] = rule.points[q * corners + v];
  }
}

Basis::Basis(int dim, int degree) : _dim(dim), _degree(degree) {
  if (dim < 1 || dim > 3 || degree < 0 || degree > 100)
    throw std::invalid_argument("no basis of this dimension and degree");
  for (int i = 1; i <= dim; ++i) _size = _size * (degree + i) / i;
  _sums.resize(std::size_t(_size) * lanes);
  for (double a = 0; a < 2 * degree + dim; ++a) {
    _steps.push_back({(a + 2) / 2, a / 2, 0});
    for (double n = 1; n <= degree; ++n) {
      const double m = 2 * n + a, scale = 2 * (n + 1) * (n + a + 1);
      _steps.push_back({(m + 1) * (m + 2) / scale, a * a * (m + 1) / (scale * m),
                        2 * n * (n + a) * (m + 2) / (scale * m)});
    }
  }
}

void Basis::accumulate(const Rule& rule, const double* simplex, double measure) {
  add_moments(_dim, _degree, _steps.data(), rule, simplex, measure, _sums.data());
}

void Basis::flush(double* moments) {
  for (int i = 0; i < _size; ++i) moments[i] = total(load_lanes(&_sums[i * lanes]));
  std::fill(_sums.begin(), _sums.end(), 0.0);
}

void Basis::weighted_means(const Rule& rule, const double* simplex, const double* polynomials,
                           int count, double* means) const {
  std::fill_n(means, count * rule.corners, 0.0);
  add_means(_dim, _degree, _size, _steps.data(), rule, simplex, polynomials, count, means);
}

} // namespace dm

int dm_basis(int32_t dim, int32_t degree, const double* points, int32_t count, double* values) {
  return dm::guarded([&] {
    dm::require(points, count), dm::require(values, count);
    dm::Basis basis(dim, degree);
    const double one = 1;
    const dm::Rule at_point({1, &one, &one}, 1);
    for (std::size_t i = 0; i < std::size_t(count); ++i) {
      basis.accumulate(at_point, points + i * (dim + 1), 1);
      basis.flush(values + i * basis.size());
    }
  });
}

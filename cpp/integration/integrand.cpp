// SPDX-License-Identifier: MIT
/// @file
/// The element tensor from a kernel of one point. At each quadrature point, that kernel returns the
/// matrix D which couples the test and trial jets (values and derivatives; see forms/jets.py). With
/// B the basis functions' jets there, the point adds its weight times B_test^T D B_trial.

#include "integration/integrand.h"
#include "interface/interface.h"
#include "numbers/vectorised.h"
#include <algorithm>
#include <map>
#include <span>
#include <utility>

namespace dm {
namespace {

/// The highest degree of an integrand's jets, after checking its sizes and pointers.
int checked_degree(const dm_integrand& f) {
  if (f.tdim < 2 || f.tdim > 3 || f.dim < f.tdim - 1 || f.dim > f.tdim || f.sides < 1 ||
      f.sides > 2 || f.rows < 1 || f.columns < 1 || f.width < 0 || !f.kernel)
    throw std::invalid_argument("an integrand has no kernel, or sizes out of range");
  require(f.jets, f.num_jets);
  int degree = 1;
  for (const dm_jet& jet : std::span(f.jets, f.num_jets)) {
    if (jet.source < DM_TEST || jet.source > DM_COORDINATES || jet.side < 0 ||
        jet.side >= f.sides || jet.degree < 0 || jet.degree > 100)
      throw std::invalid_argument("a jet has no such source, side or degree");
    require(jet.table, jet.count);
    degree = std::max(degree, jet.degree);
  }
  return degree;
}

/// The least room that is kept for a kernel's results. It holds a differentiated integrand's.
constexpr int small_output = 2 * lanes;

template <class F> void with_count(int corners, F&& use) {
  if (corners == 1) use(std::integral_constant<int, 1>());
  if (corners == 2) use(std::integral_constant<int, 2>());
  if (corners == 3) use(std::integral_constant<int, 3>());
  if (corners == 4) use(std::integral_constant<int, 4>());
}

} // namespace

Monomials::Monomials(int corners, int degree) : _products(1), _starts{0, 1} {
  std::map<std::array<int, 4>, int> numbers;
  for (int k = 1; k <= degree; ++k) {
    for (int parent = _starts[k - 1]; parent < _starts[k]; ++parent)
      for (int j = 0; j < corners; ++j) {
        auto powers = _products[parent].powers;
        ++powers[j];
        const auto [found, is_new] = numbers.try_emplace(powers, int(_products.size()));
        if (is_new) _products.push_back({parent, j, powers, {}});
        _products[parent].raised[j] = found->second;
      }
    _starts.push_back(int(_products.size()));
  }
}

void Monomials::complete(double* values) const {
  for (std::size_t i = _starts[2]; i < _products.size(); ++i) {
    const Lanes parent = load_lanes(values + _products[i].parent * lanes);
    const Lanes factor = load_lanes(values + (1 + _products[i].factor) * lanes);
    store_lanes(parent * factor, values + i * lanes);
  }
}

void Monomials::differentiate(int degree, const double* polynomial, int from, int to,
                              double* slope) const {
  if (degree == 1) return void(*slope = polynomial[to] - polynomial[from]);
  for (int i = _starts[degree - 1]; i < _starts[degree]; ++i) {
    const auto partial = [&](int j) {
      return (_products[i].powers[j] + 1) * polynomial[_products[i].raised[j] - _starts[degree]];
    };
    *slope++ = partial(to) - partial(from);
  }
}

Integrand::Integrand(const dm_integrand& source)
    : _source(source), _degree(checked_degree(source)), _monomials(source.tdim + 1, _degree) {
  int num_shapes = 0;
  for (const dm_jet& jet : std::span(source.jets, source.num_jets)) {
    if (jet.source > DM_TRIAL) {
      _data.push_back(jet);
      continue;
    }
    auto same = std::ranges::find_if(_distinct, [&](const Shapes& other) {
      return other.jet->table == jet.table && other.jet->side == jet.side;
    });
    if (same == _distinct.end()) {
      same = _distinct.insert(same, {&jet, num_shapes});
      num_shapes += jet.count;
    }
    _arguments[jet.source].push_back({&jet, same->values});
  }
  if (int(_arguments[0].size()) > source.rows || int(_arguments[1].size()) > source.columns)
    throw std::invalid_argument("an integrand has more jets than its kernel has results");

  const int layers = source.differentiated ? 1 + source.dim : 1, count = int(_data.size());
  int used = 0;
  for (int s = 0; s < count; ++s)
    for (int layer = 0; layer < layers; ++layer) {
      const int degree = _data[s].degree - (layer > 0), target = source.tdim + layer * count + s;
      if (degree < 1) continue;
      _varying.push_back({first_monomial(_data[s], degree), size(degree), used, target});
      used += size(degree);
    }
  _polynomials.resize(used);
  _powers.resize(source.sides * _monomials.start(_degree + 1) * lanes, 1.0);
  _shapes.resize(num_shapes * lanes);
  _num_inputs = source.tdim + layers * count;
  _num_outputs = std::max(source.rows * source.columns, small_output);
  _input.resize(lanes * _num_inputs);
  _output.resize(lanes * _num_outputs);
  _row.resize(source.width);
}

int Integrand::first_monomial(const dm_jet& jet, int degree) const {
  return jet.side * _monomials.start(_degree + 1) + _monomials.start(degree);
}

DM_VECTORISED void Integrand::load(const double* coefficients, const double* constants,
                                   const double* coordinates, const int32_t* corners) {
  _constants = constants, _coordinates = coordinates;
  const int dim = _source.dim, tdim = _source.tdim, count = int(_data.size());
  for (int side = 0; side < _source.sides; ++side) {
    // A facet has the number of the one vertex that it lacks.
    _facets[side] = tdim * (tdim + 1) / 2;
    _sources[side].fill(-1);
    for (int j = 0; j <= dim; ++j) {
      _corners[side][j] = corners ? corners[side * (dim + 1) + j] : j;
      _sources[side][_corners[side][j]] = j;
      _facets[side] -= _corners[side][j];
    }
  }
  double* next = _polynomials.data();
  for (int s = 0; s < count; ++s) {
    const dm_jet& jet = _data[s];
    const auto place = [&](int degree, int layer) {
      return degree ? std::exchange(next, next + size(degree)) : &_input[tdim + layer * count + s];
    };
    const double* dofs = (jet.source == DM_COORDINATES ? coordinates : coefficients) + jet.first;
    const int n = size(jet.degree);
    double* polynomial = place(jet.degree, 0);
    if (jet.source == DM_COORDINATES)
      for (int k = 0; k < n; ++k) polynomial[k] = dofs[k * jet.stride];
    else
      for (int k = 0; k < n; ++k) {
        double sum = 0;
        for (int i = 0; i < jet.count; ++i) sum += dofs[i * jet.stride] * jet.table[i * n + k];
        polynomial[k] = sum;
      }
    if (!_source.differentiated || jet.degree == 0) continue;
    const auto& at = _corners[jet.side];
    for (int i = 1; i <= dim; ++i)
      _monomials.differentiate(jet.degree, polynomial, at[0], at[i], place(jet.degree - 1, i));
  }
  // The jets that are constant in the cell were written for the first lane.
  for (int i = 0; i < _num_inputs; ++i)
    for (int lane = 1; lane < lanes; ++lane) _input[lane * _num_inputs + i] = _input[i];
}

void Integrand::set_normal(const double* normal) {
  for (int lane = 0; lane < lanes; ++lane)
    std::copy_n(normal, _source.tdim, &_input[lane * _num_inputs]);
}

/// A polynomial's values at the current points, given which monomials it multiplies.
inline Lanes Integrand::evaluate(const double* polynomial, int first, int count) const {
  const double* powers = &_powers[first * lanes];
  const auto term = [&](int k) { return polynomial[k] * load_lanes(powers + k * lanes); };
  if (count == 4) return (term(0) + term(1)) + (term(2) + term(3));
  Lanes sum{};
  for (int k = 0; k < count; ++k) sum += term(k);
  return sum;
}

/// Run the kernel at each point of a rule on a simplex of N corners. After each batch, call
/// `use(batch, count)` with its part of `rule.data`, and the number of its lanes that are in use.
template <int N, class F>
void Integrand::each_batch(const Rule& rule, const double* simplex, F&& use) {
  const int dim = _source.dim, stride = _monomials.start(_degree + 1) * lanes;
  const auto kernel = reinterpret_cast<Kernel>(_source.kernel);
  for (int b = 0; b < rule.batches; ++b) {
    const double* batch = rule.data.data() + b * (1 + N) * lanes;
    // The points' barycentric coordinates in the cell on each side.
    for (int side = 0; side < _source.sides; ++side) {
      double* powers = &_powers[side * stride];
      for (int j = 0; j <= _source.tdim; ++j) {
        Lanes x{};
        if (const int corner = _sources[side][j]; corner >= 0)
          for (int v = 0; v < N; ++v)
            x += load_lanes(batch + (1 + v) * lanes) * simplex[v * (dim + 1) + corner];
        store_lanes(x, powers + (1 + j) * lanes);
      }
      if (_degree > 1) _monomials.complete(powers);
    }
    for (const Varying& p : _varying) {
      const Lanes values = evaluate(&_polynomials[p.coefficients], p.monomials, p.size);
      for (int lane = 0; lane < lanes; ++lane) _input[lane * _num_inputs + p.target] = values[lane];
    }
    // A loop of unknown length would become a call, which costs as much as a small kernel.
    if (_num_outputs == small_output)
      for (int i = 0; i < small_output; ++i) store_lanes(Lanes{}, &_output[i * lanes]);
    else
      std::ranges::fill(_output, 0.0);
    const int count = std::min(lanes, rule.size - b * lanes);
    constexpr uint8_t unpermuted[2] = {};
    for (int lane = 0; lane < count; ++lane)
      kernel(&_output[lane * _num_outputs], &_input[lane * _num_inputs], _constants, _coordinates,
             _facets.data(), unpermuted, nullptr);
    use(batch, count);
  }
}

/// Evaluate B, the jets of the basis functions, at the current points.
inline void Integrand::tabulate() {
  for (const auto [jet, values] : _distinct) {
    const int n = size(jet->degree), first = first_monomial(*jet, jet->degree);
    for (int i = 0; i < jet->count; ++i)
      store_lanes(evaluate(jet->table + i * n, first, n), &_shapes[(values + i) * lanes]);
  }
}

/// Add B^T d for one point, where d is the kernel's result.
inline void Integrand::add_vector(int lane, double weight, double* A) const {
  const double* d = &_output[lane * _num_outputs];
  for (const auto [test, values] : _arguments[0]) {
    const double factor = weight * *d++;
    for (int i = 0; i < test->count; ++i)
      A[test->first + i * test->stride] += factor * _shapes[(values + i) * lanes + lane];
  }
}

/// Add B^T D B for one point, where D is the kernel's result.
inline void Integrand::add_matrix(int lane, double weight, double* A) {
  const double* D = &_output[lane * _num_outputs];
  const int width = _source.width;
  for (const auto [test, test_values] : _arguments[0]) {
    std::ranges::fill(_row, 0.0);
    bool any = false;
    for (int b = 0; const auto [trial, values] : _arguments[1]) {
      const double factor = weight * D[b++];
      if (factor == 0) continue;
      any = true;
      for (int j = 0; j < trial->count; ++j)
        _row[trial->first + j * trial->stride] += factor * _shapes[(values + j) * lanes + lane];
    }
    D += _source.columns;
    for (int i = 0; any && i < test->count; ++i) {
      double* row = A + std::size_t(test->first + i * test->stride) * width;
      const double value = _shapes[(test_values + i) * lanes + lane];
#pragma omp simd
      for (int j = 0; j < width; ++j) row[j] += value * _row[j];
    }
  }
}

DM_VECTORISED void Integrand::integrate(const Rule& rule, const double* simplex, double measure,
                                        double* A) {
  const auto add = [&](const double* weights, int count) {
    tabulate();
    for (int lane = 0; lane < count; ++lane) {
      const double weight = measure * weights[lane];
      if (_arguments[0].empty())
        A[0] += weight * _output[lane * _num_outputs];
      else if (_arguments[1].empty())
        add_vector(lane, weight, A);
      else
        add_matrix(lane, weight, A);
    }
  };
  with_count(rule.corners, [&](auto n) { each_batch<n>(rule, simplex, add); });
}

DM_VECTORISED void Integrand::weighted_means(const Rule& rule, const double* simplex,
                                             double* means) {
  with_count(rule.corners, [&](auto n) {
    // The lanes of these sums are the kernel's results, not the points.
    Lanes sums[n][small_output / lanes] = {};
    each_batch<n>(rule, simplex, [&](const double* batch, int count) {
      for (int lane = 0; lane < count; ++lane)
        for (int v = 0; v < n; ++v)
          for (int k = 0; k < small_output; k += lanes)
            sums[v][k / lanes] += batch[lane] * batch[(1 + v) * lanes + lane] *
                                  load_lanes(&_output[lane * _num_outputs + k]);
    });
#pragma GCC unroll 8
    for (int k = 0; k < small_output; ++k)
      for (int v = 0; v < n && k <= 2 * _source.dim; ++v)
        means[k * n + v] = sums[v][k / lanes][k % lanes];
  });
}

} // namespace dm

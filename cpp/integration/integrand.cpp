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
constexpr int small_output = 8;

template <class F> void with_count(int corners, F&& use) {
  if (corners == 1) use(std::integral_constant<int, 1>());
  if (corners == 2) use(std::integral_constant<int, 2>());
  if (corners == 3) use(std::integral_constant<int, 3>());
  if (corners == 4) use(std::integral_constant<int, 4>());
}

inline double dot(const double* a, const double* b, int size) {
  if (size == 4) return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3]);
  if (size == 3) return a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
  double sum = 0;
  for (int i = 0; i < size; ++i) sum += a[i] * b[i];
  return sum;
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
  for (std::size_t i = _starts[2]; i < _products.size(); ++i)
    values[i] = values[_products[i].parent] * values[1 + _products[i].factor];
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
  _powers.resize(source.sides * _monomials.start(_degree + 1), 1.0);
  _shapes.resize(num_shapes);
  _input.resize(source.tdim + layers * count);
  _output.resize(std::max(source.rows * source.columns, small_output));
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
}

void Integrand::set_normal(const double* normal) {
  std::copy_n(normal, _source.tdim, _input.begin());
}

/// Run the kernel at each point of a rule on a simplex, and then call `use(weight, point)`.
template <int N, class F>
void Integrand::each_point(const dm_rule& rule, const double* simplex, F&& use) {
  using Four = double __attribute__((vector_size(4 * sizeof(double))));
  const int dim = _source.dim, sides = _source.sides, stride = _monomials.start(_degree + 1);
  const auto kernel = reinterpret_cast<Kernel>(_source.kernel);
  // Each side's barycentric coordinates of the simplex's vertices.
  Four vertices[2][N] = {};
  for (int side = 0; side < sides; ++side)
    for (int v = 0; v < N; ++v) {
      const double* x = simplex + v * (dim + 1);
      const auto at = [&](int j) { return _sources[side][j] < 0 ? 0 : x[_sources[side][j]]; };
      vertices[side][v] = Four{at(0), at(1), at(2), at(3)};
    }
  for (int q = 0; q < rule.size; ++q) {
    const double* weights = rule.points + q * N;
    for (int side = 0; side < sides; ++side) {
      Four point{};
      for (int v = 0; v < N; ++v) point += weights[v] * vertices[side][v];
      double* powers = &_powers[side * stride];
      for (int j = 0; j < 3; ++j) powers[1 + j] = point[j];
      if (_source.tdim == 3) powers[4] = point[3];
      if (_degree > 1) _monomials.complete(powers);
    }
    for (const Varying& p : _varying)
      _input[p.target] = dot(&_polynomials[p.coefficients], &_powers[p.monomials], p.size);
    // A loop of unknown length would become a call, which costs as much as a small kernel.
    if (_output.size() == small_output)
      std::fill_n(_output.data(), small_output, 0.0);
    else
      std::ranges::fill(_output, 0.0);
    constexpr uint8_t unpermuted[2] = {};
    kernel(_output.data(), _input.data(), _constants, _coordinates, _facets.data(), unpermuted,
           nullptr);
    use(rule.weights[q], weights);
  }
}

inline void Integrand::tabulate() {
  for (const auto [jet, values] : _distinct) {
    const int n = size(jet->degree);
    const double* powers = &_powers[first_monomial(*jet, jet->degree)];
    for (int i = 0; i < jet->count; ++i) _shapes[values + i] = dot(jet->table + i * n, powers, n);
  }
}

/// Add B^T D B, where D is the kernel's result and B holds the jets of the basis functions.
inline void Integrand::add_matrix(double weight, double* A) {
  const double* D = _output.data();
  const int width = _source.width;
  for (const auto [test, test_values] : _arguments[0]) {
    std::ranges::fill(_row, 0.0);
    bool any = false;
    for (int b = 0; const auto [trial, values] : _arguments[1]) {
      const double factor = weight * D[b++];
      if (factor == 0) continue;
      any = true;
      for (int j = 0; j < trial->count; ++j)
        _row[trial->first + j * trial->stride] += factor * _shapes[values + j];
    }
    D += _source.columns;
    for (int i = 0; any && i < test->count; ++i) {
      double* row = A + std::size_t(test->first + i * test->stride) * width;
      const double value = _shapes[test_values + i];
#pragma omp simd
      for (int j = 0; j < width; ++j) row[j] += value * _row[j];
    }
  }
}

DM_VECTORISED void Integrand::integrate(const dm_rule& rule, int count, const double* simplex,
                                        double measure, double* A) {
  const auto add = [&](double share, const double*) {
    const double weight = measure * share;
    if (_arguments[0].empty()) return void(A[0] += weight * _output[0]);
    tabulate();
    if (!_arguments[1].empty()) return add_matrix(weight, A);
    for (int a = 0; const auto [test, values] : _arguments[0]) {
      const double factor = weight * _output[a++];
      for (int i = 0; i < test->count; ++i)
        A[test->first + i * test->stride] += factor * _shapes[values + i];
    }
  };
  with_count(count, [&](auto n) { each_point<n>(rule, simplex, add); });
}

DM_VECTORISED void Integrand::weighted_means(const dm_rule& rule, int count, const double* simplex,
                                             double* means) {
  with_count(count, [&](auto n) {
    double sums[n][small_output] = {};
    each_point<n>(rule, simplex, [&](double weight, const double* point) {
      for (int k = 0; k < small_output; ++k)
        for (int v = 0; v < n; ++v) sums[v][k] += weight * point[v] * _output[k];
    });
    for (int k = 0; k <= 2 * _source.dim; ++k)
      for (int v = 0; v < n; ++v) means[k * n + v] = sums[v][k];
  });
}

} // namespace dm

// SPDX-License-Identifier: MIT
/// @file
/// Seeded property tests of the core, through its C interface. Usage: properties [cells [seed]].
///
/// Cells come in batches that share a set expression. Every cell is split into a region and its
/// complement, and each batch then takes one further property, in turn.

#include "core.h"
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <map>
#include <numeric>
#include <random>
#include <string>
#include <vector>

namespace {

using Doubles = std::vector<double>;
using Point = std::array<double, 4>;

std::mt19937_64 engine;
int below(int n) { return int(engine() % n); }
double uniform() { return double(engine() >> 11) * 0x1p-52 - 1; }
template <class T> T one_of(std::initializer_list<T> items) {
  return items.begin()[below(int(items.size()))];
}

/// The worst error of one property, and how often it passed its tolerance.
struct Property {
  double tolerance = 0, worst = 0;
  long checks = 0, failures = 0;
};
std::map<std::string, Property> properties;

Property& property(const char* name, double tolerance) {
  properties[name].tolerance = tolerance;
  return properties[name];
}

bool record(Property& p, double error) {
  ++p.checks;
  p.worst = std::max(p.worst, std::abs(error));
  if (std::abs(error) <= p.tolerance) return true;
  ++p.failures;
  return false;
}

void succeed(int status) {
  if (status == 0) return;
  std::printf("The core refused valid input: %s\n", dm_error());
  std::exit(1);
}

template <class T> std::vector<T> take(dm_array& array) {
  const T* first = static_cast<const T*>(array.data);
  std::vector<T> items(first, first + array.bytes / sizeof(T));
  dm_free(&array);
  return items;
}

double reference_volume(int dim) { return dim == 3 ? 1.0 / 6 : 1.0 / dim; }
int basis_size(int dim) { return (dim + 1) * (dim + 2) / 2; }

/// Grundmann and Moeller's rule of degree 3.
struct Cubic {
  Doubles points, weights;

  explicit Cubic(int d) : points(d + 1, 1.0 / (d + 1)), weights{-(d + 1.) * (d + 1) / (4 * d + 8)} {
    for (int i = 0; i <= d; ++i) {
      weights.push_back((d + 3.0) * (d + 3) / (4 * (d + 1) * (d + 2)));
      for (int j = 0; j <= d; ++j) points.push_back((i == j ? 3.0 : 1.0) / (d + 3));
    }
  }
  dm_rule rule() const { return {int(weights.size()), points.data(), weights.data()}; }
};
const std::array<Cubic, 4> cubic{Cubic(0), Cubic(1), Cubic(2), Cubic(3)};

/// The core's basis of degree 2 at a point. Its first function is 1.
Doubles basis_at(int dim, const Point& x) {
  Doubles values(basis_size(dim));
  succeed(dm_basis(dim, 2, x.data(), 1, values.data()));
  return values;
}

/// Each basis function's derivative along an axis, in the basis: (function, coefficient).
std::vector<Doubles> derivatives(int dim, int axis) {
  const int size = basis_size(dim);
  std::vector<Doubles> result(size, Doubles(size));
  Doubles norms(size);
  for (int q = 0; q < dim + 2; ++q) {
    Point x{};
    std::copy_n(&cubic[dim].points[q * (dim + 1)], dim + 1, x.begin());
    Point ahead = x, behind = x;
    ahead[axis + 1] += 0.5, ahead[0] -= 0.5, behind[axis + 1] -= 0.5, behind[0] += 0.5;
    const Doubles at = basis_at(dim, x), a = basis_at(dim, ahead), b = basis_at(dim, behind);
    for (int m = 0; m < size; ++m) {
      norms[m] += cubic[dim].weights[q] * at[m] * at[m];
      for (int k = 0; k < size; ++k) result[k][m] += cubic[dim].weights[q] * at[m] * (a[k] - b[k]);
    }
  }
  // The derivatives are linear, so they have no part in the functions that bend along some edge.
  for (int m = 0; m < size; ++m) {
    bool linear = true;
    for (int i = 0; i <= dim; ++i) {
      for (int j = 0; j < i; ++j) {
        Point a{}, b{}, middle{};
        a[i] = b[j] = 1, middle[i] = middle[j] = 0.5;
        const double ends = basis_at(dim, a)[m] + basis_at(dim, b)[m];
        linear &= std::abs(ends - 2 * basis_at(dim, middle)[m]) < 1e-9;
      }
    }
    for (int k = 0; k < size; ++k) result[k][m] = linear ? result[k][m] / norms[m] : 0;
  }
  return result;
}
std::array<std::array<std::vector<Doubles>, 3>, 4> slopes;

enum class Family { generic, degenerate, nearly_coincident };
enum class Set { region, complement, boundary };

/// Separate cells with random level sets. The last two nodes are a region and its complement.
struct Batch {
  int dim, count;
  Family family;
  bool convex;
  std::vector<int32_t> cells;
  std::vector<Doubles> values;
  std::vector<uint64_t> lowered;
  std::vector<dm_node> nodes;
  mutable std::vector<const double*> rows;

  int level_sets() const { return int(values.size()); }

  dm_geometry geometry(Set set) const {
    rows.clear();
    for (const Doubles& row : values) rows.push_back(row.data());
    const int n = int(nodes.size());
    return {dim, count, int(values[0].size()), level_sets(), n, cells.data(), rows.data(),
            lowered.empty() ? nullptr : lowered.data(), nodes.data(),
            set == Set::complement ? n - 1 : n - 2, set == Set::boundary ? n - 1 : -1, nullptr};
  }

  /// Record an error, and print the cell for each property's first few failures.
  void check(Property& p, int cell, double error) const {
    if (record(p, error) || p.failures > 3) return;
    for (const auto& [name, other] : properties)
      if (&other == &p) std::printf("FAILED %s: error %g, with nodes", name.c_str(), error);
    for (const auto [op, left, right] : nodes) std::printf(" %c(%d,%d)", "L~&|"[op], left, right);
    for (const Doubles& row : values)
      for (int j = 0; j <= dim; ++j)
        std::printf("%s%.17g", j ? ", " : "\n  ", row[cell * (dim + 1) + j]);
    std::printf("\n");
  }
};

/// Draw one level set on one cell. It may copy an earlier one, exactly or nearly.
void draw(Batch& b, int l, int cell) {
  double* phi = &b.values[l][cell * (b.dim + 1)];
  const int kind = b.family == Family::generic ? 0 : below(l ? 6 : 4);
  const double factor = one_of({1.0, -1.0, 2.0, -0.5, 3.0, -0.7});
  const double gap = b.family == Family::degenerate ? 0 : std::pow(10.0, -4 - below(14));
  const double* earlier = &b.values[l ? below(l) : 0][cell * (b.dim + 1)];
  for (int j = 0; j <= b.dim; ++j) {
    phi[j] = uniform();
    if (kind == 1) phi[j] = below(5) - 2;
    if (kind == 2 && below(2)) phi[j] = one_of({0.0, -0.0});
    if (kind == 3 && below(2)) phi[j] *= one_of({0.0, 1e-300, 1e-300, 1e-150, 1e-16});
    if (kind >= 4) phi[j] = factor * earlier[j] + gap * phi[j];
  }
}

Batch random_batch(int dim, int level_sets, int count, Family family) {
  Batch b{dim, count, family, below(4) == 0, {}, {}, {}, {}, {}};
  b.cells.resize(count * (dim + 1));
  std::iota(b.cells.begin(), b.cells.end(), 0);
  b.values.assign(level_sets, Doubles(b.cells.size()));
  if (family != Family::generic && below(4) == 0) b.lowered.resize(count * (dim + 2));
  std::vector<int> open;
  const auto push = [&](int op, int left, int right) {
    b.nodes.push_back({op, left, right});
    return int(b.nodes.size()) - 1;
  };
  for (int l = 0; l < level_sets; ++l) {
    for (int cell = 0; cell < count; ++cell) {
      draw(b, l, cell);
      const double* phi = &b.values[l][cell * (dim + 1)];
      const auto zeros = std::count(phi, phi + dim + 1, 0.0);
      if (b.lowered.empty() || zeros == 0 || zeros > dim) continue;
      const auto facet = std::find_if(phi, phi + dim, [](double x) { return x != 0; }) - phi;
      b.lowered[cell * (dim + 2) + (zeros == dim ? facet : dim + 1)] |= uint64_t(below(2)) << l;
    }
    open.push_back(push(DM_LEVEL_SET, l, 0));
    if (below(2)) open.back() = push(DM_NOT, open.back(), 0);
  }
  if (!b.convex && level_sets > 1 && below(3) == 0) open.push_back(below(int(b.nodes.size())));
  while (open.size() > 1) {
    const int last = open.back();
    open.pop_back();
    int& other = open[below(int(open.size()))];
    other = push(b.convex || below(2) ? DM_AND : DM_OR, other, last);
  }
  push(DM_NOT, int(b.nodes.size()) - 1, 0);
  return b;
}

/// A set's cells and entries.
struct Cut {
  std::vector<int32_t> whole;
  std::vector<dm_entry> entries;

  explicit Cut(dm_geometry g) {
    dm_array a{}, b{}, blocks{};
    succeed(dm_index(g.cells, g.num_cells, g.dim + 1, &blocks));
    const std::vector<int32_t> index = take<int32_t>(blocks);
    g.index = index.data();
    succeed(dm_classify(&g, &a, &b));
    whole = take<int32_t>(a), entries = take<dm_entry>(b);
  }
  int size() const { return int(entries.size()); }
};

/// The basis's integrals over a set in each cell: (cell, function), and those times the normal.
struct Moments {
  int size;
  Doubles plain;
  std::array<Doubles, 3> flux;

  Moments(const Batch& b, Set set) : size(basis_size(b.dim)), plain(b.count * size) {
    const bool surface = set == Set::boundary;
    const dm_geometry g = b.geometry(set);
    const Cut cut(g);
    const dm_rule rule = cubic[b.dim - surface].rule();
    Doubles moments(cut.size() * size), normals(cut.size() * b.dim);
    succeed(
        dm_moments(&g, cut.entries.data(), cut.size(), 2, &rule, moments.data(), normals.data()));
    if (surface) flux.fill(plain);
    for (const int cell : cut.whole) plain[cell * size] = reference_volume(b.dim);
    for (int e = 0; e < cut.size(); ++e) {
      for (int k = 0, at = cut.entries[e].cell * size; k < size; ++k) {
        plain[at + k] += moments[e * size + k];
        for (int i = 0; i < b.dim && surface; ++i)
          flux[i][at + k] += normals[e * b.dim + i] * moments[e * size + k];
      }
    }
  }
  double measure(int cell) const { return plain[cell * size]; }
};

/// The larger magnitude, or NaN if either is.
double worse(double a, double b) { return std::abs(b) > a || std::isnan(b) ? std::abs(b) : a; }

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
  succeed(dm_simplices(&g, cut.entries.data(), cut.size(), below(2), -1, &array));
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

void gradients(const Batch& b, const Moments& region) {
  const bool surface = below(2);
  const dm_geometry g = b.geometry(surface ? Set::boundary : Set::region);
  const Cut cut(g);
  const int d = b.dim, size = region.size;
  Doubles polynomials(cut.size() * (d + 1) * size), cotangents(cut.size() * d);
  Doubles turning(cut.size() * d * size);
  std::ranges::generate(cotangents, uniform), std::ranges::generate(turning, uniform);
  for (int e = 0; e < cut.size(); ++e) {
    double* f = &polynomials[e * (d + 1) * size];
    std::generate_n(f, size, uniform);
    for (int i = 0; i < d; ++i)
      for (int k = 0; k < size; ++k)
        for (int m = 0; m < size; ++m) f[(1 + i) * size + m] += f[k] * slopes[d][i][k][m];
  }
  // The mask that the Python layer builds: zero to rounding, against the cell's largest value.
  std::vector<uint64_t> negligible(b.cells.size());
  for (int l = 0; l < b.level_sets(); ++l) {
    for (std::size_t v = 0; v < negligible.size(); ++v) {
      const double* phi = &b.values[l][v - v % (d + 1)];
      const double largest = std::accumulate(phi, phi + d + 1, 0.0, worse);
      negligible[v] |= uint64_t(std::abs(b.values[l][v]) <= 0x1p-26 * largest) << l;
    }
  }
  const dm_functional f{2, polynomials.data(), surface ? cotangents.data() : nullptr,
                        negligible.data(), turning.data(), cubic[d - surface].rule(),
                        {cubic[0].rule(), cubic[1].rule(), cubic[2].rule()}};
  std::array<std::vector<Doubles>, 2> results;
  for (const int exact : {0, 1}) {
    results[exact].assign(b.level_sets(), Doubles(b.cells.size()));
    std::vector<double*> rows;
    for (Doubles& row : results[exact]) rows.push_back(row.data());
    succeed(dm_gradient(&g, cut.entries.data(), cut.size(), &f, exact, rows.data()));
  }
  Property& finite = property("gradients are finite", 0);
  Property& agree = property("dual matches exact, generic cells", 1e-10);
  Property& volumes = property("dual matches exact, degenerate volumes", 1e-10);
  Property& euler = property("no derivative along phi, generic cells", 1e-10);
  for (int cell = 0; cell < b.count; ++cell) {
    double largest = 1, gap = 0, along = 0, scaled_gap = 0;
    for (int l = 0; l < b.level_sets(); ++l) {
      const double* phi = &b.values[l][cell * (d + 1)];
      const double unit = std::accumulate(phi, phi + d + 1, 0.0, worse);
      double sum = 0;
      for (int v = cell * (d + 1); v < (cell + 1) * (d + 1); ++v) {
        largest = worse(worse(largest, results[0][l][v]), results[1][l][v]);
        gap = worse(gap, results[0][l][v] - results[1][l][v]);
        scaled_gap = worse(scaled_gap, unit * (results[0][l][v] - results[1][l][v]));
        sum += results[1][l][v] * b.values[l][v];
      }
      along = worse(along, sum);
    }
    b.check(finite, cell, !std::isfinite(largest));
    if (b.family != Family::generic && !surface) b.check(volumes, cell, scaled_gap);
    if (b.family != Family::generic) continue;
    b.check(agree, cell, gap / largest);
    b.check(euler, cell, along / largest);
  }
}

/// Each cell gets a twin with the same facets, so each part must join its own twin and no other.
void components(const Batch& b, const Moments& region) {
  Batch twins = b;
  twins.count *= 2;
  twins.cells.insert(twins.cells.end(), b.cells.begin(), b.cells.end());
  twins.lowered.insert(twins.lowered.end(), b.lowered.begin(), b.lowered.end());
  const dm_geometry g = twins.geometry(Set::region);
  dm_array array{};
  succeed(dm_components(&g, twins.cells.data(), int(b.cells.size()), &array));
  const auto parts = take<dm_part>(array);
  const int half = int(parts.size()) / 2;
  Property& joined = property("parts join across facets", 0);
  Property& convex = property("a convex region has one part", 0);
  Property& sum = property("the parts add up to the region", 1e-14);
  Doubles volumes(b.count);
  std::vector<int> counts(b.count);
  for (int i = 0; i < half; ++i) {
    const dm_part& part = parts[i];
    volumes[part.cell] += part.volume * reference_volume(b.dim), ++counts[part.cell];
    const int twin = part.facets ? i : half + i;
    b.check(joined, part.cell, part.body != i || parts[half + i].body != twin);
  }
  for (int cell = 0; cell < b.count; ++cell) {
    b.check(sum, cell, volumes[cell] - region.measure(cell));
    if (b.convex) b.check(convex, cell, counts[cell] > 1);
  }
}

/// The distance to a simplex, by projecting onto it and onto each of its faces.
long double distance(const double* x, const std::vector<const double*>& corners) {
  using Vec = std::array<long double, 3>;
  const auto from_first = [&](const double* y) {
    const double* o = corners[0];
    return Vec{(long double)y[0] - o[0], (long double)y[1] - o[1], (long double)y[2] - o[2]};
  };
  const auto dot = [](const Vec& u, const Vec& v) {
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2];
  };
  const std::size_t n = corners.size();
  const Vec r = from_first(x), u = from_first(corners[n > 1]), v = from_first(corners[n - 1]);
  if (n == 1) return std::sqrt(dot(r, r));
  const long double uu = dot(u, u), uv = dot(u, v), vv = dot(v, v), det = uu * vv - uv * uv;
  long double s = -1, t = 0, best = INFINITY;
  if (n == 2 && uu > 0) s = dot(r, u) / uu;
  if (n == 3 && det > 0)
    s = (vv * dot(r, u) - uv * dot(r, v)) / det, t = (uu * dot(r, v) - uv * dot(r, u)) / det;
  if (s >= 0 && t >= 0 && s + t <= 1) {
    Vec gap;
    for (int i = 0; i < 3; ++i) gap[i] = r[i] - s * u[i] - t * v[i];
    best = std::sqrt(dot(gap, gap));
  }
  for (std::size_t skip = 0; skip < n; ++skip) {
    auto face = corners;
    face.erase(face.begin() + skip);
    best = std::min(best, distance(x, face));
  }
  return best;
}

void distances() {
  const int corners = 1 + below(3), count = 1 + below(24), num_points = 4;
  const auto coordinate = [lattice = below(2)] { return lattice ? 0.3 * below(3) : uniform(); };
  Doubles simplices(count * corners * 3), points(num_points * 3);
  std::ranges::generate(simplices, coordinate), std::ranges::generate(points, coordinate);
  const double bound = one_of({0.2, double(INFINITY)});
  Doubles found(num_points, bound);
  succeed(dm_distances(simplices.data(), count, corners, points.data(), num_points, found.data()));
  for (int i = 0; i < num_points; ++i) {
    long double best = bound;
    for (int s = 0; s < count; ++s) {
      std::vector<const double*> simplex;
      for (int v = 0; v < corners; ++v) simplex.push_back(&simplices[(s * corners + v) * 3]);
      best = std::min(best, distance(&points[3 * i], simplex));
    }
    record(property("distances match brute force", 1e-13), double(found[i] - best));
  }
}

void bad_arguments() {
  Batch b = random_batch(2, 2, 1, Family::generic);
  b.values = {{-1, 1, 1}, {-2, 1, 3}};
  const dm_geometry good = b.geometry(Set::boundary);
  const dm_rule rule = cubic[1].rule();
  const dm_entry entry{0, 0};
  Doubles numbers(1000);
  double* const x = numbers.data();
  double* const rows[] = {x, x};
  const int32_t facets[] = {0, 1, 2};
  const uint64_t none[3] = {};
  const dm_functional f{2, x, x, none, x, rule, {cubic[0].rule(), rule, cubic[2].rule()}};
  dm_array a{}, c{};
  const auto refused = [&](int status) {
    if (!record(property("bad arguments give a status", 0), status == 0 || !*dm_error()))
      std::printf("FAILED bad argument %ld\n", properties["bad arguments give a status"].checks);
    dm_free(&a), dm_free(&c);
  };
  const auto refused_entries = [&](const dm_geometry* g, const dm_entry* entries, int count) {
    refused(dm_moments(g, entries, count, 2, &rule, x, x));
    refused(dm_simplices(g, entries, count, 0, 0, &a));
    refused(dm_gradient(g, entries, count, &f, 0, rows));
    refused(dm_gradient(g, entries, count, &f, 1, rows));
  };
  const auto refused_everywhere = [&](const dm_geometry* g) {
    refused(dm_classify(g, &a, &c));
    refused(dm_components(g, facets, 3, &a));
    refused_entries(g, &entry, 1);
  };
  const auto with = [&](auto field, auto value) {
    dm_geometry g = good;
    g.*field = value;
    refused_everywhere(&g);
  };
  refused_everywhere(nullptr);
  for (const int dim : {0, 4}) with(&dm_geometry::dim, dim);
  for (const int count : {0, 1, DM_MAX_LEVEL_SETS + 1}) with(&dm_geometry::num_level_sets, count);
  for (const int node : {-2, 99}) with(&dm_geometry::back, node), with(&dm_geometry::front, node);
  with(&dm_geometry::num_cells, -1), with(&dm_geometry::num_vertices, -1);
  with(&dm_geometry::num_nodes, -1), with(&dm_geometry::nodes, nullptr);
  with(&dm_geometry::cells, nullptr), with(&dm_geometry::values, nullptr);
  const double* const missing[] = {x, nullptr};
  with(&dm_geometry::values, missing);
  for (const dm_node node : {dm_node{7, 0, 0}, {DM_NOT, 1, 0}, {DM_AND, 0, 5}, {DM_OR, -1, 0}}) {
    auto nodes = b.nodes;
    nodes[1] = node;
    with(&dm_geometry::nodes, nodes.data());
  }
  for (const dm_entry bad : {dm_entry{-1, 0}, {1, 0}, {0, -1}, {0, 4}, {0, 1000}})
    refused_entries(&good, &bad, 1);
  refused_entries(&good, &entry, -1), refused_entries(&good, nullptr, 1);
  refused(dm_classify(&good, nullptr, &c)), refused(dm_classify(&good, &a, nullptr));
  for (const int degree : {-1, 1000}) refused(dm_moments(&good, &entry, 1, degree, &rule, x, x));
  for (const dm_rule bad : {dm_rule{-1, x, x}, {0, x, x}, {1, nullptr, x}, {1, x, nullptr}})
    refused(dm_moments(&good, &entry, 1, 2, &bad, x, x));
  refused(dm_moments(&good, &entry, 1, 2, nullptr, x, x));
  refused(dm_moments(&good, &entry, 1, 2, &rule, nullptr, x));
  refused(dm_moments(&good, &entry, 1, 2, &rule, x, nullptr));
  for (const int l : {-2, 2}) refused(dm_simplices(&good, &entry, 1, 0, l, &a));
  refused(dm_simplices(&good, &entry, 1, 0, 0, nullptr));
  refused(dm_gradient(&good, &entry, 1, nullptr, 0, rows));
  refused(dm_gradient(&good, &entry, 1, &f, 0, nullptr));
  for (const auto field :
       {&dm_functional::polynomials, &dm_functional::cotangents, &dm_functional::turning}) {
    dm_functional bad = f;
    bad.*field = nullptr;
    refused(dm_gradient(&good, &entry, 1, &bad, 0, rows));
  }
  for (const int count : {-1, 0}) refused(dm_components(&good, facets, count, &a));
  refused(dm_components(&good, nullptr, 3, &a)), refused(dm_components(&good, facets, 3, nullptr));
  refused(dm_basis(0, 1, x, 1, x)), refused(dm_basis(2, -1, x, 1, x));
  refused(dm_basis(2, 1, x, -1, x)), refused(dm_basis(2, 1, nullptr, 1, x));
  refused(dm_basis(2, 1, x, 1, nullptr));
  refused(dm_distances(x, 1, 0, x, 1, x)), refused(dm_distances(x, 1, 4, x, 1, x));
  refused(dm_distances(x, -1, 2, x, 1, x)), refused(dm_distances(x, 1, 2, x, -1, x));
  refused(dm_distances(nullptr, 1, 2, x, 1, x)), refused(dm_distances(x, 1, 2, nullptr, 1, x));
  refused(dm_distances(x, 1, 2, x, 1, nullptr));
  refused(!dm_kernel(-1)), refused(!dm_kernel(DM_MAX_INTEGRALS));
  dm_free(nullptr);
}

} // namespace

int main(int argc, char** argv) {
  const long total = argc > 1 ? std::atol(argv[1]) : 10'000'000;
  if (total <= 0) return std::printf("Usage: properties [cells [seed]]\n"), 2;
  engine.seed(argc > 2 ? std::atol(argv[2]) : 1);
  for (int dim = 1; dim <= 3; ++dim)
    for (int axis = 0; axis < dim; ++axis) slopes[dim][axis] = derivatives(dim, axis);
  bad_arguments();

  const std::array further{divergence, invariance, gradients, components, oracle};
  long done = 0;
  for (int turn = 0; done < total; ++turn) {
    const auto test = further[turn % further.size()];
    const bool many = test != oracle && turn % 41 == 0;
    const int dim = test == divergence ? 2 + below(2) : one_of({1, 2, 2, 2, 3, 3, 3});
    const int level_sets = many ? one_of({6, 9, 12, 33, 64}) : one_of({1, 1, 2, 2, 2, 3, 3, 4});
    const int count = int(std::min(total - done, many ? 64L / level_sets : 256L));
    const Batch batch = random_batch(dim, level_sets, count, Family(below(3)));
    const Moments region(batch, Set::region);
    partition(batch, region);
    test(batch, region);
    if (turn % 4 == 0) distances();
    done += count;
  }

  long failures = 0;
  std::printf("%-46s %9s %9s %9s %8s\n", "property", "checks", "worst", "tolerance", "failures");
  for (const auto& [name, p] : properties) {
    std::printf("%-46s %9ld %9.1e %9.0e %8ld\n", name.c_str(), p.checks, p.worst, p.tolerance,
                p.failures);
    failures += p.failures;
  }
  std::printf("%ld cells, %ld failures\n", done, failures);
  return failures > 0;
}

// SPDX-License-Identifier: MIT
/// @file
/// The polytope cutter of the paper's Section 4.2, for one cell and any scalar type.
///
/// A P1 level set vanishes on a plane within each cell. The cell is clipped by one plane after
/// another, and the convex pieces that belong to the region are split into simplices:
///
///     Algorithm 1, RecursiveCut            descend()
///     Algorithm 2, CutAndSimplexifyCell    cut_cell(), then simplexify()
///     Algorithm 3, CutAndSimplexifyFacet   cut_plane(), then simplexify()
///     Algorithm 4, Dualise                 seed()
///
/// The paper builds the whole binary tree and then selects leaves. Here the set expression is
/// evaluated on the way down. Its verdict on a piece is yes, no, or a level set whose sign it still
/// needs. Only that level set's plane splits the piece, so n level sets need not cost 2^n pieces.
/// Buffers are reused from cell to cell.

#pragma once
#include "cutting/patterns.h"
#include "cutting/planes.h"
#include "cutting/simplex.h"
#include "numbers/vectorised.h"

namespace dm {

/// The label of a face that lies on plane p. Labels 0 to D are the cell's own facets.
template <int D> constexpr int plane_label(int p) { return D + 1 + p; }

/// Find where a linear function vanishes, between points i and j at which it has these values. The
/// first N points are the cell's vertices. Returns whether the point's slopes are within `limits`.
/// @param x Zeros, which the point replaces.
template <class T, std::size_t N>
DM_VECTORISED bool place_crossing(const std::array<T, N>* points, int i, const T& at_i, int j,
                                  const T& at_j, [[maybe_unused]] const double* limits,
                                  std::array<T, N>& x) noexcept {
  // Both weights come from a division, so that the smaller keeps its digits however small.
  const T span = at_j - at_i, wi = at_j / span, wj = -at_i / span;
  if (i < int(N) && j < int(N)) {
    x[i] = wi, x[j] = wj;
  } else {
    for (std::size_t k = 0; k < N; ++k) x[k] = wi * points[i][k] + wj * points[j][k];
  }
  bool slow = true;
  if constexpr (width<T> > 0)
    for (int k = 0; k < width<T>; ++k) slow &= std::abs(wi.slopes[k]) <= limits[k];
  return slow;
}

/// A linear function's value at a point, from those at the cell's vertices.
template <class T, std::size_t N>
DM_VECTORISED void interpolate(const std::array<T, N>& phi, const std::array<T, N>& x,
                               T& value) noexcept {
  value = dot(phi, x);
}

template <class T, int D> class Cutter {
public:
  using Real = Rounded<T>;

  /// If set, pieces are split by every plane that crosses them.
  bool conforming = false;

  /// If set, simplices() may give the rest of the cell instead, with negative measures, where that
  /// takes fewer. Integrals then differ by a constant, so their slopes are the same.
  bool slopes_only = false;

  /// Whether, since load(), a crossing has slid along its edge so fast that slopes lose 12 bits.
  bool unstable = false;

  Cutter(const Planes<D>& planes, Expression& expression)
      : _planes(planes), _expression(expression), _points(D + 1) {
    for (int i = 0; i <= D; ++i)
      for (int j = 0; j <= D; ++j) _points[i][j] = T(double(i == j));
  }

  /// Take the planes' values for a new cell, as constants.
  void load() {
    unstable = false;
    _speed_limits.fill(1);
    for (int p = 0; p < _planes.count; ++p)
      for (int j = 0; j <= D; ++j) _phi[p][j] = T(_planes[p].phi[j]);
  }

  /// Make a plane's values the variables of the dual parts from `first` on.
  void seed(int p, int first, double rate = 1) {
    for (int j = 0; j <= D; ++j) {
      _phi[p][j].slopes[first + j] += rate;
      _speed_limits[first + j] = 0x1p12 / _planes[p].size();
    }
  }

  /// Call `visit(polytope, state)` for each piece of the cell on which `decide(state)` is yes.
  template <class Decide, class Visit> void cut_cell(Decide&& decide, Visit&& visit) {
    _points.resize(D + 1);
    descend(_cell, _planes.state, verdict(decide, _planes.state), _volumes, 0, decide, visit);
  }

  /// Likewise for the section of the cell by plane p, with `decide(behind, ahead)`.
  template <class Decide, class Visit> void cut_plane(int p, Decide&& decide, Visit&& visit) {
    const Plane<D>& plane = _planes[p];
    const auto sides = [&](State s) { return decide(plane.behind(s), plane.ahead(s)); };
    const State state = _planes.state.with(plane.members, 0);
    const Verdict first = verdict(sides, state);
    if (first == no) return;
    _points.resize(D + 1);
    evaluate(_cell, p, _values[0]);
    keep_side(_cell, _values[0], p, true, _volumes[0]);
    new_face(_volumes[0], plane_label<D>(p), _sections[0]);
    descend(_sections[0], state, first, _sections, 1, sides, visit);
  }

  /// Call `visit(polytope, state)` for each piece of a surface's entry.
  template <class Visit> void cut_surface(int entry_plane, Visit&& visit) {
    const auto decide = [&](State behind, State ahead) {
      if (entry_plane % 2) std::swap(behind, ahead);
      const Verdict back = _expression.back(behind);
      return back == no ? no : both(back, _expression.front(ahead));
    };
    cut_plane(entry_plane / 2, decide, visit);
  }

  /// Call `visit(simplex, measure)` for each simplex of an entry, and return its normal.
  template <class Visit> Vector<Real, D> simplices(bool surface, int entry_plane, Visit&& visit) {
    Vector<Real, D> n{};
    if (surface) n = normal(plane_of(entry_plane));
    each_simplex(surface, entry_plane, [&](const auto& points) {
      const auto s = simplex(points);
      visit(s, s.measure(n));
    });
    if (surface && entry_plane % 2)
      for (Real& component : n) component = -component;
    return n;
  }

  /// Call `emit(points)` for each simplex of an entry, with its corners' numbers for point().
  template <class Emit> void each_simplex(bool surface, int entry_plane, Emit&& emit) {
    const auto split = [&](const auto& polytope, State) { simplexify(polytope, emit); };
    if (_planes.count == 1 && !conforming)
      look_up(surface, emit);
    else if (surface)
      cut_surface(entry_plane, split);
    else
      cut_cell([&](State state) { return _expression.back(state); }, split);
  }

  /// A point of the piece that is being visited. Those up to D are the cell's vertices.
  const Point<T, D>& point(int number) const { return _points[number]; }

  template <std::size_t N> Simplex<Real, D, N> simplex(const std::array<int, N>& points) const {
    Simplex<Real, D, N> result;
    for (std::size_t v = 0; v < N; ++v)
      for (int j = 0; j <= D; ++j) result.points[v][j] = rounded(_points[points[v]][j]);
    return result;
  }

  Vector<Real, D> normal(int p) const {
    Point<Real, D> phi;
    for (int j = 0; j <= D; ++j) phi[j] = rounded(_phi[p][j]);
    return unit_normal(phi);
  }

  /// The unit normal of a surface's entry, which may oppose its plane's.
  Vector<Real, D> entry_normal(int entry_plane) const {
    Vector<Real, D> n = normal(plane_of(entry_plane));
    if (entry_plane % 2)
      for (Real& component : n) component = -component;
    return n;
  }

private:
  template <class Item> using PerDepth = std::array<Item, DM_MAX_LEVEL_SETS + 2>;

  int plane_of(int entry_plane) const {
    if (entry_plane < 0 || entry_plane / 2 >= _planes.count)
      throw std::out_of_range("no such plane");
    return entry_plane / 2;
  }

  /// Set a plane's value at a point to zero if it is no more than the rounding of its terms.
  ///
  /// The planes f = g, g = h and f = h share a line. Rounding would have the third cross that line
  /// at random, which changes the simplices, and so a Gauss rule's error, from one call to the
  /// next. The bound leaves room for 256 rounding units, and is below that for merging planes.
  void snap(T& value, int p, const Point<T, D>& x) const {
    double terms = 0;
    for (int j = 0; j <= D; ++j) terms += std::abs(_planes[p].phi[j] * value_of(x[j]));
    if (std::abs(value_of(value)) > 0x1p-44 * terms) return;
    if constexpr (width<T> > 0)
      value.value = 0.0;
    else
      value = 0.0;
  }

  /// Give the simplices of an entry that has only one plane, which needs no recursion.
  template <class Emit> void look_up(bool surface, Emit& emit) {
    constexpr int all = (1 << (D + 1)) - 1;
    int kept = 0;
    for (int j = 0; j <= D; ++j) kept |= (_planes[0].phi[j] < 0) << j;
    if (!surface && _expression.back(_planes[0].behind(_planes.state)) != yes)
      kept ^= all;
    // With most vertices kept, the dropped side has fewer simplices. See `slopes_only`.
    const bool rest = slopes_only && !surface && 2 * std::popcount(unsigned(kept)) > D + 1;
    const Pattern<D>& pattern = _patterns[rest ? kept ^ all : kept];
    _points.resize(D + 1);
    for (const auto [a, b] : pattern.crossings) cross(a, _phi[0][a], b, _phi[0][b]);
    if (surface)
      for (const auto& points : pattern.section) emit(points);
    else
      for (auto points : pattern.volume) {
        if (rest) std::swap(points[0], points[1]);
        emit(points);
      }
  }

  /// Add the point at which a function vanishes, between two points where it has these values.
  int cross(int i, const T& at_i, int j, const T& at_j) {
    Point<T, D>& x = _points.emplace_back(); // Value-initialised, so all zero
    unstable |= !place_crossing(_points.data(), i, at_i, j, at_j, _speed_limits.data(), x);
    return int(_points.size()) - 1;
  }

  /// The verdict of `decide`; but if `conforming`, a piece is not done while a plane may cross it.
  template <class Decide> Verdict verdict(Decide& decide, State state) const {
    const Verdict result = decide(state);
    if (result == yes && conforming)
      for (int p = 0; p < _planes.count; ++p)
        if (!(state.known & _planes[p].members)) return std::countr_zero(_planes[p].members);
    return result;
  }

  /// Algorithm 1. Visit the polytope if the `pending` verdict is yes, and drop it if that is no.
  /// Otherwise split it by the plane of that level set, and descend into both sides. `state` holds
  /// the signs known so far. Each depth has its own buffer, so the recursion allocates little.
  template <int K, class Decide, class Visit>
  void descend(const Polytope<K>& polytope, State state, Verdict pending,
               PerDepth<Polytope<K>>& buffers, int depth, Decide& decide, Visit& visit) {
    if (pending == yes) visit(polytope, state);
    if (pending < 0) return;
    const int p = _planes.of(pending);
    std::vector<T>& values = _values[depth];
    const std::size_t negative = evaluate(polytope, p, values), mark = _points.size();
    for (const bool back : {true, false}) {
      const std::size_t corners = back ? negative : polytope.size() - negative;
      const State side = back ? _planes[p].behind(state) : _planes[p].ahead(state);
      const Verdict next = corners ? verdict(decide, side) : no;
      if (next == no) continue;
      const bool split = corners < polytope.size();
      if (split) keep_side(polytope, values, p, back, buffers[depth]);
      descend(split ? buffers[depth] : polytope, side, next, buffers, depth + 1, decide, visit);
      _points.resize(mark);
    }
  }

  /// Evaluate a plane at each corner, and count the negative values.
  template <int K>
  std::size_t evaluate(const Polytope<K>& polytope, int p, std::vector<T>& values) const {
    values.clear();
    std::size_t negative = 0;
    for (const Corner<K>& c : polytope) {
      if (c.point <= D)
        values.push_back(_phi[p][c.point]);
      else
        interpolate(_phi[p], _points[c.point], values.emplace_back());
      if (_planes.dependent()) snap(values.back(), p, _points[c.point]);
      negative += value_of(values.back()) < 0;
    }
    return negative;
  }

  /// Clip a polytope to the back or the front of plane p, given its `values` at the corners.
  template <int K>
  void keep_side(const Polytope<K>& polytope, const std::vector<T>& values, int p, bool back,
                 Polytope<K>& result) {
    _position.clear();
    int kept = 0;
    for (const T& value : values) _position.push_back((value_of(value) < 0) == back ? kept++ : -1);
    const auto crossing = [&](int a, int b) {
      return cross(polytope[a].point, values[a], polytope[b].point, values[b]);
    };
    clip(polytope, _position, plane_label<D>(p), crossing, result);
  }

  const Planes<D>& _planes;
  Expression& _expression;
  const Polytope<D> _cell = reference_simplex<D>();
  const Pattern<D>* _patterns = patterns<D>().data();
  std::vector<Point<T, D>> _points; ///< The cell's vertices, then the crossings now in use
  /// Each plane's values at the cell's vertices.
  std::vector<Point<T, D>> _phi = std::vector<Point<T, D>>(DM_MAX_LEVEL_SETS);
  std::array<double, width<T>> _speed_limits{}; ///< The slopes beyond which it is `unstable`
  std::vector<int> _position;                   ///< For clip()
  PerDepth<std::vector<T>> _values;
  PerDepth<Polytope<D>> _volumes;
  PerDepth<Polytope<D - 1>> _sections;
};

/// One cell's planes, with a fast cutter for a single plane and a precise one for several.
template <int D, class Single = double, class Several = DoubleDouble> class Cutters {
public:
  Cutters(const Planes<D>& planes, Expression& expression)
      : _planes(planes), _single(planes, expression), _several(planes, expression) {}

  void set_conforming(bool conforming) { _single.conforming = _several.conforming = conforming; }

  /// Call `use(cutter)` with the cutter that suits the loaded cell.
  template <class F> void operator()(F&& use) {
    if (_planes.count <= 1)
      _single.load(), use(_single);
    else
      _several.load(), use(_several);
  }

private:
  const Planes<D>& _planes;
  Cutter<Single, D> _single;
  Cutter<Several, D> _several;
};

} // namespace dm

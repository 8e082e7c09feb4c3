// SPDX-License-Identifier: MIT
/// @file
/// The distinct planes that cut one cell. The rules for degenerate geometry are here.

#pragma once
#include "cutting/expression.h"
#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <limits>
#include <span>
#include <stdexcept>

namespace dm {

/// The zero set of one or more level sets. Its back is where phi < 0, and the rest is its front.
template <int D> struct Plane {
  std::array<double, D + 1> phi;
  int pivot;        ///< The vertex at which |phi| is largest
  Mask members;     ///< The level sets that change sign across it
  Mask back, front; ///< The members that are negative on each side

  double size() const { return std::abs(phi[pivot]); }
  State behind(State state) const { return state.with(members, back); }
  State ahead(State state) const { return state.with(members, front); }
};

/// The planes of the cell that was last loaded. Level sets with one zero set there share a plane.
template <int D> class Planes {
public:
  using Values = std::array<double, D + 1>;

  int count = 0;
  State state; ///< The signs of the level sets that do not cut the cell
  const int32_t* vertices = nullptr; ///< The cell's, as numbers into the level sets' values

  explicit Planes(const dm_geometry& geometry) : _geometry(geometry) {}

  const Plane<D>& operator[](int p) const { return _planes[p]; }

  bool dependent() const { return _geometry.dependent; }

  /// The plane of a level set that cuts the cell.
  int of(int level_set) const { return _plane_of[level_set]; }

  /// The signs of all level sets at one of the cell's vertices.
  State at_vertex(int j) const {
    State signs = state;
    for (const Plane<D>& plane : std::span(_planes.data(), count))
      signs = plane.phi[j] < 0 ? plane.behind(signs) : plane.ahead(signs);
    return signs;
  }

  /// Find a cell's planes, and the signs of the level sets that have none in it.
  void load(int32_t cell) {
    if (cell < 0 || cell >= _geometry.num_cells) throw std::out_of_range("no such cell");
    count = 0;
    state = {};
    vertices = _geometry.cells + std::size_t(cell) * (D + 1);
    const Mask* lowered = _geometry.lowered;
    if (lowered) lowered += std::size_t(cell) * (D + 2);
    for (int l = 0; l < _geometry.num_level_sets; ++l) {
      Values phi;
      int negative = 0, nonzero = 0, pivot = 0;
      for (int j = 0; j <= D; ++j) {
        phi[j] = _geometry.values[l][vertices[j]];
        negative += phi[j] < 0;
        nonzero += phi[j] != 0;
        if (std::abs(phi[j]) > std::abs(phi[pivot])) pivot = j;
      }
      // It vanishes on the facet opposite the pivot.
      if (nonzero == 1) {
        add_on_facet(l, pivot, negative, lowered && lowered[pivot] & bit(l));
        continue;
      }
      // A lowered level set is inside where phi <= 0, which is the front of the plane of -phi.
      Mask back = bit(l), front = 0;
      if (lowered && lowered[D + 1] & bit(l)) [[unlikely]] {
        for (double& value : phi) value = -value;
        negative = nonzero - negative;
        std::swap(back, front);
      }
      if (negative == 0 || negative == D + 1)
        state = state.with(bit(l), negative ? back : front);
      else
        add(l, rescaled(phi, pivot), pivot, back, front);
    }
  }

  /// Load an entry's cell, and start to fetch the scattered data of those soon after it.
  void load(std::span<const dm_entry> entries, std::size_t e) {
    const auto row = [&](std::size_t ahead) {
      const int32_t cell = entries[std::min(e + ahead, entries.size() - 1)].cell;
      return _geometry.cells + std::size_t(std::clamp(cell, 0, _geometry.num_cells - 1)) * (D + 1);
    };
    load(entries[e].cell);
    __builtin_prefetch(row(8));
    for (int l = 0; l < std::min(_geometry.num_level_sets, 4); ++l)
      for (int j = 0; j <= D; ++j) __builtin_prefetch(_geometry.values[l] + row(3)[j]);
  }

  /// The derivative of a plane's values by those of one member. Members move it in equal shares.
  double share(int level_set) const {
    const Plane<D>& plane = _planes[of(level_set)];
    const double value = _geometry.values[level_set][vertices[plane.pivot]];
    return plane.phi[plane.pivot] / value / std::popcount(plane.members);
  }

  /// Whether a plane's level sets are `negligible` on the facet opposite a vertex; -1 is the cell.
  bool flat(int p, int facet, const Mask* negligible) const {
    Mask all = negligible ? _planes[p].members : 0;
    for (int j = 0; j <= D && all; ++j)
      if (j != facet) all &= negligible[vertices[j]];
    return all;
  }

private:
  /// Scale by a power of two, which is exact, if products of the values could leave the range.
  static Values rescaled(Values phi, int pivot) {
    if (const double size = std::abs(phi[pivot]); size > 0x1p-20 && size < 0x1p20) return phi;
    const int exponent = std::ilogb(phi[pivot]);
    for (double& value : phi) {
      const double scaled = std::scalbn(value, -exponent);
      const bool lost = scaled == 0 && value != 0;
      value = lost ? std::copysign(std::numeric_limits<double>::min(), value) : scaled;
    }
    return phi;
  }

  /// Whether b is a multiple of the plane's values, to rounding. The test is made on each facet
  /// against that facet's own values, so a merge cannot open a gap towards a neighbouring cell.
  static bool coincide(const Plane<D>& plane, const Values& b) {
    if (b[plane.pivot] == 0) return false;
    const double ratio = plane.phi[plane.pivot] / b[plane.pivot];
    for (int facet = 0; facet <= D; ++facet) {
      double size = 0, gap = 0;
      for (int j = 0; j <= D; ++j) {
        if (j == facet) continue;
        size = std::max(size, std::abs(plane.phi[j]));
        gap = std::max(gap, std::abs(plane.phi[j] - ratio * b[j]));
      }
      if (!std::isfinite(ratio) || gap > 0x1p-40 * size) return false;
    }
    return true;
  }

  /// Add a level set that vanishes on a facet. It cuts if it counts differently there and within.
  void add_on_facet(int l, int facet, bool inside_cell, bool inside_on_facet) {
    const Mask back = inside_cell ? bit(l) : 0, front = inside_on_facet ? bit(l) : 0;
    Values phi{};
    phi[facet] = -1;
    if (back == front)
      state = state.with(bit(l), back);
    else
      add(l, phi, facet, back, front);
  }

  /// Make level set l a member of the plane that it coincides with, or of a new one.
  void add(int l, const Values& phi, int pivot, Mask back, Mask front) {
    int p = 0;
    while (p < count && !coincide(_planes[p], phi)) ++p;
    if (p == count) _planes[count++] = {phi, pivot, 0, 0, 0};
    Plane<D>& plane = _planes[p];
    if ((plane.phi[plane.pivot] < 0) != (phi[plane.pivot] < 0)) std::swap(back, front);
    plane.members |= bit(l);
    plane.back |= back;
    plane.front |= front;
    _plane_of[l] = p;
  }

  const dm_geometry& _geometry;
  std::array<Plane<D>, DM_MAX_LEVEL_SETS> _planes{};
  std::array<int, DM_MAX_LEVEL_SETS> _plane_of{};
};

} // namespace dm

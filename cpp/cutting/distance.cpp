// SPDX-License-Identifier: MIT
/// @file
/// Exact distances from points to a set of points, segments or triangles, by a tree of boxes.

#include "cutting/simplex.h"
#include "interface/interface.h"
#include <algorithm>

namespace dm {
namespace {

using Vec = Vector<double, 3>;

Vec operator-(const Vec& a, const Vec& b) { return {a[0] - b[0], a[1] - b[1], a[2] - b[2]}; }

Vec cross(const Vec& a, const Vec& b) {
  return {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}

double squared_to_segment(const Vec& x, const Vec& a, const Vec& b) {
  const Vec edge = b - a;
  Vec offset = x - a;
  const double along = dot(offset, edge), span = dot(edge, edge);
  const double t = along <= 0 ? 0 : along >= span ? 1 : along / span;
  for (int i = 0; i < 3; ++i) offset[i] -= t * edge[i];
  return dot(offset, offset);
}

/// A triangle. A segment or a point repeats its last corner.
using Triangle = std::array<Vec, 3>;

double squared_to_triangle(const Vec& x, const Triangle& t) {
  const auto& [a, b, c] = t;
  if (b == c) return squared_to_segment(x, a, b);
  const Vec n = cross(b - a, c - a);
  const double area = dot(n, n);
  // The normal of a needle is mostly rounding error, and its edges are all of it that matters.
  const bool needle = area <= 0x1p-60 * dot(b - a, b - a) * dot(c - a, c - a);
  if (!needle && dot(cross(b - a, x - a), n) > 0 && dot(cross(c - b, x - b), n) > 0 &&
      dot(cross(a - c, x - c), n) > 0) {
    const double height = dot(x - a, n);
    return height * height / area;
  }
  return std::min(
      {squared_to_segment(x, a, b), squared_to_segment(x, b, c), squared_to_segment(x, c, a)});
}

/// A balanced tree over the triangles, in which node i has the children 2i + 1 and 2i + 2.
class Tree {
public:
  explicit Tree(std::vector<Triangle> triangles) : _triangles(std::move(triangles)) {
    build(0, 0, _triangles.size());
  }

  /// The lesser of `bound` and the squared distance. Nearby points are quickest in succession.
  double squared_distance(const Vec& x, double bound) {
    bound = std::min(bound, squared_to_triangle(x, _triangles[_last]));
    if (squared_to_box(x, 0) < bound) search(x, 0, 0, _triangles.size(), bound);
    return bound;
  }

private:
  static constexpr std::size_t leaf_size = 4;

  void build(std::size_t node, std::size_t begin, std::size_t end) {
    Vec low = _triangles[begin][0], high = low;
    for (std::size_t t = begin; t < end; ++t)
      for (const Vec& x : _triangles[t])
        for (int i = 0; i < 3; ++i)
          low[i] = std::min(low[i], x[i]), high[i] = std::max(high[i], x[i]);
    if (_boxes.size() <= node) _boxes.resize(2 * node + 1);
    _boxes[node] = {low, high};
    if (end - begin <= leaf_size) return;
    const Vec extent = high - low;
    const auto axis = std::ranges::max_element(extent) - extent.begin();
    const std::size_t middle = (begin + end) / 2;
    const auto first = _triangles.begin();
    const auto centre = [&](const Triangle& t) { return t[0][axis] + t[1][axis] + t[2][axis]; };
    std::ranges::nth_element(first + begin, first + middle, first + end, {}, centre);
    build(2 * node + 1, begin, middle);
    build(2 * node + 2, middle, end);
  }

  double squared_to_box(const Vec& x, std::size_t node) const {
    const auto& [low, high] = _boxes[node];
    Vec gap;
    for (int i = 0; i < 3; ++i) gap[i] = x[i] - std::min(std::max(x[i], low[i]), high[i]);
    return dot(gap, gap);
  }

  void search(const Vec& x, std::size_t node, std::size_t begin, std::size_t end, double& bound) {
    if (end - begin <= leaf_size) {
      for (std::size_t t = begin; t < end; ++t)
        if (const double d = squared_to_triangle(x, _triangles[t]); d < bound) bound = d, _last = t;
      return;
    }
    const std::size_t ends[] = {begin, (begin + end) / 2, end};
    const double gaps[] = {squared_to_box(x, 2 * node + 1), squared_to_box(x, 2 * node + 2)};
    const int nearer = gaps[1] < gaps[0];
    for (const int c : {nearer, 1 - nearer})
      if (gaps[c] < bound) search(x, 2 * node + 1 + c, ends[c], ends[c + 1], bound);
  }

  std::vector<Triangle> _triangles;
  std::vector<std::array<Vec, 2>> _boxes;
  std::size_t _last = 0;
};

} // namespace
} // namespace dm

int dm_distances(const double* simplices, int32_t num_simplices, int32_t corners,
                 const double* points, int32_t num_points, double* distances) {
  return dm::guarded([&] {
    if (corners < 1 || corners > 3) throw std::invalid_argument("simplices need 1 to 3 corners");
    dm::require(simplices, num_simplices);
    dm::require(points, num_points), dm::require(distances, num_points);
    if (num_simplices == 0) return;
    const auto at = [](const double* x, std::size_t i) {
      return dm::Vec{x[3 * i], x[3 * i + 1], x[3 * i + 2]};
    };
    std::vector<dm::Triangle> triangles(num_simplices);
    for (std::size_t t = 0; t < triangles.size(); ++t)
      for (int v = 0; v < 3; ++v)
        triangles[t][v] = at(simplices, t * corners + std::min(v, corners - 1));
    dm::Tree tree(std::move(triangles));
    for (int32_t i = 0; i < num_points; ++i) {
      const double bound = distances[i] * distances[i];
      if (const double squared = tree.squared_distance(at(points, i), bound); squared < bound)
        distances[i] = std::sqrt(squared);
    }
  });
}

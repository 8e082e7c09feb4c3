// SPDX-License-Identifier: MIT
/// @file
/// Distances to simplices, against brute force.

#include "properties.h"

namespace {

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

} // namespace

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

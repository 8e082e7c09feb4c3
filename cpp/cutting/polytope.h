// SPDX-License-Identifier: MIT
/// @file
/// Convex polytopes as graphs: clipping, taking the new face, and splitting into simplices.
///
/// No corner is ever "on" a clipping plane, so every corner of a K-dimensional polytope keeps
/// exactly K edges. Corners may coincide in space. Nothing here looks at coordinates, so any
/// pattern of signs gives a valid graph.

#pragma once
#include <algorithm>
#include <array>
#include <vector>

namespace dm {

template <int K> struct Corner {
  int point;               ///< Its number in the cutter's list of points
  int sign;                ///< The orientation of its edges, taken in order: 1 or -1
  std::array<int, K> next; ///< The corner at the end of each edge
  std::array<int, K> face; ///< The faces that it lies on; edge s leaves face[s]

  /// The position of a face in `face`, or K.
  int slot(int label) const {
    int s = 0;
    while (s < K && face[s] != label) ++s;
    return s;
  }
};

template <int K> using Polytope = std::vector<Corner<K>>;

/// The simplex of points 0 to K, whose face j is opposite point j.
template <int K> Polytope<K> reference_simplex() {
  Polytope<K> simplex(K + 1);
  for (int i = 0; i <= K; ++i) {
    simplex[i].point = i;
    simplex[i].sign = i % 2 ? -1 : 1;
    for (int s = 0; s < K; ++s) simplex[i].next[s] = simplex[i].face[s] = s + (s >= i);
  }
  return simplex;
}

/// Keep the corners whose `position` in the result is not -1, and close the cut with a new face.
/// `crossing(a, b)` makes the point between a kept corner and a dropped one.
template <int K, class F>
void clip(const Polytope<K>& polytope, const std::vector<int>& position, int label, F&& crossing,
          Polytope<K>& result) {
  result.clear();
  const int size = int(polytope.size());
  for (int a = 0; a < size; ++a)
    if (position[a] >= 0) result.push_back(polytope[a]);
  const int kept = int(result.size());
  for (int a = 0; a < size; ++a) {
    for (int s = 0; s < K && position[a] >= 0; ++s) {
      const int b = polytope[a].next[s];
      result[position[a]].next[s] = position[b] >= 0 ? position[b] : int(result.size());
      if (position[b] >= 0) continue;
      Corner<K> corner = polytope[a];
      corner.point = crossing(a, b);
      corner.sign = -corner.sign;
      corner.next[s] = position[a];
      corner.face[s] = label;
      result.push_back(corner);
    }
  }
  // Join each new corner to the next one, by walking round each polygon that it lies on.
  if constexpr (K >= 2) {
    for (int c = kept; c < int(result.size()); ++c) {
      const int inward = result[c].slot(label);
      for (int s = 0; s < K; ++s) {
        if (s == inward) continue;
        const int polygon = K == 3 ? result[c].face[(3 - s - inward) % K] : -1;
        int at = result[c].next[inward], along = result[c].face[s];
        while (at < kept) {
          const int out = result[at].slot(along);
          along = result[at].face[K == 3 ? 3 - out - result[at].slot(polygon) : 1 - out];
          at = result[at].next[out];
        }
        result[c].next[s] = at;
      }
    }
  }
}

/// The face that the last clip made, oriented by its outward normal.
template <int K> void new_face(const Polytope<K>& polytope, int label, Polytope<K - 1>& face) {
  face.clear();
  const auto is_old = [&](const Corner<K>& corner) { return corner.slot(label) == K; };
  const int first = int(std::ranges::count_if(polytope, is_old));
  for (int c = first; c < int(polytope.size()); ++c) {
    const Corner<K>& corner = polytope[c];
    const int inward = corner.slot(label);
    Corner<K - 1> lower{corner.point, (K - inward) % 2 ? -corner.sign : corner.sign, {}, {}};
    for (int s = 0; s < K - 1; ++s) {
      lower.next[s] = corner.next[s + (s >= inward)] - first;
      lower.face[s] = corner.face[s + (s >= inward)];
    }
    face.push_back(lower);
  }
}

/// Call `visit(points)` for each simplex of a fan from corner 0. From one dimension up, the order
/// of the points is positive, even for a simplex with no volume.
template <int K, class F> void simplexify(const Polytope<K>& polytope, F&& visit) {
  const Corner<K>& apex = polytope[0];
  const auto point = [&](int corner) { return polytope[corner].point; };
  if constexpr (K == 0) {
    visit(std::array{apex.point});
  } else if constexpr (K == 1) {
    visit(apex.sign > 0 ? std::array{point(0), point(1)} : std::array{point(1), point(0)});
  } else {
    for (int a = 1; a < int(polytope.size()); ++a) {
      const Corner<K>& corner = polytope[a];
      if constexpr (K == 2) {
        if (const int b = corner.next[corner.sign < 0]; b != 0)
          visit(std::array{apex.point, point(a), point(b)});
      } else {
        for (int s = 0; s < K; ++s) {
          if (apex.slot(corner.face[s]) < K) continue;
          int first = 1;
          while (polytope[first].slot(corner.face[s]) == K) ++first;
          const int b = corner.next[(s + (corner.sign > 0 ? 1 : 2)) % K];
          if (a != first && b != first)
            visit(std::array{point(first), point(a), point(b), apex.point});
        }
      }
    }
  }
}

} // namespace dm

// SPDX-License-Identifier: MIT
/// @file
/// An order of elimination that keeps a Cholesky factor sparse.

#pragma once
#include <limits>
#include <span>
#include <stdexcept>
#include <vector>

namespace dm {

/// Lists of integers, one after another.
struct Lists {
  std::vector<int> starts{0}, items;

  int size() const { return int(starts.size()) - 1; }
  std::span<const int> operator[](int i) const {
    return {items.data() + starts[i], items.data() + starts[i + 1]};
  }
  /// End the list that the latest items belong to.
  void close() {
    if (items.size() > size_t(std::numeric_limits<int>::max()))
      throw std::length_error("a rank has over 2^31 entries of the matrix; use more ranks");
    starts.push_back(int(items.size()));
  }
};

/// Order the nodes of a symmetric graph with no loops, in groups that are eliminated together.
/// A node's weight is the number of unknowns that it stands for.
Lists minimum_degree(const Lists& graph, const std::vector<int>& weights);

} // namespace dm

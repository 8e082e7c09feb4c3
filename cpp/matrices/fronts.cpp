// SPDX-License-Identifier: MIT
/// @file
/// The symbolic part of the multifrontal method of Duff and Reid.

#include "matrices/fronts.h"
#include "interface/interface.h"
#include <algorithm>
#include <array>
#include <cmath>
#include <memory>

namespace {

using dm::Lists;

/// A front takes in a child if that adds at most this many zeros, which cost less than the calls to
/// BLAS that it saves, or if zeros stay below this share of its entries.
constexpr double few_zeros = 128, share_of_zeros = 0.08;

/// The matrix's graph. A node is a run of rows with the same columns, as a vector's components are.
struct Graph {
  Lists neighbours;
  std::vector<int> first_row, weights;

  explicit Graph(const dm_csr& A) {
    const auto columns = [&](int row) {
      return std::span(A.columns + A.starts[row], A.columns + A.starts[row + 1]);
    };
    std::vector<int> node_of(A.size);
    for (int row = 0; row < A.size; ++row) {
      if (!row || !std::ranges::equal(columns(row), columns(row - 1)))
        first_row.push_back(row), weights.push_back(0);
      node_of[row] = int(weights.size()) - 1, ++weights.back();
    }
    for (int row : first_row) {
      int last = -1;
      for (int column : columns(row))
        if (const int j = node_of[column]; j != last && j != node_of[row])
          neighbours.items.push_back(last = j);
      neighbours.close();
    }
  }

  /// Whether it is symmetric, with no node so crowded that ordering would take quadratic time.
  bool can_be_ordered() const {
    std::vector<int> next = neighbours.starts;
    for (int i = 0; i < neighbours.size(); ++i) {
      if (double(neighbours[i].size()) > 200 + 10 * std::sqrt(neighbours.size())) return false;
      for (int j : neighbours[i])
        if (next[j] == neighbours.starts[j + 1] || neighbours.items[next[j]++] != i) return false;
    }
    return true;
  }
};

/// The elimination tree of groups of nodes, in which small groups have joined their parents.
struct Tree {
  struct Group {
    double pivots = 0, border = 0, zeros = 0; ///< Counts of unknowns, and of entries
    int child = -1, sibling = -1;
    bool joined = false, root = false;
  };
  Lists members, borders;
  std::vector<Group> groups;

  explicit Tree(const Graph& graph)
      : members(dm::minimum_degree(graph.neighbours, graph.weights)), groups(members.size()) {
    std::vector<int> group_of(graph.weights.size()), seen(graph.weights.size(), -1);
    for (int g = 0; g < members.size(); ++g)
      for (int i : members[g]) group_of[i] = g, groups[g].pivots += graph.weights[i];
    for (int g = 0; g < members.size(); ++g) {
      Group& group = groups[g];
      int parent = members.size();
      const auto reach = [&](int j) {
        if (group_of[j] <= g || seen[j] == g) return;
        seen[j] = g, borders.items.push_back(j), group.border += graph.weights[j];
        parent = std::min(parent, group_of[j]);
      };
      for (int i : members[g]) std::ranges::for_each(graph.neighbours[i], reach);
      for (int c = group.child; c >= 0; c = groups[c].sibling)
        for (int k = borders.starts[c]; k < borders.starts[c + 1]; ++k) reach(borders.items[k]);
      borders.close();
      for (int c = group.child; c >= 0; c = groups[c].sibling) offer(group, groups[c]);
      group.root = parent == members.size();
      if (!group.root) group.sibling = groups[parent].child, groups[parent].child = g;
    }
  }

  static void offer(Group& parent, Group& child) {
    const double added = child.pivots * (parent.pivots + parent.border - child.border);
    const double pivots = parent.pivots + child.pivots, zeros = parent.zeros + child.zeros + added;
    const double entries = pivots * (pivots / 2 + parent.border);
    child.joined = added <= few_zeros || zeros <= share_of_zeros * entries;
    if (child.joined) parent.pivots = pivots, parent.zeros = zeros;
  }
};

/// A front while the tree is walked: its groups, with the topmost first, and its children.
struct Visit {
  std::vector<int> groups, waiting, children;

  Visit(const Tree& tree, int top) : groups{top} {
    for (size_t k = 0; k < groups.size(); ++k)
      for (int c = tree.groups[groups[k]].child; c >= 0; c = tree.groups[c].sibling)
        (tree.groups[c].joined ? groups : waiting).push_back(c);
  }
};

/// Number the fronts depth first. Each Schur complement then waits for its parent on a stack: on
/// one of two, by the parity of its depth, so that a parent never overwrites its children.
void lay_out(const Graph& graph, const Tree& tree, dm_fronts& result, dm_cost& cost) {
  std::vector<int> tops, parities;
  std::array<int64_t, 2> height{}, peak{};
  std::vector<Visit> path;
  for (int root = 0; root < tree.members.size(); ++root) {
    if (tree.groups[root].root) path.emplace_back(tree, root);
    while (!path.empty()) {
      Visit& visit = path.back();
      if (!visit.waiting.empty()) {
        const int child = visit.waiting.back();
        visit.waiting.pop_back(), path.emplace_back(tree, child);
        continue;
      }
      const int first = int(result.row_of.size()), parity = int(path.size() % 2);
      for (int g : visit.groups)
        for (int i : tree.members[g])
          for (int k = 0; k < graph.weights[i]; ++k)
            result.row_of.push_back(graph.first_row[i] + k);
      const double k = tree.groups[visit.groups[0]].pivots, b = tree.groups[visit.groups[0]].border;
      result.fronts.push_back({first, int(k), cost.factor, height[parity]});
      cost.factor += int64_t(k * (k + b)), cost.operations += k * (k * k / 3 + k * b + b * b);
      peak[parity] = std::max(peak[parity], height[parity] += int64_t(b * b));
      if (!visit.children.empty()) height[!parity] = result.fronts[visit.children[0]].update;
      for (int child : visit.children) result.children.items.push_back(child);
      result.children.close(), tops.push_back(visit.groups[0]), parities.push_back(parity);
      path.pop_back();
      if (!path.empty()) path.back().children.push_back(int(tops.size()) - 1);
    }
  }
  cost.workspace = peak[0] + peak[1];
  result.place_of.resize(result.row_of.size());
  for (size_t k = 0; k < result.row_of.size(); ++k) result.place_of[result.row_of[k]] = int(k);
  std::vector<std::pair<int, int>> runs;
  for (size_t f = 0; f < tops.size(); ++f) {
    result.fronts[f].update += parities[f] * peak[0];
    runs.clear();
    for (int i : tree.borders[tops[f]])
      runs.emplace_back(result.place_of[graph.first_row[i]], graph.weights[i]);
    std::ranges::sort(runs);
    for (auto [first, count] : runs)
      for (int k = 0; k < count; ++k) result.borders.items.push_back(first + k);
    result.borders.close();
  }
}

} // namespace

int dm_fronts_create(const dm_csr* matrix, dm_fronts** fronts, dm_cost* cost) {
  return dm::guarded([&] {
    dm::require(matrix), dm::require(fronts), dm::require(cost);
    *fronts = nullptr, *cost = {};
    const Graph graph(*matrix);
    if (!graph.can_be_ordered()) return;
    auto made = std::make_unique<dm_fronts>();
    lay_out(graph, Tree(graph), *made, *cost);
    *fronts = made.release();
  });
}

void dm_fronts_free(dm_fronts* fronts) { delete fronts; }

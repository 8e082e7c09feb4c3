// SPDX-License-Identifier: MIT
/// @file
/// The approximate minimum degree ordering of Amestoy, Davis and Duff.
///
/// Eliminating a node joins all its neighbours to each other. That clique is kept as one list,
/// under the node's number, and replaces the cliques that the node was in. A node's degree is
/// bounded by adding up its neighbours and cliques, less what each shares with the newest clique.

#include "matrices/ordering.h"
#include <algorithm>
#include <numeric>
#include <utility>

namespace dm {
namespace {

class Elimination {
public:
  Elimination(const Lists& graph, const std::vector<int>& weights)
      : nodes(graph.size()), pool(graph.items),
        remaining(std::reduce(weights.begin(), weights.end())), of_degree(remaining + 1, -1),
        of_hash(graph.size(), -1), compared(graph.size(), -1) {
    for (int i = 0; i < graph.size(); ++i) {
      Node& node = nodes[i];
      node.start = graph.starts[i], node.length = int(graph[i].size());
      node.weight = weights[i], node.last_twin = i;
      for (int j : graph[i]) node.degree += weights[j];
      enqueue(i);
    }
  }

  Lists run() {
    while (remaining) {
      while (of_degree[least] < 0) ++least;
      const int pivot = of_degree[least];
      dequeue(pivot), eliminate(pivot);
      form_clique(pivot);
      for (int i : clique) prune(i, pivot);
      for (int i : clique) merge_twins(i);
      store_clique(pivot);
      order.close();
    }
    return order;
  }

private:
  struct Node {
    int start = 0, length = 0; ///< Its list in the pool: of a clique, the members
    int cliques = 0;           ///< How many items of the list are cliques. Neighbours follow.
    int weight = 0;            ///< With that of its twins; 0 once eliminated, or merged as a twin
    int size = 0;              ///< Of a clique, its members' weight; 0 once it is absorbed
    int outside = 0;           ///< Of a clique, the weight that is not in the newest one
    int visit = -1;            ///< The last pivot whose clique held it, or overlapped it
    int degree = 0, hash = 0;
    int previous = -1, next = -1; ///< Among those of its degree, or else of its hash
    int twin = -1, last_twin = -1;
  };

  std::span<int> list(const Node& node) { return {pool.data() + node.start, size_t(node.length)}; }

  void enqueue(int i) {
    Node& node = nodes[i];
    node.previous = -1, node.next = of_degree[node.degree];
    if (node.next >= 0) nodes[node.next].previous = i;
    of_degree[node.degree] = i, least = std::min(least, node.degree);
  }

  void dequeue(int i) {
    const Node& node = nodes[i];
    (node.previous < 0 ? of_degree[node.degree] : nodes[node.previous].next) = node.next;
    if (node.next >= 0) nodes[node.next].previous = node.previous;
  }

  void eliminate(int i) {
    remaining -= nodes[i].weight, nodes[i].weight = 0;
    for (; i >= 0; i = nodes[i].twin) order.items.push_back(i);
  }

  /// Gather all that the pivot is joined to, and measure the older cliques against that.
  void form_clique(int pivot) {
    clique.clear();
    const auto take = [&](std::span<const int> members) {
      for (int i : members)
        if (nodes[i].weight && nodes[i].visit != pivot)
          nodes[i].visit = pivot, dequeue(i), clique.push_back(i);
    };
    const Node& node = nodes[pivot];
    for (int c : list(node).first(node.cliques))
      if (nodes[c].size) take(list(nodes[c])), nodes[c].size = 0;
    take(list(node).subspan(node.cliques));
    for (int i : clique)
      for (int c : list(nodes[i]).first(nodes[i].cliques)) {
        Node& older = nodes[c];
        if (older.visit != pivot) older.visit = pivot, older.outside = older.size;
        older.outside -= nodes[i].weight;
      }
  }

  /// Drop from a member's list what the new clique covers. With nothing left, it goes at no cost.
  void prune(int i, int pivot) {
    Node& node = nodes[i];
    const std::span<int> items = list(node);
    int kept = 0;
    long degree = 0, hash = 0;
    for (int c : items.first(node.cliques)) {
      if (nodes[c].outside <= 0) nodes[c].size = 0;
      if (nodes[c].size) items[kept++] = c, degree += nodes[c].outside, hash += c;
    }
    const int cliques = kept;
    for (int j : items.subspan(node.cliques))
      if (nodes[j].weight && nodes[j].visit != pivot)
        items[kept++] = j, degree += nodes[j].weight, hash += j;
    if (!kept) return eliminate(i);
    // There is room, since the list has lost the pivot or one of the pivot's cliques.
    items[kept] = items[std::min(cliques, kept - 1)], items[cliques] = pivot;
    node.cliques = cliques + 1, node.length = kept + 1;
    node.degree = int(std::min<long>(node.degree, degree));
    node.hash = int(hash % long(nodes.size()));
    node.next = of_hash[node.hash], of_hash[node.hash] = i;
  }

  /// Among the members with this one's hash, make one node of any that have the same list.
  void merge_twins(int member) {
    if (!nodes[member].weight) return;
    for (int i = std::exchange(of_hash[nodes[member].hash], -1); i >= 0; i = nodes[i].next) {
      Node& node = nodes[i];
      if (!node.weight || node.next < 0) continue;
      ++comparison;
      for (int item : list(node)) compared[item] = comparison;
      const auto shared = [&](int item) { return compared[item] == comparison; };
      for (int j = node.next; j >= 0; j = nodes[j].next) {
        Node& other = nodes[j];
        if (!other.weight || other.length != node.length) continue;
        if (std::ranges::all_of(list(other), shared)) {
          node.weight += std::exchange(other.weight, 0);
          nodes[node.last_twin].twin = j, node.last_twin = other.last_twin;
        }
      }
    }
  }

  void store_clique(int pivot) {
    std::erase_if(clique, [&](int i) { return !nodes[i].weight; });
    Node& made = nodes[pivot];
    made.start = int(pool.size()), made.length = int(clique.size());
    pool.insert(pool.end(), clique.begin(), clique.end());
    for (int i : clique) made.size += nodes[i].weight;
    for (int i : clique) {
      nodes[i].degree = std::min(nodes[i].degree + made.size, remaining) - nodes[i].weight;
      enqueue(i);
    }
  }

  std::vector<Node> nodes;
  std::vector<int> pool, clique;
  int remaining, least = 0, comparison = 0;
  std::vector<int> of_degree, of_hash, compared;
  Lists order;
};

} // namespace

Lists minimum_degree(const Lists& graph, const std::vector<int>& weights) {
  return Elimination(graph, weights).run();
}

} // namespace dm

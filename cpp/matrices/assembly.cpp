// SPDX-License-Identifier: MIT
/// @file
/// A sparse matrix and its pattern in one go, with the element tensors of the last time reused.
///
/// A cut form's pattern changes whenever the level sets move, but most of its cells and facets do
/// not. The work is done on nodes, so that all components of a vector take one search.

#include "integration/integrand.h"
#include "interface/interface.h"
#include "matrices/ordering.h"
#include "numbers/vectorised.h"
#include <algorithm>
#include <array>
#include <limits>
#include <numeric>
#include <unordered_map>
#include <utility>

/// A tensor is filed with every number that its kernel was given, and is reused only if all of those
/// are the same, bit for bit. So the matrix never depends on what was assembled before.
struct dm_memo {
  struct Shelf {
    std::vector<double> signature; ///< The kernel, its sizes and its constants
    std::unordered_map<int64_t, std::vector<double>> records; ///< By entity: inputs, then tensor
    int64_t bytes = 0;
  };
  std::vector<Shelf> shelves; ///< One for each term
  int64_t room;               ///< The bytes that may still be taken
  dm::Lists pattern;          ///< The nodes that each node is coupled to, in order
};

namespace {

using dm::Lists;

int sides(const dm_term& term) { return term.width == 4 ? 2 : 1; }

bool same(const double* a, const double* b, size_t count) {
  return !std::memcmp(a, b, count * sizeof(double));
}

/// The distinct nodes of one entity, for its test or its trial function.
struct Nodes {
  std::vector<int> distinct, position; ///< The second is among the first, for each of the kernel's

  void find(const dm_term& term, const dm_dofmap& map, int64_t e) {
    const int32_t* entity = term.entities + e * term.width;
    const int32_t* first = map.nodes + int64_t(entity[0]) * map.count;
    distinct.assign(first, first + map.count);
    position.resize(sides(term) * map.count);
    std::iota(position.begin(), position.end(), 0);
    for (int i = 0; i < map.count * (sides(term) - 1); ++i) {
      const int node = map.nodes[int64_t(entity[2]) * map.count + i];
      const auto found = std::ranges::find(distinct, node);
      position[map.count + i] = int(found - distinct.begin());
      if (found == distinct.end()) distinct.push_back(node);
    }
  }
};

Lists find_pattern(std::span<const dm_term> terms, int num_nodes) {
  Lists tests, trials, around, pattern;
  Nodes nodes;
  const auto append = [&](Lists& lists) {
    lists.items.insert(lists.items.end(), nodes.distinct.begin(), nodes.distinct.end());
    lists.close();
  };
  const bool square = std::ranges::all_of(terms, [](auto& t) { return t.test.nodes == t.trial.nodes; });
  for (const dm_term& term : terms)
    for (int e = 0; e < term.num_entities; ++e) {
      nodes.find(term, term.test, e), append(tests);
      if (!square) nodes.find(term, term.trial, e), append(trials);
    }
  around.starts.assign(num_nodes + 1, 0), around.items.resize(tests.items.size());
  for (int i : tests.items) ++around.starts[i];
  std::partial_sum(around.starts.begin(), around.starts.end(), around.starts.begin());
  for (int e = 0; e < tests.size(); ++e)
    for (int i : tests[e]) around.items[--around.starts[i]] = e;

  std::vector<int> seen(num_nodes, -1), row(num_nodes + 1);
  for (int i = 0; i < num_nodes; ++i) {
    int count = 0;
    for (int e : around[i])
      for (int j : (square ? tests : trials)[e]) row[count] = j, count += seen[j] != i, seen[j] = i;
    std::sort(row.begin(), row.begin() + count);
    pattern.items.insert(pattern.items.end(), row.begin(), row.begin() + count);
    pattern.close();
  }
  return pattern;
}

/// The element tensors of one term, each on its entity's distinct nodes.
class Tensors {
public:
  Nodes test, trial;

  Tensors(const dm_term& source, const dm_mesh& cells, dm_memo::Shelf& kept, int64_t& spare)
      : term(source), mesh(cells), shelf(kept), room(spare),
        inputs(3 * sides(term) * mesh.corners + term.num_coefficients + 1) {
    std::vector<double> signature(term.constants, term.constants + term.num_constants);
    signature.insert(signature.end(), {double(term.kernel), double(inputs.size())});
    // Entities that the level sets have left are forgotten once they outnumber the rest.
    if (signature.size() != shelf.signature.size() ||
        !same(signature.data(), shelf.signature.data(), signature.size()) ||
        shelf.records.size() > 2 * size_t(term.num_entities))
      room += shelf.bytes, shelf = {signature, {}, 0};
  }

  /// Find an entity's nodes, and return its tensor, row-major.
  const double* at(int64_t e) {
    test.find(term, term.test, e), trial.find(term, term.trial, e);
    const int32_t* entity = term.entities + e * term.width;
    double* next = inputs.data();
    for (int side = 0; side < sides(term); ++side) {
      const int64_t cell = entity[2 * side];
      for (int i = 0; i < mesh.corners; ++i, next += 3)
        std::copy_n(mesh.x + 3 * int64_t(mesh.cells[cell * mesh.corners + i]), 3, next);
      if (term.width > 1) facets[side] = entity[2 * side + 1];
      if (term.width == 4) turns[side] = mesh.permutations[cell * mesh.facets + facets[side]];
    }
    const double* w = next;
    std::copy_n(term.coefficients + e * term.num_coefficients, term.num_coefficients, next);
    inputs.back() = facets[1] + 256 * (turns[0] + 256 * turns[1]);
    const size_t size = test.distinct.size() * term.test.block * trial.distinct.size() * term.trial.block;

    std::vector<double>* record = term.reusable ? record_of(entity[0], inputs.size() + size) : nullptr;
    if (record && !record->empty() && same(record->data(), inputs.data(), inputs.size()))
      return record->data() + inputs.size();
    compute(w, size);
    if (record) {
      record->reserve(inputs.size() + size), record->assign(inputs.begin(), inputs.end());
      record->insert(record->end(), tensor.begin(), tensor.end());
    }
    return tensor.data();
  }

private:
  std::vector<double>* record_of(int64_t cell, size_t size) {
    const int64_t key = cell * mesh.facets + facets[0], bytes = int64_t(size * sizeof(double));
    if (const auto found = shelf.records.find(key); found != shelf.records.end())
      return &found->second;
    if (room < bytes) return nullptr;
    room -= bytes, shelf.bytes += bytes;
    return &shelf.records[key];
  }

  void compute(const double* w, size_t size) {
    const int p = term.test.block, q = term.trial.block;
    tensor.assign(size, 0.0);
    if (sides(term) == 2) both.assign(test.position.size() * p * trial.position.size() * q, 0.0);
    double* result = sides(term) == 2 ? both.data() : tensor.data();
    reinterpret_cast<dm::Kernel>(term.kernel)(result, w, term.constants, inputs.data(),
                                              facets.data(), turns.data(), nullptr);
    if (sides(term) == 1) return;
    // The two cells of a facet share the nodes on it.
    columns.clear();
    for (int j : trial.position)
      for (int b = 0; b < q; ++b) columns.push_back(j * q + b);
    for (int i : test.position)
      for (int a = 0; a < p; ++a) {
        double* row = tensor.data() + (i * p + a) * trial.distinct.size() * q;
        for (int column : columns) row[column] += *result++;
      }
  }

  const dm_term& term;
  const dm_mesh& mesh;
  dm_memo::Shelf& shelf;
  int64_t& room;
  std::vector<double> inputs, tensor, both; ///< The first: coordinates, coefficients, orientation
  std::vector<int> columns;
  std::array<int, 2> facets{};
  std::array<uint8_t, 2> turns{};
};

/// Add a term's tensors to the matrix. A block size that is not 0 is known when compiling.
template <int Block>
DM_VECTORISED void add(const dm_term& term, Tensors& tensors, const Lists& pattern,
                       const int32_t* first_dof, const int* offsets, const dm_csr& A) {
  const int p = Block ? Block : term.test.block, q = Block ? Block : term.trial.block;
  for (int e = 0; e < term.num_entities; ++e) {
    const double* tensor = tensors.at(e);
    const size_t width = tensors.trial.distinct.size() * q;
    for (int i : tensors.test.distinct) {
      const int32_t* starts = A.starts + first_dof[i];
      const std::span<const int> coupled = pattern[i];
      for (int j : tensors.trial.distinct) {
        // A binary search with no branch to mispredict.
        size_t k = 0;
        for (size_t count = coupled.size(); count > 1; count -= count / 2)
          k += coupled[k + count / 2] <= j ? count / 2 : 0;
        double* block = A.values + offsets[pattern.starts[i] + k];
        for (int a = 0; a < p; ++a)
          for (int b = 0; b < q; ++b) block[starts[a] + b] += tensor[a * width + b];
        tensor += q;
      }
      tensor += (p - 1) * width;
    }
  }
}

} // namespace

int dm_memo_create(int64_t bytes, dm_memo** memo) {
  return dm::guarded([&] { dm::require(memo), *memo = new dm_memo{{}, bytes, {}}; });
}

void dm_memo_free(dm_memo* memo) { delete memo; }

int dm_pattern(const dm_term* terms, int32_t num_terms, const int32_t* first_dof, int32_t num_nodes,
               dm_memo* memo, int32_t* starts) {
  return dm::guarded([&] {
    dm::require(terms, num_terms), dm::require(first_dof), dm::require(memo), dm::require(starts);
    memo->pattern = find_pattern({terms, size_t(num_terms)}, num_nodes);
    int64_t total = starts[0] = 0;
    for (int i = 0; i < num_nodes; ++i) {
      int width = 0;
      for (int j : memo->pattern[i]) width += first_dof[j + 1] - first_dof[j];
      for (int row = first_dof[i]; row < first_dof[i + 1]; ++row) starts[row + 1] = int32_t(total += width);
    }
    if (total > std::numeric_limits<int32_t>::max())
      throw std::length_error("a rank has over 2^31 entries of the matrix; use more ranks");
  });
}

int dm_assemble(const dm_term* terms, int32_t num_terms, const int32_t* first_dof,
                const dm_mesh* mesh, dm_memo* memo, const dm_csr* matrix) {
  return dm::guarded([&] {
    dm::require(terms, num_terms), dm::require(first_dof), dm::require(mesh), dm::require(memo);
    dm::require(matrix);
    const Lists pattern = std::exchange(memo->pattern, {});
    std::vector<int> offsets; // Where in its rows each item of the pattern begins
    offsets.reserve(pattern.items.size());
    for (int i = 0; i < pattern.size(); ++i) {
      int32_t* columns = matrix->columns + matrix->starts[first_dof[i]];
      int width = 0;
      for (int j : pattern[i]) {
        offsets.push_back(width);
        for (int dof = first_dof[j]; dof < first_dof[j + 1]; ++dof) columns[width++] = dof;
      }
      for (int row = first_dof[i] + 1; row < first_dof[i + 1]; ++row)
        std::copy_n(columns, width, matrix->columns + matrix->starts[row]);
    }
    std::fill_n(matrix->values, matrix->starts[matrix->size], 0.0);
    memo->shelves.resize(num_terms);
    for (int t = 0; t < num_terms; ++t) {
      const dm_term& term = terms[t];
      Tensors tensors(term, *mesh, memo->shelves[t], memo->room);
      const int block = term.test.block == term.trial.block ? term.test.block : 0;
      const auto adder = block == 1 ? add<1> : block == 2 ? add<2> : block == 3 ? add<3> : add<0>;
      adder(term, tensors, pattern, first_dof, offsets.data(), *matrix);
    }
  });
}

// SPDX-License-Identifier: MIT
/// @file
/// Each function of the C interface refuses bad arguments with a status.

#include "properties.h"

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
  const dm_functional f{2, x, x, none, x, rule, {cubic[0].rule(), rule, cubic[2].rule()},
                        nullptr};
  dm_array a{}, c{};
  const auto refused = [&](int status) {
    if (!record(property("bad arguments give a status", 0), status == 0 || !*dm_error()))
      std::printf("FAILED bad argument %ld\n", properties["bad arguments give a status"].checks);
    dm_free(&a), dm_free(&c);
  };
  const auto refused_entries = [&](const dm_geometry* g, const dm_entry* entries, int count) {
    refused(dm_moments(g, entries, count, 2, &rule, x, x));
    refused(dm_simplices(g, entries, count, 0, x, &a));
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
  refused(dm_simplices(&good, &entry, 1, 0, x, nullptr));
  refused(dm_gradient(&good, &entry, 1, nullptr, 0, rows));
  refused(dm_gradient(&good, &entry, 1, &f, 0, nullptr));
  for (const auto field :
       {&dm_functional::polynomials, &dm_functional::cotangents, &dm_functional::turning}) {
    dm_functional bad = f;
    bad.*field = nullptr;
    refused(dm_gradient(&good, &entry, 1, &bad, 0, rows));
  }
  const dm_jet jet{DM_COORDINATES, 0, 0, 3, 3, 1, x}, sideless{DM_TEST, 1, 0, 1, 3, 1, x};
  const dm_integrand integrand{1, 2, 2, 1, 1, &jet, 5, 1, 0, 1};
  dm_pieces* pieces = nullptr;
  const auto refused_integrand = [&](auto field, auto value) {
    dm_integrand bad = integrand;
    bad.*field = value;
    refused(dm_pieces_create(&good, &entry, 1, &bad, nullptr, &rule, &pieces));
    const dm_samples samples{&bad, x, x, 0, x, nullptr};
    dm_functional sampled = f;
    sampled.samples = &samples;
    refused(dm_gradient(&good, &entry, 1, &sampled, 0, rows));
  };
  for (const auto field : {&dm_integrand::tdim, &dm_integrand::dim, &dm_integrand::sides,
                           &dm_integrand::rows, &dm_integrand::num_jets})
    refused_integrand(field, -1);
  refused_integrand(&dm_integrand::tdim, 3), refused_integrand(&dm_integrand::kernel, 0);
  refused_integrand(&dm_integrand::jets, nullptr);
  refused_integrand(&dm_integrand::jets, &sideless);
  refused(dm_pieces_create(&good, &entry, 1, nullptr, nullptr, &rule, &pieces));
  refused(dm_pieces_create(&good, &entry, 1, &integrand, nullptr, nullptr, &pieces));
  refused(dm_pieces_create(&good, &entry, 1, &integrand, nullptr, &rule, nullptr));
  succeed(dm_pieces_create(&good, &entry, 1, &integrand, nullptr, &rule, &pieces));
  dm_pieces_free(pieces), dm_pieces_free(nullptr);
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

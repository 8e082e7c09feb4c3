// SPDX-License-Identifier: MIT
/// @file
/// Seeded property tests of the core, through its C interface. Usage: properties [cells [seed]].
///
/// Cells come in batches that share a set expression. Every cell is split into a region and its
/// complement, and each batch then takes one further property, in turn.

#include "properties.h"

int main(int argc, char** argv) {
  const long total = argc > 1 ? std::atol(argv[1]) : 10'000'000;
  if (total <= 0) return std::printf("Usage: properties [cells [seed]]\n"), 2;
  engine.seed(argc > 2 ? std::atol(argv[2]) : 1);
  for (int dim = 1; dim <= 3; ++dim)
    for (int axis = 0; axis < dim; ++axis) slopes[dim][axis] = derivatives(dim, axis);
  bad_arguments();

  const std::array further{divergence, invariance, gradients, components, oracle};
  long done = 0;
  for (int turn = 0; done < total; ++turn) {
    const auto test = further[turn % further.size()];
    const bool many = test != oracle && turn % 41 == 0;
    const int dim = test == divergence ? 2 + below(2) : one_of({1, 2, 2, 2, 3, 3, 3});
    const int level_sets = many ? one_of({6, 9, 12, 33, 64}) : one_of({1, 1, 2, 2, 2, 3, 3, 4});
    const int count = int(std::min(total - done, many ? 64L / level_sets : 256L));
    const Batch batch = random_batch(dim, level_sets, count, Family(below(3)));
    const Moments region(batch, Set::region);
    partition(batch, region);
    test(batch, region);
    if (turn % 4 == 0) distances();
    done += count;
  }

  long failures = 0;
  std::printf("%-46s %9s %9s %9s %8s\n", "property", "checks", "worst", "tolerance", "failures");
  for (const auto& [name, p] : properties) {
    std::printf("%-46s %9ld %9.1e %9.0e %8ld\n", name.c_str(), p.checks, p.worst, p.tolerance,
                p.failures);
    failures += p.failures;
  }
  std::printf("%ld cells, %ld failures\n", done, failures);
  return failures > 0;
}

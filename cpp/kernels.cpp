// SPDX-License-Identifier: MIT
/// @file
/// Kernels for the stock DOLFINx assemblers that pass cut-cell weights on to FFCx kernels.
///
/// DOLFINx gives a kernel one set of coefficients per cell, but a cell can hold any number of
/// surface pieces, each with its own weights and normal. These kernels loop over them.

#include "integrand.h"
#include "pieces.h"
#include <algorithm>
#include <array>
#include <functional>
#include <limits>
#include <utility>

namespace {

constexpr double not_a_number = std::numeric_limits<double>::quiet_NaN();

__attribute__((noinline)) void run(double* A, const double* w, const double* c,
                                   const double* coordinates, const int* entity,
                                   const uint8_t* permutation, int index) noexcept {
  dm_integral& self = reinterpret_cast<dm_integral*>(uintptr_t(c[0]))[index];
  const auto kernel = reinterpret_cast<dm::Kernel>(self.kernel);
  c += self.constants_offset;
  if (self.output) {
    std::copy_n(w, self.num_packed, self.scratch);
    std::copy_n(self.normals, self.num_normal, self.scratch + self.normal_offset);
    kernel(self.output, self.scratch, c, coordinates, entity, permutation, nullptr);
    self.normals += self.num_normal, self.output += self.output_size;
    return;
  }
  if (self.num_entries < 0) return kernel(A, w, c, coordinates, entity, permutation, nullptr);

  const int64_t key = 4 * int64_t(w[self.cell_offset]) + (self.on_facets ? entity[0] : 0);
  int64_t e = std::lower_bound(self.keys, self.keys + self.num_entries, key) - self.keys;
  int64_t last = e;
  while (last < self.num_entries && self.keys[last] == key) ++last;
  // Only coefficients that were packed before the level sets moved can name an unknown cell.
  if (e == last) return void(A[0] = not_a_number);
  if (self.pieces) {
    try {
      self.pieces->add(e, last, A, w, c, coordinates);
    } catch (...) {
      A[0] = not_a_number;
    }
    return;
  }
  std::copy_n(w, self.num_packed, self.scratch);
  for (; e < last; ++e) {
    // A piece of no measure adds nothing, even if the integrand is not finite in its cell.
    const double* weights = self.weights + e * self.num_weights;
    if (std::all_of(weights, weights + self.num_weights, std::logical_not())) continue;
    std::copy_n(weights, self.num_weights, self.scratch + self.weights_offset);
    std::copy_n(self.normals + e * self.num_normal, self.num_normal,
                self.scratch + self.normal_offset);
    kernel(A, self.scratch, c, coordinates, entity, permutation, nullptr);
  }
}

// A kernel is a bare function pointer, so each integral of a form needs a function of its own.
template <int Index>
void numbered(double* A, const double* w, const double* c, const double* coordinates,
              const int* entity, const uint8_t* permutation, void*) noexcept {
  run(A, w, c, coordinates, entity, permutation, Index);
}

constexpr auto kernels = []<int... Index>(std::integer_sequence<int, Index...>) {
  return std::array<dm::Kernel, sizeof...(Index)>{numbered<Index>...};
}(std::make_integer_sequence<int, DM_MAX_INTEGRALS>());

} // namespace

uintptr_t dm_kernel(int32_t index) {
  return index >= 0 && index < DM_MAX_INTEGRALS ? reinterpret_cast<uintptr_t>(kernels[index]) : 0;
}

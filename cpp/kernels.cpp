// SPDX-License-Identifier: MIT
/// @file
/// Kernels for the stock DOLFINx assemblers that pass cut-cell weights on to FFCx kernels.
///
/// DOLFINx gives a kernel one set of coefficients per cell, but a cell can hold any number of
/// surface pieces, each with its own weights and normal. These kernels loop over them.

#include "core.h"
#include <algorithm>
#include <array>
#include <limits>
#include <utility>

namespace {

using Kernel = void (*)(double* A, const double* w, const double* c, const double* coordinates,
                        const int* entity, const uint8_t* permutation, void* custom);

__attribute__((noinline)) void run(double* A, const double* w, const double* c,
                                   const double* coordinates, const int* entity,
                                   const uint8_t* permutation, int index) noexcept {
  dm_integral& self = reinterpret_cast<dm_integral*>(uintptr_t(c[0]))[index];
  const auto kernel = reinterpret_cast<Kernel>(self.kernel);
  if (self.output) {
    std::copy_n(w, self.num_packed, self.scratch);
    std::copy_n(self.normals, self.num_normal, self.scratch + self.normal_offset);
    kernel(self.output, self.scratch, c + 1, coordinates, entity, permutation, nullptr);
    self.normals += self.num_normal, self.output += self.output_size;
    return;
  }
  if (self.num_entries < 0) return kernel(A, w, c + 1, coordinates, entity, permutation, nullptr);

  const int64_t key = 4 * int64_t(w[self.num_packed]) + (self.on_facets ? entity[0] : 0);
  int64_t e = std::lower_bound(self.keys, self.keys + self.num_entries, key) - self.keys;
  // Only coefficients that were packed before the level sets moved can name an unknown cell.
  if (e == self.num_entries || self.keys[e] != key) A[0] = std::numeric_limits<double>::quiet_NaN();
  std::copy_n(w, self.num_packed, self.scratch);
  for (; e < self.num_entries && self.keys[e] == key; ++e) {
    std::copy_n(self.weights + e * self.num_weights, self.num_weights,
                self.scratch + self.weights_offset);
    std::copy_n(self.normals + e * self.num_normal, self.num_normal,
                self.scratch + self.normal_offset);
    kernel(A, self.scratch, c + 1, coordinates, entity, permutation, nullptr);
  }
}

// A kernel is a bare function pointer, so each integral of a form needs a function of its own.
template <int Index>
void numbered(double* A, const double* w, const double* c, const double* coordinates,
              const int* entity, const uint8_t* permutation, void*) noexcept {
  run(A, w, c, coordinates, entity, permutation, Index);
}

constexpr auto kernels = []<int... Index>(std::integer_sequence<int, Index...>) {
  return std::array<Kernel, sizeof...(Index)>{numbered<Index>...};
}(std::make_integer_sequence<int, DM_MAX_INTEGRALS>());

} // namespace

uintptr_t dm_kernel(int32_t index) {
  return index >= 0 && index < DM_MAX_INTEGRALS ? reinterpret_cast<uintptr_t>(kernels[index]) : 0;
}

// SPDX-License-Identifier: MIT
/// @file
/// Kernels for the stock DOLFINx assemblers that pass cut-cell weights on to FFCx kernels.
///
/// DOLFINx gives a kernel one set of coefficients per cell, but a cell can hold any number of
/// surface pieces, each with its own weights and normal. These kernels loop over them.
///
/// A kernel is a bare function pointer, and DOLFINx's assemblers pass it no data of ours. What it
/// needs therefore arrives as ordinary form data, which forms/kernels.py adds to the form:
///
/// - c[0], the first constant, is the address of the form's array of dm_integral, as a double. A
///   double holds every integer below 2^53 exactly, and user-space addresses are below that.
/// - w[cell_offset], the last coefficient, is a DG0 function that holds each cell's number.

#include "integration/integrand.h"
#include "integration/pieces.h"
#include <algorithm>
#include <array>
#include <functional>
#include <limits>
#include <numeric>
#include <utility>

namespace {

constexpr double not_a_number = std::numeric_limits<double>::quiet_NaN();

/// Pick the kernel's own coefficients out of all that DOLFINx has packed for the form.
const double* gather(const dm_integral& self, const double* w) {
  if (!self.sources) std::copy_n(w, self.num_packed, self.scratch);
  for (int i = 0; self.sources && i < self.num_packed; ++i) self.scratch[i] = w[self.sources[i]];
  return self.scratch;
}

/// Add one cell's or facet's share of integral `index` to the element tensor A. The other arguments
/// are those of a UFCx kernel. Inlining would copy this into all DM_MAX_INTEGRALS callers.
__attribute__((noinline)) void run(double* A, const double* w, const double* c,
                                   const double* coordinates, const int* entity,
                                   const uint8_t* permutation, int index) noexcept {
  dm_integral& self = reinterpret_cast<dm_integral*>(uintptr_t(c[0]))[index];
  const auto kernel = reinterpret_cast<dm::Kernel>(self.kernel);
  c += self.constants_offset;
  // Sampling for a shape derivative: each entry's result is kept apart, and A stays zero.
  if (self.output) {
    gather(self, w);
    std::copy_n(self.normals, self.num_normal, self.scratch + self.normal_offset);
    kernel(self.output, self.scratch, c, coordinates, entity, permutation, nullptr);
    self.normals += self.num_normal, self.output += self.output_size;
    return;
  }
  // An uncut cell or facet takes FFCx's kernel as it is.
  if (self.num_entries < 0)
    return kernel(A, self.sources ? gather(self, w) : w, c, coordinates, entity, permutation,
                  nullptr);

  // Find the entries [e, last) of this cut cell or facet. A simplex has at most 4 facets.
  const int64_t key = 4 * int64_t(w[self.cell_offset]) + (self.on_facets ? entity[0] : 0);
  // An assembler takes the cells in order, so only its first needs a search.
  int64_t e = self.next_entry;
  if (e >= self.num_entries || self.keys[e] != key || (e > 0 && self.keys[e - 1] == key))
    e = std::lower_bound(self.keys, self.keys + self.num_entries, key) - self.keys;
  int64_t last = e;
  while (last < self.num_entries && self.keys[last] == key) ++last;
  self.next_entry = int32_t(last);
  // Only coefficients that were packed before the level sets moved can name an unknown cell.
  if (e == last) return void(A[0] = not_a_number);
  // Gauss rules on the pieces. No exception may cross the assembler, so NaN reports a failure.
  if (self.pieces) {
    try {
      self.pieces->add(e, last, A, w, c, coordinates);
    } catch (...) {
      A[0] = not_a_number;
    }
    return;
  }
  // Moment fitting. FFCx's kernel reads the weights and the normal as two more coefficients, after
  // the user's, and adds to A.
  gather(self, w);
  for (; e < last; ++e) {
    // A piece of no measure adds nothing, even if the integrand is not finite in its cell.
    const double* weights = self.weights + e * self.num_weights;
    if (std::all_of(weights, weights + self.num_weights, std::logical_not())) continue;
    std::copy_n(weights, self.num_weights, self.scratch + self.weights_offset);
    if (self.measure_offset >= 0)
      self.scratch[self.measure_offset] = std::reduce(weights, weights + self.num_weights);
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

// SPDX-License-Identifier: MIT
/// @file
/// Evaluating a form's integrand at any point of a cell, through an FFCx kernel of one point.

#pragma once
#include "integration/polynomial.h"
#include <array>
#include <vector>

namespace dm {

using Kernel = void (*)(double* A, const double* w, const double* c, const double* coordinates,
                        const int* entity, const uint8_t* permutation, void* custom);

/// The products of up to `degree` barycentric coordinates, in the order that dm_jet describes.
class Monomials {
public:
  Monomials(int corners, int degree);

  /// Where those of one degree begin; of one degree more than the highest, how many there are.
  int start(int degree) const { return _starts[degree]; }

  /// Work out those of degree 2 and above from the others, which are 1 and the coordinates.
  /// `values` is (monomials, lanes).
  void complete(double* values) const;

  /// Differentiate a polynomial along the edge from one vertex to another.
  void differentiate(int degree, const double* polynomial, int from, int to, double* slope) const;

private:
  struct Product {
    int parent, factor;        ///< It is an earlier one times this coordinate
    std::array<int, 4> powers; ///< Of each coordinate
    std::array<int, 4> raised; ///< Its product with each coordinate, below the highest degree
  };

  std::vector<Product> _products;
  std::vector<int> _starts;
};

/// One dm_integrand on one cell at a time. The jets are evaluated for a whole batch of a rule's
/// points, one in each lane, and the kernel is then called for each point.
class Integrand {
public:
  explicit Integrand(const dm_integrand& source);

  /// Take the data that DOLFINx gives a kernel, and one entry's row of `corners`.
  void load(const double* coefficients, const double* constants, const double* coordinates,
            const int32_t* corners);

  /// Take a surface's unit normal in the reference cell.
  void set_normal(const double* normal);

  /// Add `measure` times the mean of the integrand on a simplex to the cell's tensor. The simplex
  /// is (rule.corners, dim + 1) barycentric coordinates.
  void integrate(const Rule& rule, const double* simplex, double measure, double* A);

  /// Give the mean on a simplex of each of the kernel's results times each of the simplex's own
  /// linear shape functions: (1 + 2 dim, rule.corners). The integrand must be a differentiated one.
  void weighted_means(const Rule& rule, const double* simplex, double* means);

private:
  /// A polynomial that changes within the cell, and its place in the kernel's coefficient.
  struct Varying {
    int monomials, size, coefficients, target;
  };

  /// The values of some jets' basis functions. Jets with one table and side share them.
  struct Shapes {
    const dm_jet* jet;
    int values;
  };

  int size(int degree) const { return _monomials.start(degree + 1) - _monomials.start(degree); }
  int first_monomial(const dm_jet& jet, int degree) const;
  template <int N, class F> void each_batch(const Rule& rule, const double* simplex, F&& use);
  Lanes evaluate(const double* polynomial, int first, int count) const;
  void tabulate();
  void add_vector(int lane, double weight, double* A) const;
  void add_matrix(int lane, double weight, double* A);

  const dm_integrand _source;
  const int _degree;
  const Monomials _monomials;
  std::vector<dm_jet> _data;                     ///< The jets of coefficients and coordinates
  std::array<std::vector<Shapes>, 2> _arguments; ///< Those of the test and the trial function
  std::vector<Shapes> _distinct;
  std::vector<Varying> _varying;
  std::vector<double> _polynomials;     ///< The coefficients of all that are varying
  std::vector<double> _powers, _shapes; ///< (monomials, lanes) and (basis functions, lanes)
  int _num_inputs, _num_outputs;
  std::vector<double> _input, _output; ///< The kernel's coefficient and result, for each lane
  std::vector<double> _row;            ///< One row of D B
  std::array<std::array<int, 4>, 2> _corners{}; ///< Each side's vertex at each corner
  std::array<std::array<int, 4>, 2> _sources{}; ///< The inverse, or -1
  std::array<int, 2> _facets{};
  const double *_constants = nullptr, *_coordinates = nullptr;
};

} // namespace dm

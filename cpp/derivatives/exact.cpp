// SPDX-License-Identifier: MIT
/// @file
/// The shape derivative by shape calculus: Theorems 3.10, 3.15 and 3.18 of the paper, which are its
/// first, second and third.
///
/// Perturb a level set to phi + t w, where w is the hat function of one vertex. Its zero set G then
/// moves against the normal n = grad phi / |grad phi|, at the speed w / |grad phi|. For the
/// integral J of f, the derivative by t at 0 is:
///
/// - Theorem 3.10, over a region that lies in phi < 0. See region().
///
///       dJ = - integral of f w / |grad phi|, over the part of G that bounds the region.
///
/// - Theorem 3.18, over a piece of G. See surface() and rim(). The piece's rim is where it ends on
///   another plane psi = 0, with the piece in psi < 0. That plane is a mesh facet, the outer
///   boundary or another level set. With c = |grad phi x grad psi|,
///
///       dJ = - integral of (n . grad f) w / |grad phi|, over the piece,
///            + integral of f w (n . grad psi) / c, over the rim.
///
/// - Theorem 3.15, over that piece when psi is perturbed instead. See rim().
///
///       dJ = - integral of f w |grad phi| / c, over the rim on psi = 0.
///
///   The paper prints this without the minus sign. Raising psi shortens the piece, so the integral
///   of a positive f must fall.
///
/// If f depends on n, the turning of the normal adds a term that the theorems do not have:
/// (integral of df/dn) . (I - n n^T) grad w / |grad phi|.
///
/// All is done in the reference cell, where f already includes the map to physical space. Each cell
/// adds its own side of a facet, so the jump terms of Theorem 3.18 arise in the sum over cells. In
/// 2D a rim is a point, and its integral is the value there.

#include "derivatives/exact.h"

namespace dm {
namespace {

template <std::size_t N> double length(const std::array<double, N>& v) {
  if constexpr (N == 1) return std::abs(v[0]);
  else if constexpr (N == 2) return std::hypot(v[0], v[1]);
  else return std::hypot(v[0], v[1], v[2]);
}

/// |grad a x grad b|, from minors of the values, so that nearly parallel planes keep their digits.
template <std::size_t N>
double cross_length(const std::array<double, N>& a, const std::array<double, N>& b) {
  const auto minor = [&](int i, int j) {
    return DoubleDouble(a[i]) * b[j] - DoubleDouble(a[j]) * b[i];
  };
  const auto part = [&](int i, int j) { return (minor(0, i) + minor(i, j) + minor(j, 0)).high; };
  if constexpr (N == 3) return std::abs(part(1, 2));
  else return std::hypot(part(1, 2), part(2, 3), part(3, 1));
}

template <std::size_t N>
void add(std::array<double, N>& sum, double factor, const std::array<double, N>& term) {
  for (std::size_t j = 0; j < N; ++j) sum[j] += factor * term[j];
}

/// The measure of one part of a rim: an edge's length in 3D, and 1 for a point in 2D.
template <int D, std::size_t N> double rim_size(const Simplex<double, D, N>& edge) {
  if constexpr (N == 1) return 1;
  Vector<double, D> tangent;
  for (int i = 0; i < D; ++i) tangent[i] = edge.points[N - 1][i + 1] - edge.points[0][i + 1];
  return length(tangent);
}

/// Move a simplex of the plane phi = 0 to the side where phi has this sign, by just more than its
/// rounding errors, since an integrand need not exist on the other.
template <int D, std::size_t N>
Simplex<double, D, N> beside(Simplex<double, D, N> s, const Point<double, D>& phi, double sign) {
  const auto vertex = sign < 0 ? std::ranges::min_element(phi) : std::ranges::max_element(phi);
  constexpr double step = 0x1p-46; // 64 rounding units of a barycentric coordinate
  for (Point<double, D>& x : s.points) {
    for (double& coordinate : x) coordinate *= 1 - step;
    x[vertex - phi.begin()] += step;
  }
  return s;
}

} // namespace

template <int D>
ShapeCalculus<D>::ShapeCalculus(const Planes<D>& planes, Expression& expression, const Basis& basis,
                                const dm_functional& f)
    : _planes(planes), _expression(expression), _basis(basis), _negligible(f.negligible),
      _cutters(planes, expression),
      _rules{Rule(f.higher[0], 1), Rule(f.higher[1], 2), Rule(f.higher[2], 3)},
      _normal_derivative(basis.size()) {}

template <int D> void ShapeCalculus<D>::differentiate(Local<D>& local) {
  _cutters([&](auto& cutter) {
    if (local.surface) return surface(cutter, local);
    for (int p = 0; p < _planes.count; ++p)
      if (local.wanted & bit(p)) region(cutter, local, p);
  });
}

/// The mean of f w on a simplex, for the hat function w of each of the cell's vertices. Each w is
/// linear, so it is the sum of its values at the simplex's vertices times their own hat functions.
template <int D>
template <std::size_t N>
auto ShapeCalculus<D>::against_hats(const Simplex<double, D, N>& simplex, const double* f) const
    -> Values {
  std::array<double, N> means;
  _basis.weighted_means(_rules[N - 1], simplex.values().data(), f, 1, means.data());
  Values result{};
  for (std::size_t v = 0; v < N; ++v) add(result, means[v], simplex.points[v]);
  return result;
}

/// The same for an integrand, its gradient, and its derivatives by the normal.
template <int D>
template <std::size_t N>
auto ShapeCalculus<D>::against_hats(const Simplex<double, D, N>& simplex, Integrand& f) const
    -> std::array<Values, 1 + 2 * D> {
  std::array<double, (1 + 2 * D) * N> means;
  f.weighted_means(_rules[N - 1], simplex.values().data(), means.data());
  std::array<Values, 1 + 2 * D> result{};
  for (int k = 0; k <= 2 * D; ++k)
    for (std::size_t v = 0; v < N; ++v) add(result[k], means[k * N + v], simplex.points[v]);
  return result;
}

/// Theorem 3.10 for plane p: -f w / |grad phi| where the region lies behind the plane (phi < 0) and
/// not ahead of it, and the opposite where it lies only ahead. `sign` runs over these two cases.
template <int D>
template <class C>
void ShapeCalculus<D>::region(C& cutter, Local<D>& local, int p) {
  const Vector<double, D> normal = cutter.normal(p);
  const double speed = 1 / dot(normal, gradient(_planes[p].phi));
  for (const double sign : {-1.0, 1.0}) {
    const auto bounds = [&](State behind, State ahead) {
      if (sign > 0) std::swap(behind, ahead);
      const Verdict inside = _expression.back(behind);
      return inside == no ? no : both(inside, negation(_expression.back(ahead)));
    };
    cutter.cut_plane(p, bounds, [&](const Polytope<D - 1>& piece, State) {
      simplexify(piece, [&](const auto& points) {
        const auto s = cutter.simplex(points);
        const double factor = sign * speed * s.measure(normal);
        if (!local.integrand)
          add(local.slopes[p], factor, against_hats(s, local.polynomial));
        else if (factor != 0)
          add(local.slopes[p], factor,
              against_hats(beside(s, _planes[p].phi, sign), *local.integrand)[0]);
      });
    });
  }
}

/// All terms of one surface entry: the first of Theorem 3.18, the rim's, and the normal's turning.
template <int D> template <class C> void ShapeCalculus<D>::surface(C& cutter, Local<D>& local) {
  const int p = local.plane / 2, size = _basis.size();
  const Vector<double, D> normal = cutter.normal(p);
  const double speed = 1 / dot(normal, gradient(_planes[p].phi));
  std::ranges::fill(_normal_derivative, 0.0);
  Vector<double, D> cotangent{};
  for (int i = 0; i < D && !local.integrand; ++i) {
    cotangent[i] = local.cotangent[i];
    for (int k = 0; k < size; ++k)
      _normal_derivative[k] += normal[i] * local.polynomial[(1 + i) * size + k];
  }
  if (local.integrand) local.integrand->set_normal(cutter.entry_normal(local.plane).data());
  cutter.cut_surface(local.plane, [&](const Polytope<D - 1>& piece, State state) {
    simplexify(piece, [&](const auto& points) {
      const auto s = cutter.simplex(points);
      const double measure = s.measure(normal);
      if (!local.integrand) {
        add(local.slopes[p], -speed * measure, against_hats(s, _normal_derivative.data()));
      } else if (measure != 0) {
        const auto means = against_hats(s, *local.integrand);
        for (int i = 0; i < D; ++i) {
          add(local.slopes[p], -speed * measure * normal[i], means[1 + i]);
          for (const double share : means[1 + D + i]) cotangent[i] += measure * share;
        }
      }
    });
    // The rim: a segment's two ends in 2D, and in 3D the edge that leaves each corner of a polygon.
    for (const Corner<D - 1>& corner : piece) {
      if constexpr (D == 2) {
        rim(cutter.simplex(std::array{corner.point}), corner.face[0], state, local);
      } else if constexpr (D == 3) {
        const int s = corner.sign < 0;
        const std::array ends{corner.point, piece[corner.next[s]].point};
        rim(cutter.simplex(ends), corner.face[1 - s], state, local);
      }
    }
  });
  // The turning of the normal. In the reference cell, grad w is the i-th unit vector for vertex
  // i + 1, and minus their sum for vertex 0. An odd `plane` means that the normal is -n.
  for (int i = 0; i < D; ++i) {
    const double tangential = cotangent[i] - dot(normal, cotangent) * normal[i];
    const double turn = (local.plane % 2 ? -speed : speed) * tangential;
    local.slopes[p][i + 1] += turn;
    local.slopes[p][0] -= turn;
  }
}

/// The terms on an edge where the surface phi = 0 ends at psi = 0, the piece lying in psi < 0.
/// With c = |grad phi x grad psi|, moving phi gives f w (n . grad psi) / c. That is each of the
/// last three terms of Theorem 3.18, since the paper's |d phi / dN| is c / |grad psi|. Moving psi
/// gives -f w |grad phi| / c, which is Theorem 3.15. `label` names the facet or plane of psi.
template <int D>
template <std::size_t N>
void ShapeCalculus<D>::rim(const Simplex<double, D, N>& edge, int label, State state,
                           Local<D>& local) const {
  const int p = local.plane / 2, other = label - plane_label<D>(0);
  const Values& phi = _planes[p].phi;
  Values psi{};
  double side = 1;
  if (other < 0) {
    if (_planes.flat(p, label, _negligible)) return flat_rim(edge, label, local);
    psi[label] = -1; // Minus the barycentric coordinate that vanishes on this facet of the cell
  } else {
    if ((state.inside & _planes[other].members) != _planes[other].back) side = -1;
    add(psi, side, _planes[other].phi);
  }
  const double cross = cross_length(phi, psi), slope = length(gradient(phi));
  // Planes that are parallel to within 256 rounding units have no rim that could be located.
  if (cross <= (other < 0 ? 0 : 0x1p-44 * slope * length(gradient(psi)))) return;
  const double size = rim_size(edge);
  const Values means = local.integrand ? against_hats(edge, *local.integrand)[0]
                                       : against_hats(edge, local.polynomial);
  add(local.slopes[p], size * dot(gradient(phi), gradient(psi)) / slope / cross, means);
  if (other >= 0) add(local.slopes[other], -side * size * slope / cross, means);
}

/// The same on a facet that the surface follows to rounding. With g the gradient of phi within the
/// facet, the term is f w / |g|, and huge. Its part at the facet's own normal cancels with that of
/// the next cell. What remains is the change in f as the normal tilts from there by g / |grad phi|.
template <int D>
template <std::size_t N>
void ShapeCalculus<D>::flat_rim(const Simplex<double, D, N>& edge, int facet,
                                Local<D>& local) const {
  const int p = local.plane / 2;
  Values on_facet = _planes[p].phi, psi{};
  on_facet[facet] = 0, psi[facet] = -1;
  const Vector<double, D> outward = unit_normal(psi), slope = gradient(_planes[p].phi);
  Vector<double, D> g = gradient(on_facet);
  add(g, -dot(g, outward), outward);
  if (length(g) == 0) return;
  const double sign = (dot(slope, outward) < 0) == local.plane % 2 ? 1 : -1;
  const double factor = sign * rim_size(edge) / length(slope);
  for (int i = 0; i < D; ++i)
    add(local.slopes[p], g[i] / length(g) * factor,
        local.integrand ? against_hats(edge, *local.integrand)[1 + D + i]
                        : against_hats(edge, local.turning + i * _basis.size()));
}

template class ShapeCalculus<1>;
template class ShapeCalculus<2>;
template class ShapeCalculus<3>;

} // namespace dm

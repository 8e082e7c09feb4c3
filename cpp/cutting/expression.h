// SPDX-License-Identifier: MIT
/// @file
/// Set expressions, evaluated while the signs of some level sets are still unknown.

#pragma once
#include "interface/core.h"
#include <vector>

namespace dm {

using Mask = uint64_t;

constexpr Mask bit(int i) { return Mask(1) << i; }

/// What is known about the signs of the level sets on a piece.
struct State {
  Mask known = 0;  ///< Bit l is set if level set l has one sign throughout the piece
  Mask inside = 0; ///< Of those, the negative ones

  /// The state once `members` are known too, of which `negative` are inside.
  State with(Mask members, Mask negative) const { return {known | members, inside | negative}; }
};

/// Either `yes`, `no`, or the number of a level set whose sign is needed to tell.
using Verdict = int;
constexpr Verdict yes = -1, no = -2;

/// Not, and, or. If both operands are undecided, the first one's level set is asked for.
constexpr Verdict negation(Verdict a) { return a == yes ? no : a == no ? yes : a; }
constexpr Verdict both(Verdict a, Verdict b) { return b == no || a == yes ? b : a; }
constexpr Verdict either(Verdict a, Verdict b) { return b == yes || a == no ? b : a; }

/// The set expression of a dm_geometry.
class Expression {
public:
  explicit Expression(const dm_geometry& geometry)
      : _geometry(geometry), _verdicts(geometry.num_nodes) {}

  /// Whether a piece lies in the region, or behind the surface.
  Verdict back(State state) { return evaluate(state, _geometry.back); }

  /// Whether a piece lies in front of the surface.
  Verdict front(State state) { return evaluate(state, _geometry.front); }

private:
  Verdict evaluate(State state, int root) {
    Verdict* v = _verdicts.data();
    for (int i = 0; i <= root; ++i) {
      const auto [op, left, right] = _geometry.nodes[i];
      if (op == DM_LEVEL_SET)
        v[i] = !(state.known & bit(left)) ? left : state.inside & bit(left) ? yes : no;
      else if (op == DM_NOT)
        v[i] = negation(v[left]);
      else
        v[i] = op == DM_AND ? both(v[left], v[right]) : either(v[left], v[right]);
    }
    return v[root];
  }

  const dm_geometry& _geometry;
  std::vector<Verdict> _verdicts;
};

} // namespace dm

// SPDX-License-Identifier: MIT
/// @file
/// The errors that each property has shown so far.

#pragma once
#include <algorithm>
#include <cmath>
#include <map>
#include <string>

/// The worst error of one property, and how often it passed its tolerance.
struct Property {
  double tolerance = 0, worst = 0;
  long checks = 0, failures = 0;
};
inline std::map<std::string, Property> properties;

inline Property& property(const char* name, double tolerance) {
  properties[name].tolerance = tolerance;
  return properties[name];
}

inline bool record(Property& p, double error) {
  ++p.checks;
  p.worst = std::max(p.worst, std::abs(error));
  if (std::abs(error) <= p.tolerance) return true;
  ++p.failures;
  return false;
}

/// The larger magnitude, or NaN if either is.
inline double worse(double a, double b) {
  return std::abs(b) > a || std::isnan(b) ? std::abs(b) : a;
}

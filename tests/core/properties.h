// SPDX-License-Identifier: MIT
/// @file
/// The property tests. Each adds its errors to the tally.

#pragma once
#include "moments.h"

void partition(const Batch& b, const Moments& region);
void oracle(const Batch& b, const Moments& region);
void divergence(const Batch& b, const Moments& region);
void invariance(const Batch& b, const Moments& region);
void gradients(const Batch& b, const Moments& region);
void components(const Batch& b, const Moments& region);
void distances();
void bad_arguments();

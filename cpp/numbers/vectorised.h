// SPDX-License-Identifier: MIT
/// @file
/// DM_VECTORISED compiles a function, with all that it calls inlined, both for any processor and
/// for those with AVX2. The loader picks one.

#pragma once
#include <cstdlib>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define DM_VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default"), flatten))
#else
#define DM_VECTORISED __attribute__((flatten))
#endif

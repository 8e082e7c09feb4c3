cmake_minimum_required(VERSION 3.21)
project(dolfinx_multiphase LANGUAGES CXX)

option(DM_WARNINGS_AS_ERRORS "Treat compiler warnings as errors" OFF)
option(DM_SANITIZE "Build the property test, under AddressSanitizer and UBSan" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)

add_compile_options(-Wall -Wextra -Wpedantic -Wshadow -Wno-psabi -fno-math-errno -fopenmp-simd)
# Double-double arithmetic needs every product rounded as written.
add_compile_options(-ffp-contract=off)
set_source_files_properties(integrand.cpp polynomial.cpp
  PROPERTIES COMPILE_OPTIONS -ffp-contract=fast)
if(DM_WARNINGS_AS_ERRORS)
  add_compile_options(-Werror)
endif()
if(DM_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS)
  add_link_options(-fsanitize=address,undefined)
endif()

add_library(dm_core SHARED
  classify.cpp components.cpp core.cpp distance.cpp exact.cpp gradient.cpp integrand.cpp
  kernels.cpp pieces.cpp polynomial.cpp quadrature.cpp snapshot.cpp)
set_target_properties(dm_core PROPERTIES CXX_VISIBILITY_PRESET hidden SUFFIX .so)
install(TARGETS dm_core LIBRARY DESTINATION dolfinx_multiphase/geometry)
install(FILES core.h DESTINATION dolfinx_multiphase/geometry)

if(DM_SANITIZE)
  file(GLOB tests CONFIGURE_DEPENDS ../tests/core/*.cpp)
  add_executable(properties ${tests})
  target_include_directories(properties PRIVATE .)
  target_link_libraries(properties PRIVATE dm_core)
endif()

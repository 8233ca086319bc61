cmake_minimum_required(VERSION 3.21)
project(lvqstore LANGUAGES CXX)

option(LVQ_PYTHON "Build the Python module" ON)
option(LVQ_TESTS "Build the native tests and tools" OFF)
option(LVQ_EMULATE_AVX512 "Also test the AVX-512 kernels through SIMDe" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

# The kernels use vector types and built-ins that MSVC lacks. GCC on Windows misaligns AVX values on
# the stack.
if(MSVC OR (WIN32 AND NOT CMAKE_CXX_COMPILER_ID STREQUAL "Clang"))
  message(FATAL_ERROR "On Windows, lvqstore needs Clang for MinGW with the Universal C Runtime: "
    "llvm-mingw, or Zig through platforms/zig.cmake")
elseif(CMAKE_CXX_COMPILER_ID STREQUAL "AppleClang" AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 17)
  message(FATAL_ERROR "lvqstore needs Xcode 16.3 or later, for std::atomic_ref")
endif()

# -fopenmp-simd honours "omp simd" pragmas; it links no OpenMP runtime.
add_compile_options(-Wall -Wextra -fopenmp-simd -fno-math-errno -fno-trapping-math)

add_library(lvq_core OBJECT
  native/graph/consolidate.cpp
  native/graph/graph.cpp
  native/graph/insert.cpp
  native/graph/prune.cpp
  native/index/background.cpp
  native/index/contents.cpp
  native/index/files.cpp
  native/index/graph_sections.cpp
  native/index/guidance.cpp
  native/index/index.cpp
  native/index/index_append.cpp
  native/index/index_consolidate.cpp
  native/index/index_learn.cpp
  native/index/index_link.cpp
  native/index/input.cpp
  native/index/locks.cpp
  native/index/refine.cpp
  native/index/sample.cpp
  native/index/search.cpp
  native/index/sections.cpp
  native/index/slot_table.cpp
  native/index/snapshot.cpp
  native/port/cpu.cpp
  native/quantize/code_matrix.cpp
  native/quantize/exact_codec.cpp
  native/quantize/float_vectors.cpp
  native/quantize/guide.cpp
  native/quantize/int8_codec.cpp
  native/quantize/lvq_codec.cpp
  native/quantize/lvq_vectors.cpp
  native/quantize/means.cpp
  native/quantize/principal.cpp
  native/simd/dispatch.cpp
  native/simd/scalar.cpp
  native/support/row_array.cpp
  native/support/lazy_checksums.cpp
  native/support/thread_pool.cpp
  native/text/json_field.cpp
  native/words/chunks.cpp
  native/words/letters.cpp
  native/words/max_score.cpp
  native/words/postings.cpp
  native/words/saved_words.cpp
  native/words/word_index.cpp)
if(WIN32)
  target_sources(lvq_core PRIVATE native/port/windows.cpp)
else()
  target_sources(lvq_core PRIVATE native/port/posix.cpp native/port/sqlite_calls.cpp)
endif()
target_include_directories(lvq_core PUBLIC native)
find_package(Threads REQUIRED)
target_link_libraries(lvq_core PUBLIC Threads::Threads)

# Only these files get wider instructions than the architecture's baseline.
function(add_kernels name)
  target_sources(lvq_core PRIVATE native/simd/${name}.cpp)
  set_source_files_properties(native/simd/${name}.cpp PROPERTIES COMPILE_OPTIONS "${ARGN}")
endfunction()

# On a Mac, CMAKE_SYSTEM_PROCESSOR names the machine that builds, and not the one built for.
set(processor "${CMAKE_SYSTEM_PROCESSOR}")
if(APPLE AND CMAKE_OSX_ARCHITECTURES)
  set(processor "${CMAKE_OSX_ARCHITECTURES}")
endif()

if(processor MATCHES ";")
  message(FATAL_ERROR "lvqstore is built for one architecture at a time, not for ${processor}")
elseif(processor MATCHES "x86_64|AMD64|amd64")
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx_vnni -mavx2 -mfma -mavxvnni)
  add_kernels(avx512 -mfma -mavx512f -mavx512bw -mavx512vl -mavx512vnni)
elseif(processor MATCHES "aarch64|arm64")
  add_kernels(neon)
  add_kernels(neon_dot $<$<NOT:$<BOOL:${APPLE}>>:-march=armv8.2-a+dotprod>)  # A Mac's baseline has it.
endif()

if(LVQ_PYTHON)
  set(bindings native/python/module.cpp native/python/objects.cpp native/python/scope.cpp
      native/python/storage.cpp native/python/words.cpp)
  if(LVQ_ZIG_TARGET)
    include(platforms/module.cmake)
  else()
    set(PYBIND11_FINDPYTHON ON)
    find_package(pybind11 CONFIG REQUIRED)
    # NO_EXTRAS: link-time optimisation could move wide instructions into baseline code.
    pybind11_add_module(_native NO_EXTRAS ${bindings})
  endif()
  target_link_libraries(_native PRIVATE lvq_core)
  install(TARGETS _native DESTINATION lvqstore)
endif()

if(LVQ_TESTS)
  enable_testing()
  add_subdirectory(tests/native)
endif()

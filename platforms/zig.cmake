# A toolchain: the Clang and the C++ library of PyPI's `ziglang`, for the system that
# LVQ_ZIG_TARGET names, such as x86_64-linux-gnu.2.28, x86_64-windows-gnu or aarch64-macos.13.3.

list(APPEND CMAKE_TRY_COMPILE_PLATFORM_VARIABLES LVQ_ZIG_TARGET LVQ_ZIG)
if(NOT LVQ_ZIG)
  find_program(Python_EXECUTABLE NAMES python python3 REQUIRED)
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c "import sysconfig; print(sysconfig.get_platform(), end='')"
    OUTPUT_VARIABLE python_platform COMMAND_ERROR_IS_FATAL ANY)
  if(python_platform MATCHES "^win" AND NOT python_platform STREQUAL "win-amd64")
    message(FATAL_ERROR "On Windows, lvqstore needs the 64-bit x86 Python, not ${python_platform}")
  endif()
  execute_process(
    COMMAND "${Python_EXECUTABLE}" -c "import ziglang; print(ziglang.__path__[0], end='')"
    OUTPUT_VARIABLE zig_folder COMMAND_ERROR_IS_FATAL ANY)
  find_program(LVQ_ZIG zig PATHS "${zig_folder}" NO_DEFAULT_PATH REQUIRED)
endif()

string(REGEX MATCH "^[^-]+" CMAKE_SYSTEM_PROCESSOR "${LVQ_ZIG_TARGET}")
if(LVQ_ZIG_TARGET MATCHES "windows")
  set(CMAKE_SYSTEM_NAME Windows)
  set(CMAKE_RC_COMPILER "${LVQ_ZIG}")  # CMake insists on one. Nothing uses it.
elseif(LVQ_ZIG_TARGET MATCHES "macos")
  set(CMAKE_SYSTEM_NAME Darwin)
  set(CMAKE_INSTALL_NAME_TOOL "${LVQ_ZIG}")  # Likewise.
else()
  set(CMAKE_SYSTEM_NAME Linux)
endif()

set(CMAKE_CXX_COMPILER "${LVQ_ZIG}" c++ -target "${LVQ_ZIG_TARGET}")
set(CMAKE_CXX_FLAGS_INIT -g0)
set(CMAKE_LINK_DEPENDS_USE_LINKER OFF)

# Zig takes minutes to build its C++ library for each kind of link, so CMake's probes only compile.
set(CMAKE_CXX_COMPILER_ID_FLAGS_ALWAYS -c)
set(CMAKE_TRY_COMPILE_TARGET_TYPE STATIC_LIBRARY)
set(CMAKE_AR "${LVQ_ZIG}")
set(CMAKE_CXX_CREATE_STATIC_LIBRARY "<CMAKE_AR> ar qcs <TARGET> <OBJECTS>")

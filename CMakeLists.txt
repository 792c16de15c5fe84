cmake_minimum_required(VERSION 3.20)
project(jaxmsm LANGUAGES CXX)

option(JAXMSM_STRICT "Treat warnings as errors" OFF)
option(JAXMSM_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

if(MSVC)
  message(FATAL_ERROR "The kernels use GCC's vector extensions. On Windows, build them with MinGW-w64.")
endif()

find_package(Python REQUIRED COMPONENTS Interpreter)
find_package(Threads REQUIRED)

function(ask_python answer code)
  execute_process(COMMAND "${Python_EXECUTABLE}" -c "${code}"
    OUTPUT_VARIABLE output OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  set(${answer} "${output}" PARENT_SCOPE)
endfunction()

ask_python(jaxlib "from importlib.util import find_spec; print(find_spec('jaxlib').submodule_search_locations[0])")
ask_python(jaxlib_version "from importlib.metadata import version; print(version('jaxlib'))")
file(TO_CMAKE_PATH "${jaxlib}" jaxlib)

# The package works this hash out again, and refuses kernels that were built from other sources.
set(native "${CMAKE_SOURCE_DIR}/jaxmsm/backends/native")
ask_python(sources "import runpy; print(runpy.run_path(r'${native}/sources.py')['sources_hash']())")
file(GLOB source_files "${native}/kernels/*")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${source_files})

# One library per instruction set. Linked together, a shared inline function could end up needing the widest.
function(add_kernels name)
  add_library(${name} MODULE "${native}/kernels/binding.cpp")
  set_target_properties(${name} PROPERTIES
    PREFIX "" CXX_STANDARD 17 CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
  target_include_directories(${name} SYSTEM PRIVATE "${jaxlib}/include")
  target_compile_definitions(${name} PRIVATE JAXMSM_SOURCES="${sources}" JAXMSM_JAXLIB="${jaxlib_version}")
  # No vector crosses the library's boundary, so how one is passed is no concern.
  target_compile_options(${name} PRIVATE -ffp-contract=fast -fno-math-errno -Wall -Wextra -Wno-psabi ${ARGN})
  target_link_libraries(${name} PRIVATE Threads::Threads)
  if(MINGW)
    # Users have no MinGW runtime.
    target_link_options(${name} PRIVATE -static)
  endif()
  if(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # GCC cannot align the stack for wide vectors on Windows (its bug 54412).
    target_compile_options(${name} PRIVATE -Wa,-muse-unaligned-vector-move)
  endif()
  if(JAXMSM_STRICT)
    target_compile_options(${name} PRIVATE -Werror)
  endif()
  if(JAXMSM_SANITIZE)
    target_compile_options(${name} PRIVATE -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_link_options(${name} PRIVATE -fsanitize=address,undefined)
  endif()
  install(TARGETS ${name} DESTINATION jaxmsm_kernels)
endfunction()

add_kernels(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND CMAKE_SIZEOF_VOID_P EQUAL 8 AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  add_kernels(avx2 -mavx2 -mfma -mpopcnt)
  add_kernels(avx512 -mavx512f -mavx512dq -mavx512vl -mfma -mpopcnt)
endif()

if(SKBUILD_STATE STREQUAL "editable")
  file(WRITE "${CMAKE_BINARY_DIR}/jaxmsm.pth" "${CMAKE_SOURCE_DIR}\n")
  install(FILES "${CMAKE_BINARY_DIR}/jaxmsm.pth" DESTINATION .)
endif()

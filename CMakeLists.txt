cmake_minimum_required(VERSION 3.20)
project(jaxmsm LANGUAGES CXX)

option(JAXMSM_STRICT "Treat warnings as errors" OFF)
option(JAXMSM_SANITIZE "Build with AddressSanitizer and UBSan" OFF)

find_package(Python REQUIRED COMPONENTS Interpreter)
find_package(Threads REQUIRED)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "from importlib.util import find_spec; print(find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

# One library per instruction set. Linked together, a shared inline function could end up needing the widest.
function(add_kernels name)
  add_library(${name} MODULE jaxmsm/backends/native/kernels/binding.cpp)
  set_target_properties(${name} PROPERTIES
    PREFIX "" SUFFIX ".so" CXX_STANDARD 17 CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON)
  target_include_directories(${name} SYSTEM PRIVATE "${jaxlib}/include")
  # No vector crosses the library's boundary, so how one is passed is no concern.
  target_compile_options(${name} PRIVATE -ffp-contract=fast -fno-math-errno -Wall -Wextra -Wno-psabi ${ARGN})
  target_link_libraries(${name} PRIVATE Threads::Threads)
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

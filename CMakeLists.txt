cmake_minimum_required(VERSION 3.20)
project(jaxmsm LANGUAGES CXX)

option(JAXMSM_STRICT "Look for warnings, and treat them as errors" OFF)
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

set(backends "${CMAKE_SOURCE_DIR}/jaxmsm/backends")
set(kernels "${backends}/native/kernels")
set(building "__import__('runpy').run_path(r'${backends}/native/building.py')")

# The package works this hash out again, and refuses kernels that were built from other sources.
ask_python(sources "print(${building}['sources_hash']())")
file(GLOB source_files "${backends}/*/kernels/*")
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${source_files})

# The arguments after the target are its own compiler options.
function(configure_target name)
  set_target_properties(${name} PROPERTIES
    CXX_STANDARD 17 CXX_VISIBILITY_PRESET hidden VISIBILITY_INLINES_HIDDEN ON POSITION_INDEPENDENT_CODE ON)
  target_include_directories(${name} SYSTEM PRIVATE "${jaxlib}/include")
  target_compile_definitions(${name} PRIVATE JAXMSM_SOURCES="${sources}" JAXMSM_JAXLIB="${jaxlib_version}")
  # No vector crosses the library's boundary, so how one is passed is no concern.
  target_compile_options(${name} PRIVATE -ffp-contract=fast -fno-math-errno -Wno-psabi ${ARGN})
  target_link_libraries(${name} PRIVATE Threads::Threads)
  if(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # GCC cannot align the stack for wide vectors on Windows (its bug 54412).
    target_compile_options(${name} PRIVATE -Wa,-muse-unaligned-vector-move)
  endif()
  if(JAXMSM_STRICT)
    target_compile_options(${name} PRIVATE -Wall -Wextra -Werror)
  endif()
  if(JAXMSM_SANITIZE)
    target_compile_options(${name} PRIVATE -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all)
  endif()
endfunction()

function(add_module name source)
  add_library(${name} MODULE "${source}")
  configure_target(${name} ${ARGN})
  set_target_properties(${name} PROPERTIES PREFIX "")
  if(MINGW)
    # Users have no MinGW runtime.
    target_link_options(${name} PRIVATE -static)
  endif()
  if(JAXMSM_SANITIZE)
    target_link_options(${name} PRIVATE -fsanitize=address,undefined)
  endif()
  install(TARGETS ${name} DESTINATION jaxmsm_kernels)
endfunction()

# One library per instruction set. Linked together, a shared inline function could end up needing the widest.
set(options_avx2 -mavx2 -mfma -mpopcnt)
set(options_avx512 -mavx512f -mavx512dq -mavx512vl -mfma -mpopcnt)
set(instruction_sets portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND CMAKE_SIZEOF_VOID_P EQUAL 8 AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  list(APPEND instruction_sets avx2 avx512)
endif()

# A wheel that is to be kept gets them all. An install needs only the widest that this processor runs.
ask_python(is_for_here "print(${building}['is_for_this_machine']())")
if(is_for_here AND SKBUILD AND NOT CMAKE_CROSSCOMPILING)
  file(WRITE "${CMAKE_BINARY_DIR}/level.cpp"
    "#include \"${kernels}/processor.cpp\"\nint main() { return jaxmsm_processor_level(); }\n")
  try_run(level is_compiled "${CMAKE_BINARY_DIR}" "${CMAKE_BINARY_DIR}/level.cpp"
    COMPILE_DEFINITIONS -DJAXMSM_SOURCES=0 -DJAXMSM_JAXLIB=0)
  list(LENGTH instruction_sets count)
  if(is_compiled AND level LESS count)
    list(GET instruction_sets ${level} instruction_sets)
  endif()
endif()
message(STATUS "Building the kernels for: ${instruction_sets}")

foreach(name IN LISTS instruction_sets)
  add_module(${name} "${kernels}/binding.cpp" ${options_${name}})
  foreach(family Sector Nested Multinomial Binomial)
    add_library(${name}_${family} OBJECT "${kernels}/families.cpp")
    configure_target(${name}_${family} ${options_${name}} -DJAXMSM_FAMILY=k${family})
    target_sources(${name} PRIVATE $<TARGET_OBJECTS:${name}_${family}>)
  endforeach()
endforeach()

add_module(processor "${kernels}/processor.cpp")

# JAX runs on NVIDIA's GPUs only under Linux. The launcher does no arithmetic, so a quick build serves.
if(CMAKE_SYSTEM_NAME STREQUAL "Linux")
  add_module(launcher "${backends}/cuda/kernels/launcher.cpp" -O0)
  target_link_libraries(launcher PRIVATE ${CMAKE_DL_LIBS})
endif()

if(SKBUILD_STATE STREQUAL "editable")
  file(WRITE "${CMAKE_BINARY_DIR}/jaxmsm.pth" "${CMAKE_SOURCE_DIR}\n")
  install(FILES "${CMAKE_BINARY_DIR}/jaxmsm.pth" DESTINATION .)
endif()

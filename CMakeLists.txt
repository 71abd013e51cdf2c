cmake_minimum_required(VERSION 3.24)
project(pyncontrol LANGUAGES CXX)

# Both come from the environment variable of the same name when pip builds: see pyproject.toml.
set(PYNCONTROL_CUDA "auto" CACHE STRING "Build the CUDA kernels: auto, on or off")
set(PYNCONTROL_CUDA_ARCHITECTURES "" CACHE STRING "For example 80;90. The lowest is also kept as PTX")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
if(MSVC)
  message(FATAL_ERROR "pyncontrol's kernels need GCC or Clang. On Windows, install it under WSL.")
endif()

string(TOLOWER "${PYNCONTROL_CUDA}" cuda_wanted)
if(cuda_wanted MATCHES "^(off|0|no|false)$")
  set(with_cuda OFF)
elseif(cuda_wanted MATCHES "^(auto|on|1|yes|true)?$")
  include(CheckLanguage)
  check_language(CUDA)
  set(nvcc "${CMAKE_CUDA_COMPILER}")
  if(NOT nvcc)
    find_program(found_nvcc NAMES "$ENV{CUDACXX}" nvcc NO_CACHE)
    set(nvcc "${found_nvcc}")
  endif()
  set(trouble "no nvcc was found. Put it on PATH or name it in CUDACXX")
  if(nvcc)
    execute_process(COMMAND "${nvcc}" --version OUTPUT_VARIABLE about ERROR_QUIET)
    string(REGEX MATCH "release ([0-9]+\\.[0-9]+)" about "${about}")
    set(trouble "")
    if(about AND CMAKE_MATCH_1 VERSION_LESS 11.2)
      set(trouble "${nvcc} is release ${CMAKE_MATCH_1}, and the kernels need 11.2 or later")
    elseif(NOT CMAKE_CUDA_COMPILER)
      string(CONCAT trouble "${nvcc} cannot compile a test program. It may reject "
        "${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}: name another host compiler in CUDAHOSTCXX")
    endif()
  endif()
  set(with_cuda OFF)
  if(NOT trouble)
    set(with_cuda ON)
  elseif(NOT cuda_wanted MATCHES "^(auto)?$")
    message(FATAL_ERROR "PYNCONTROL_CUDA=${PYNCONTROL_CUDA}, but ${trouble}. "
      "Or set PYNCONTROL_CUDA=off to build for the CPU only.")
  elseif(nvcc)
    message(WARNING "Building for the CPU only, as ${trouble}")
  else()
    message(STATUS "Building for the CPU only, as there is no nvcc")
  endif()
else()
  message(FATAL_ERROR "PYNCONTROL_CUDA is '${PYNCONTROL_CUDA}'; it must be auto, on or off.")
endif()

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)
include_directories(csrc)

# NO_EXTRAS: link-time optimisation would mix the instruction sets.
pybind11_add_module(_pyncontrol NO_EXTRAS
  csrc/module.cpp csrc/cpu/dispatch.cpp csrc/cpu/gram_plan.cpp csrc/cpu/threads.cpp)
target_link_libraries(_pyncontrol PRIVATE Threads::Threads ${CMAKE_DL_LIBS})
target_compile_definitions(_pyncontrol PRIVATE
  PNC_COMPILER="${CMAKE_CXX_COMPILER_ID} ${CMAKE_CXX_COMPILER_VERSION}")

set_source_files_properties(csrc/module.cpp PROPERTIES COMPILE_OPTIONS -O1)  # glue, slow to build

# The portable level links first, so that an inline function emitted twice keeps its plain copy.
# No jump tables: virtual machines often switch off the prediction of indirect branches.
function(add_simd_level name)
  add_library(${name} OBJECT csrc/cpu/kernels.cpp)
  target_compile_definitions(${name} PRIVATE PNC_ISA=${name})
  target_compile_options(${name} PRIVATE
    $<$<CONFIG:Release>:-O2> -Wall -Wextra -ffp-contract=fast -fno-math-errno -fno-jump-tables ${ARGN})
  target_link_libraries(_pyncontrol PRIVATE ${name})
endfunction()
add_simd_level(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_simd_level(avx2 -mavx2 -mfma)
  add_simd_level(avx512 -mavx512f -mavx512dq -mavx2 -mfma)
  target_compile_definitions(_pyncontrol PRIVATE PNC_X86)
endif()

if(with_cuda)
  set(CMAKE_CUDA_ARCHITECTURES 75)  # for CMake's own test of the compiler
  enable_language(CUDA)
  string(REGEX REPLACE "[ ,]+" ";" architectures "${PYNCONTROL_CUDA_ARCHITECTURES}")
  string(REPLACE "." "" architectures "${architectures}")
  if(NOT architectures)  # those of the GPUs that are present, as far as nvcc knows them
    execute_process(COMMAND nvidia-smi --query-gpu=compute_cap --format=csv,noheader
      OUTPUT_VARIABLE present RESULT_VARIABLE failed ERROR_QUIET TIMEOUT 60)
    execute_process(COMMAND "${CMAKE_CUDA_COMPILER}" --list-gpu-code OUTPUT_VARIABLE known ERROR_QUIET)
    string(REGEX MATCHALL "[0-9]+\\.[0-9]" present "${present}")
    string(REPLACE "." "" present "${present}")
    list(REMOVE_DUPLICATES present)
    foreach(architecture IN LISTS present)
      if(failed OR architecture LESS 75 OR NOT known MATCHES "sm_${architecture}[^0-9]")
        set(architectures "")
        break()
      endif()
      list(APPEND architectures ${architecture})
    endforeach()
  endif()
  if(NOT architectures)
    set(architectures 75 80)  # sm_80 code also runs on sm_86 and sm_89
    if(CMAKE_CUDA_COMPILER_VERSION VERSION_GREATER_EQUAL 11.8)
      list(APPEND architectures 90)
    endif()
    if(CMAKE_CUDA_COMPILER_VERSION VERSION_GREATER_EQUAL 12.8)
      list(APPEND architectures 100 120)
    endif()
  endif()
  foreach(architecture IN LISTS architectures)
    if(NOT architecture MATCHES "^[0-9]+$" OR architecture LESS 75)
      message(FATAL_ERROR "PYNCONTROL_CUDA_ARCHITECTURES has '${architecture}'; "
        "give numbers from 75 up, such as 80;90.")
    endif()
  endforeach()
  list(SORT architectures COMPARE NATURAL)
  list(GET architectures 0 oldest)
  list(TRANSFORM architectures PREPEND "sm_")
  list(APPEND architectures compute_${oldest})
  list(JOIN architectures "," codes)
  message(STATUS "Building the CUDA kernels for ${codes}")

  # The kernels need nothing newer than sm_75, so one PTX serves every architecture and is made
  # once. The static runtime loads the driver only when it is first used.
  target_sources(_pyncontrol PRIVATE csrc/cuda/launch.cu)
  set_target_properties(_pyncontrol PROPERTIES
    CUDA_ARCHITECTURES OFF CUDA_STANDARD 17 CUDA_RUNTIME_LIBRARY Static)
  set(generate "--generate-code=arch=compute_${oldest},code=[${codes}]")
  set_source_files_properties(csrc/cuda/launch.cu PROPERTIES
    COMPILE_OPTIONS "${generate};--threads=2")
  set_source_files_properties(csrc/module.cpp PROPERTIES
    COMPILE_DEFINITIONS PNC_CUDA_ARCHITECTURES="${codes}")
endif()

# Beside the package, not in it, so that a checkout which shadows the package still finds it.
install(TARGETS _pyncontrol LIBRARY DESTINATION .)

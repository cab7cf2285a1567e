cmake_minimum_required(VERSION 3.20.6...3.28 FATAL_ERROR)

project(NeedleNav)

set(EXTENSION_CONTRIBUTORS "The NeedleNav contributors")
set(EXTENSION_DESCRIPTION "Ultrasound-guided needle navigation with honest uncertainty: phantomless probe calibration, EM distortion mapping and tracking of a bending needle. Research software; not a medical device.")
set(EXTENSION_DEPENDS "NA")
set(EXTENSION_LICENSE_FILE "${CMAKE_CURRENT_SOURCE_DIR}/LICENSE.txt")
set(EXTENSION_README_FILE "${CMAKE_CURRENT_SOURCE_DIR}/README.md")

# The catalog shows these from the web, so whoever publishes the extension says where it is.
set(NeedleNav_HOMEPAGE "" CACHE STRING "The project's web page")
set(NeedleNav_FILES_URL "" CACHE STRING "The address under which this folder's files are served")
set(EXTENSION_HOMEPAGE "${NeedleNav_HOMEPAGE}")
if(NeedleNav_FILES_URL)
  set(EXTENSION_ICONURL "${NeedleNav_FILES_URL}/Resources/NeedleNav.png")
  set(EXTENSION_SCREENSHOTURLS "${NeedleNav_FILES_URL}/Resources/Screenshots/calibration-wave.png")
endif()

find_package(Slicer REQUIRED)
include(${Slicer_USE_FILE})

# Ships every script and resource below the current folder, so that none can be left out.
macro(needlenav_ship name)
  file(GLOB_RECURSE scripts CONFIGURE_DEPENDS RELATIVE "${CMAKE_CURRENT_SOURCE_DIR}" *.py)
  file(GLOB_RECURSE resources CONFIGURE_DEPENDS RELATIVE "${CMAKE_CURRENT_SOURCE_DIR}" *)
  list(FILTER resources EXCLUDE REGEX "\\.py$|__pycache__|CMakeLists\\.txt$|(^|/)\\.")
  slicerMacroBuildScriptedModule(NAME ${name} SCRIPTS ${scripts} RESOURCES ${resources} ${ARGN})
endmacro()

macro(needlenav_module name)
  needlenav_ship(${name} WITH_GENERIC_TESTS)
  if(BUILD_TESTING)
    slicer_add_python_unittest(SCRIPT ${name}.py)
  endif()
endmacro()

add_subdirectory(needlenav)
add_subdirectory(UltrasoundCalibration)
add_subdirectory(EMDistortionSLAM)
add_subdirectory(NeedleTracking)

include(${Slicer_EXTENSION_GENERATE_CONFIG})
include(${Slicer_EXTENSION_CPACK})

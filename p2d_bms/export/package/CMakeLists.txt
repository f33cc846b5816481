cmake_minimum_required(VERSION 3.13)
project(p2d C)

add_library(p2d p2d.c)
target_compile_features(p2d PUBLIC c_std_99)
target_include_directories(p2d PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
if(NOT MSVC)
  target_link_libraries(p2d PUBLIC m)
endif()

if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR AND NOT CMAKE_CROSSCOMPILING)
  add_executable(replay replay.c)
  target_link_libraries(replay PRIVATE p2d)
endif()

// What every library exports. One source file of each includes this.
#pragma once

#if defined(_WIN32)
#define EXPORT extern "C" __declspec(dllexport)
#else
#define EXPORT extern "C" __attribute__((visibility("default")))
#endif

// What the library was built from: a hash of its sources, and the jaxlib whose headers it used.
EXPORT const char* jaxmsm_sources() { return JAXMSM_SOURCES; }
EXPORT const char* jaxmsm_jaxlib() { return JAXMSM_JAXLIB; }

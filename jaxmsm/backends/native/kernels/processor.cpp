// Says which kernels this processor can run. It is built for the oldest processor, and loaded before any of them.

#include "export.h"

// Returns 0 for the portable kernels alone, 1 for AVX2, and 2 for AVX-512 too.
EXPORT int jaxmsm_processor_level() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")
             ? 2
             : 1;
#else
  return 0;
#endif
}

// What the handlers of the CPU's kernels and of the CUDA launcher share.
#pragma once

#include <new>
#include <stdexcept>

#include "xla/ffi/api/ffi.h"

namespace jaxmsm {

// Runs `work`, and turns any exception into an error, since none may cross into XLA.
template <class Work>
xla::ffi::Error guarded(const char* out_of_memory, Work work) {
  try {
    work();
    return xla::ffi::Error::Success();
  } catch (const std::invalid_argument& error) {
    return xla::ffi::Error::InvalidArgument(error.what());
  } catch (const std::bad_alloc&) {
    return xla::ffi::Error(xla::ffi::ErrorCode::kResourceExhausted, out_of_memory);
  } catch (const std::exception& error) {
    return xla::ffi::Error::Internal(error.what());
  }
}

}  // namespace jaxmsm

// The sizes that the kernels and their launcher must agree on.
#pragma once

namespace jaxmsm {

// A block is one warp.
constexpr int kLanes = 32;

// The numbers in one of the exact filter's distributions. Below k = 5, the spare lanes hold copies.
constexpr int stored_states(int k) { return k < 5 ? kLanes : 1 << k; }

// The steps between the exact filter's checkpoints. A segment's distributions must fit in shared memory.
constexpr int segment_steps(int k, int real_bytes) { return (real_bytes << k) <= 2048 ? 8 : 4; }

}  // namespace jaxmsm

// Runs a kernel's own SOURCE on a CPU, behind the few functions of the CUDA driver that the launcher calls.
//
// The lanes of a warp are fibres. Each runs until it meets a shuffle or a barrier, and then hands over to the next.

#include <ucontext.h>

#include <algorithm>
#include <cmath>
#include <cstring>
#include <mutex>
#include <utility>

#include "layout.h"

#define __device__
#define __global__
#define __forceinline__ inline
#define __shared__ static
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))
using std::exp, std::fma, std::fmax, std::log, std::max, std::min;

static struct {
  unsigned x;
} threadIdx, blockIdx;

// The spare lines keep the tops of the stacks from sharing a set of the cache.
constexpr std::size_t kStackBytes = (1 << 18) + 17 * 64;

#if defined(__x86_64__)
// swapcontext makes a system call for every switch, and makes a kernel ninety times slower than this.
using Fibre = void**;  // its stack pointer
extern "C" __attribute__((visibility("hidden"))) void switch_fibre(Fibre* from, Fibre* to);
asm(R"(
.pushsection .text
switch_fibre:
  push %rbx; push %rbp; push %r12; push %r13; push %r14; push %r15
  mov %rsp, (%rdi)
  mov (%rsi), %rsp
  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbp; pop %rbx
  ret
.popsection
)");

// The first switch to it pops six registers and returns to `entry`, with the stack aligned as after a call.
static void make_fibre(Fibre* fibre, char* stack, void (*entry)()) {
  *fibre = reinterpret_cast<void**>(stack + kStackBytes) - 8;
  (*fibre)[6] = reinterpret_cast<void*>(entry);
}
#else
using Fibre = ucontext_t;
static void switch_fibre(Fibre* from, Fibre* to) { swapcontext(from, to); }

static void make_fibre(Fibre* fibre, char* stack, void (*entry)()) {
  getcontext(fibre);
  fibre->uc_stack.ss_sp = stack;
  fibre->uc_stack.ss_size = kStackBytes;
  makecontext(fibre, entry, 0);
}
#endif

namespace emulator {
namespace {

using jaxmsm::kLanes;

enum Result { kSuccess = 0, kInvalidValue = 1, kNotFound = 500, kLaunchFailed = 719 };

Fibre lanes[kLanes], host;
// The barriers that each lane has met in this block. On a GPU, lanes that disagree would hang.
unsigned long barriers[kLanes];
void (*run_kernel)(void**);
void** arguments;

// Every other block takes its lanes backwards, so that a missing barrier shows whichever lane writes first.
unsigned first_lane() { return blockIdx.x % 2 ? kLanes - 1 : 0; }

inline void hand_over(bool has_finished) {
  const unsigned lane = threadIdx.x;
  threadIdx.x = (lane + (blockIdx.x % 2 ? kLanes - 1 : 1)) % kLanes;
  switch_fibre(&lanes[lane], has_finished && threadIdx.x == first_lane() ? &host : &lanes[threadIdx.x]);
}

void lane_main() {
  while (true) {
    run_kernel(arguments);
    hand_over(true);
  }
}

template <class... Parameters, std::size_t... kIndices>
void unpack(void (*kernel)(Parameters...), void** pointers, std::index_sequence<kIndices...>) {
  kernel(*static_cast<Parameters*>(pointers[kIndices])...);
}

template <class... Parameters>
void call(void (*kernel)(Parameters...), void** pointers) {
  unpack(kernel, pointers, std::index_sequence_for<Parameters...>());
}

}  // namespace
}  // namespace emulator

static inline void __syncwarp() {
  emulator::barriers[threadIdx.x]++;
  emulator::hand_over(false);
}

template <class T>
T __shfl_xor_sync(unsigned, T value, int mask) {
  // No lane gets two barriers ahead of another, so two rows in turn need only one barrier.
  static T offered[2][jaxmsm::kLanes];
  T* const row = offered[emulator::barriers[threadIdx.x] % 2];
  row[threadIdx.x] = value;
  __syncwarp();
  return row[threadIdx.x ^ mask];
}

#include SOURCE

#define TEXT_OF(name) #name
#define NAME_OF(macro) TEXT_OF(macro)

extern "C" {

int cuInit(unsigned) { return emulator::kSuccess; }

int cuLibraryLoadData(void** library, const void*, void*, void*, unsigned, void*, void*, unsigned) {
  *library = nullptr;
  return emulator::kSuccess;
}

int cuLibraryGetKernel(void (**kernel)(void**), void*, const char* name) {
  if (!std::strcmp(name, NAME_OF(FORWARD)))
    *kernel = [](void** pointers) { emulator::call(FORWARD, pointers); };
  else if (!std::strcmp(name, NAME_OF(GRADIENT)))
    *kernel = [](void** pointers) { emulator::call(GRADIENT, pointers); };
  else
    return emulator::kNotFound;
  return emulator::kSuccess;
}

int cuLaunchKernel(void (*kernel)(void**), unsigned blocks, unsigned blocks_y, unsigned blocks_z, unsigned threads,
                   unsigned threads_y, unsigned threads_z, unsigned, void*, void** pointers, void**) {
  using namespace emulator;
  if (!blocks || threads != kLanes || blocks_y * blocks_z * threads_y * threads_z != 1) return kInvalidValue;

  // The lanes, and the kernel's shared memory, serve one launch at a time.
  static std::mutex mutex;
  const std::lock_guard lock(mutex);
  static char* stacks = nullptr;
  if (!stacks) {
    stacks = new char[kLanes * kStackBytes];
    for (int lane = 0; lane < kLanes; lane++) make_fibre(&lanes[lane], stacks + lane * kStackBytes, lane_main);
  }

  run_kernel = kernel;
  arguments = pointers;
  for (blockIdx.x = 0; blockIdx.x < blocks; blockIdx.x++) {
    std::fill_n(barriers, kLanes, 0);
    threadIdx.x = first_lane();
    switch_fibre(&host, &lanes[threadIdx.x]);
    if (std::count(barriers, barriers + kLanes, barriers[0]) != kLanes) return kLaunchFailed;
  }
  return kSuccess;
}

}  // extern "C"

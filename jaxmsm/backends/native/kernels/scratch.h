// Working memory. Fresh pages cost more than a short series does, so each thread keeps some between calls.
#pragma once

#include <memory>
#include <vector>

#include "vector.h"

namespace jaxmsm {

// Hands out uninitialised arrays, which last as long as it does. Those on one thread must nest.
class Scratch {
 public:
  Scratch() = default;
  Scratch(const Scratch&) = delete;
  ~Scratch() { kept().used = mark_; }

  template <class T>
  T* array(Index count) {
    const Index lines = (count * Index{sizeof(T)} + 63) / 64;
    Kept& pool = kept();
    if (pool.used + lines > kKeptLines) return reinterpret_cast<T*>(own_.emplace_back(new Line[lines]).get());
    return reinterpret_cast<T*>(pool.lines.get() + std::exchange(pool.used, pool.used + lines));
  }

  template <class T>
  T* zeros(Index count) {
    T* result = array<T>(count);
    std::memset(result, 0, count * sizeof(T));
    return result;
  }

 private:
  struct alignas(64) Line {
    unsigned char bytes[64];
  };
  struct Kept {
    std::unique_ptr<Line[]> lines{new Line[kKeptLines]};
    Index used = 0;
  };
#if defined(__SANITIZE_ADDRESS__)
  // An array of its own has a guard on each side.
  static constexpr Index kKeptLines = 0;
#else
  static constexpr Index kKeptLines = (16 << 20) / 64;
#endif

  static Kept& kept() {
    thread_local Kept pool;
    return pool;
  }

  const Index mark_ = kept().used;
  std::vector<std::unique_ptr<Line[]>> own_;
};

}  // namespace jaxmsm

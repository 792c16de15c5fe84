// Working memory. Fresh pages cost more than a short series does, so some are kept between calls.
#pragma once

#include <memory>
#include <mutex>
#include <vector>

#include "vector.h"

namespace jaxmsm {

// Hands out uninitialised arrays, which last as long as it does. Those on one thread must nest.
class Scratch {
 public:
  Scratch() = default;
  Scratch(const Scratch&) = delete;
  ~Scratch() {
    pool_.used = mark_;
    if (is_outermost_) give_back();
  }

  template <class T>
  T* array(Index count) {
    const Index lines = (count * Index{sizeof(T)} + 63) / 64;
    if (pool_.used + lines > kKeptLines) return reinterpret_cast<T*>(own_.emplace_back(new Line[lines]).get());
    return reinterpret_cast<T*>(pool_.lines.get() + std::exchange(pool_.used, pool_.used + lines));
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
  struct Pool {
    std::unique_ptr<Line[]> lines{new Line[kKeptLines]};
    Index used = 0;
    Pool* next_idle = nullptr;
  };
#if defined(__SANITIZE_ADDRESS__)
  // An array of its own has a guard on each side.
  static constexpr Index kKeptLines = 0;
#else
  static constexpr Index kKeptLines = (16 << 20) / 64;
#endif

  // A thread borrows a pool while it has any Scratch, so it has nothing to free when it ends. Under MinGW's GCC
  // before 16, a thread_local with a destructor can crash then.
  static inline thread_local Pool* borrowed_ = nullptr;
  static inline Pool* idle_ = nullptr;
  static inline std::mutex idle_mutex_;

  static Pool& borrow() {
    if (!borrowed_) {
      const std::lock_guard lock(idle_mutex_);
      borrowed_ = idle_ ? std::exchange(idle_, idle_->next_idle) : new Pool;
    }
    return *borrowed_;
  }

  static void give_back() {
    const std::lock_guard lock(idle_mutex_);
    borrowed_->next_idle = idle_;
    idle_ = std::exchange(borrowed_, nullptr);
  }

  const bool is_outermost_ = !borrowed_;
  Pool& pool_ = borrow();
  const Index mark_ = pool_.used;
  std::vector<std::unique_ptr<Line[]>> own_;
};

}  // namespace jaxmsm

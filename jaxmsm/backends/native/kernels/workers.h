// Shares the parts of a call among XLA's threads.
#pragma once

#include <atomic>
#include <condition_variable>
#include <exception>
#include <functional>
#include <memory>
#include <mutex>

#include "vector.h"

namespace jaxmsm {

// Hands a task to one of those threads.
using Schedule = std::function<void(std::function<void()>)>;

// The caller works too, and waits only for parts that another thread has begun. So a busy pool cannot block it.
inline void share_out(const Schedule& schedule, Index threads, Index parts, const std::function<void(Index)>& work) {
  struct Progress {
    std::atomic<Index> next{0};
    std::mutex mutex;
    std::condition_variable changed;
    Index finished = 0;
    std::exception_ptr failure;
  };
  const auto progress = std::make_shared<Progress>();
  const auto help = [progress, parts, job = &work] {
    for (Index part; (part = progress->next++) < parts;) {
      std::exception_ptr failure;
      try {
        (*job)(part);
      } catch (...) {
        failure = std::current_exception();
      }
      const std::lock_guard lock(progress->mutex);
      if (failure) progress->failure = failure;
      if (++progress->finished == parts) progress->changed.notify_one();
    }
  };
  for (Index helpers = std::min(parts, threads) - 1; helpers > 0; helpers--) schedule(help);
  help();
  std::unique_lock lock(progress->mutex);
  progress->changed.wait(lock, [&] { return progress->finished == parts; });
  if (progress->failure) std::rethrow_exception(progress->failure);
}

}  // namespace jaxmsm

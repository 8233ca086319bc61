#include "port/sqlite_calls.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstdarg>
#include <cstring>
#include <mutex>
#include <new>
#include <utility>

#include "port/system.h"

namespace lvq::port {
namespace {

// SQLite may lock a file through one descriptor and unlock it through another, and closes none of
// them while a lock is held. So all of a file's locks go through one descriptor: its holder.
class StoreFiles {
 public:
  // Never destroyed: SQLite may close files after static destructors have run.
  static StoreFiles& get() {
    static StoreFiles* instance = [] {
      // A child shares its parent's descriptions, and must not release their locks.
      on_fork(nullptr, nullptr, [] { instance = new StoreFiles; });
      return new StoreFiles;
    }();
    return *instance;
  }

  void add(int descriptor, const struct stat& status) {
    const std::lock_guard guard(mutex_);
    files_[descriptor] = {status.st_dev, status.st_ino};
    holders_.try_emplace(files_[descriptor], kNone);
  }

  void remove(int descriptor) {
    const std::lock_guard guard(mutex_);
    const auto removed = files_.extract(descriptor);
    if (removed.empty()) return;
    const auto holder = holders_.find(removed.mapped());
    if (holder == holders_.end()) return;
    if (holder->second == descriptor) holder->second = kNone;
    for (const auto& [other, file] : files_) {
      if (file == holder->first) return;
    }
    holders_.erase(holder);
  }

  // Negative for a descriptor that is not a store's. `is_last` frees the choice for the next lock.
  int holder_for(int descriptor, bool is_last) {
    const std::lock_guard guard(mutex_);
    const auto found = files_.find(descriptor);
    if (found == files_.end()) return kNone;
    int& holder = holders_.at(found->second);
    const int chosen = holder == kNone ? descriptor : holder;
    holder = is_last ? kNone : chosen;
    return chosen;
  }

 private:
  using File = std::pair<dev_t, ino_t>;
  static constexpr int kNone = -1;

  std::mutex mutex_;
  std::map<int, File> files_;
  std::map<File, int> holders_;
};

thread_local std::string store_folder;  // Empty outside begin_store_files().
thread_local int open_error = 0;

int open_temporary(const char* path, int flags, int mode) {
#ifdef O_TMPFILE
  if ((flags & O_TMPFILE) == O_TMPFILE) return open(store_folder.c_str(), flags, mode);
#endif
  // SQLite unlinks the file as soon as it is open, but under the name that it chose.
  const char* slash = std::strrchr(path, '/');
  const std::string moved = store_folder + "/." + (slash ? slash + 1 : path) + ".partial";
  const int descriptor = open(moved.c_str(), flags, mode);
  if (descriptor >= 0) unlink(moved.c_str());
  return descriptor;
}

int open_file(const char* path, int flags, int mode) {
  if (store_folder.empty()) return open(path, flags, mode);
  int descriptor = -1;
  try {
    descriptor =
        (flags & O_EXCL) != 0 ? open_temporary(path, flags, mode) : open(path, flags, mode);
    struct stat status{};
    if (descriptor >= 0 && fstat(descriptor, &status) == 0) {
      StoreFiles::get().add(descriptor, status);
      return descriptor;
    }
  } catch (const std::bad_alloc&) {
    errno = ENOMEM;
  }
  const int error = errno;
  const bool has_remedy = error == ENOENT || error == EINTR || error == EOPNOTSUPP;
  if (open_error == 0 && !has_remedy) open_error = error;
  if (descriptor >= 0) {
    StoreFiles::get().remove(descriptor);
    close(descriptor);
  }
  errno = error;
  return -1;
}

int close_file(int descriptor) {
  StoreFiles::get().remove(descriptor);
  return close(descriptor);
}

int control_file(int descriptor, int command, ...) {  // NOLINT(modernize-avoid-variadic-functions)
  va_list rest;
  va_start(rest, command);
  void* argument = va_arg(rest, void*);
  va_end(rest);
#ifdef F_OFD_SETLK
  if (command == F_SETLK || command == F_SETLKW || command == F_GETLK) {
    auto* lock = static_cast<struct flock*>(argument);
    const bool unlocks_all = command != F_GETLK && lock->l_type == F_UNLCK && lock->l_len == 0;
    if (const int holder = StoreFiles::get().holder_for(descriptor, unlocks_all); holder >= 0) {
      const int setting = command == F_SETLK ? F_OFD_SETLK : F_OFD_SETLKW;
      lock->l_pid = 0;
      const int result = fcntl(holder, command == F_GETLK ? F_OFD_GETLK : setting, lock);
      if (result == 0 || errno != EINVAL) return result;
    }
  }
#endif
  return fcntl(descriptor, command, argument);
}

// SQLite gives up on a temporary file unless the system has a folder for it, which it will not use.
int check_access(const char* path, int mode) {
  return !store_folder.empty() && mode == (W_OK | X_OK) ? 0 : access(path, mode);
}

}  // namespace

std::map<std::string, std::uintptr_t> sqlite_calls() {
  StoreFiles::get();
  return {{"open", reinterpret_cast<std::uintptr_t>(&open_file)},
          {"close", reinterpret_cast<std::uintptr_t>(&close_file)},
          {"fcntl", reinterpret_cast<std::uintptr_t>(&control_file)},
          {"access", reinterpret_cast<std::uintptr_t>(&check_access)}};
}

void begin_store_files(std::string folder) {
  store_folder = std::move(folder);
  open_error = 0;
}

int end_store_files() {
  store_folder.clear();
  return open_error;
}

}  // namespace lvq::port

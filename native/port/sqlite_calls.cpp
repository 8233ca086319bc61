#include "port/sqlite_calls.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <cstdarg>
#include <cstring>
#include <mutex>
#include <new>
#include <optional>
#include <string_view>
#include <utility>

#include "port/system.h"

namespace lvq::port {
namespace {

#ifdef F_OFD_SETLK
// SQLite may lock a file through one descriptor and unlock it through another, and it maps one of
// them, which a forked child would keep alive. So each file's locks go through a descriptor of our
// own, open for as long as any of SQLite's is.
class StoreFiles {
 public:
  // Never destroyed: SQLite may close files after static destructors have run.
  static StoreFiles& get() {
    static StoreFiles* const instance = [] {
      on_fork([] { get().mutex_.lock(); }, [] { get().mutex_.unlock(); }, [] { get().forget(); });
      return new StoreFiles;
    }();
    return *instance;
  }

  // False, with errno set, if the file cannot be opened a second time.
  bool add(int descriptor, const char* path, bool is_writable) {
    const std::optional<Identity> identity = identity_of(descriptor);
    if (!identity) return false;
    // Closing a descriptor of our own would drop the classic locks that SQLite falls back on.
    if (!has_lasting_locks(descriptor)) return true;
    const std::lock_guard guard(mutex_);
    File& file = files_[*identity];
    identities_[descriptor] = *identity;
    file.users++;
    if (file.holder >= 0 && (file.is_writable || !is_writable)) return true;
    const int holder = open(path, (is_writable ? O_RDWR : O_RDONLY) | O_CLOEXEC);
    if (holder < 0) return false;
    if (identity_of(holder) != identity ||
        (file.read_lock && fcntl(holder, F_OFD_SETLK, &*file.read_lock) != 0)) {
      close(holder);
      errno = ESTALE;
      return false;
    }
    if (file.holder >= 0) release(file.holder);
    file.holder = holder;
    file.is_writable = is_writable;
    return true;
  }

  void remove(int descriptor) {
    const std::lock_guard guard(mutex_);
    const auto removed = identities_.extract(descriptor);
    if (removed.empty()) return;
    File& file = files_.at(removed.mapped());
    if (--file.users != 0) return;
    if (file.holder >= 0) release(file.holder);
    files_.erase(removed.mapped());
  }

  bool contains(const std::string& path) {
    struct stat status{};
    if (stat(path.c_str(), &status) != 0) return false;
    const std::lock_guard guard(mutex_);
    return files_.contains(Identity(status.st_dev, status.st_ino));
  }

  // As fcntl. Nothing for a file that was not added.
  std::optional<int> lock(int descriptor, int command, struct flock& range) {
    std::unique_lock guard(mutex_);
    const auto found = identities_.find(descriptor);
    if (found == identities_.end()) return std::nullopt;
    File& file = files_.at(found->second);
    const int holder = file.holder;
    range.l_pid = 0;
    if (command == F_SETLKW) guard.unlock();
    const int setting = command == F_SETLK ? F_OFD_SETLK : F_OFD_SETLKW;
    const int result = fcntl(holder, command == F_GETLK ? F_OFD_GETLK : setting, &range);
    if (result == 0 && command == F_SETLK) {
      if (range.l_type == F_RDLCK) file.read_lock = range;
      if (range.l_type == F_UNLCK && range.l_len == 0) file.read_lock.reset();
    }
    return result;
  }

 private:
  using Identity = std::pair<dev_t, ino_t>;

  struct File {
    int holder = -1;
    bool is_writable = false;
    int users = 0;
    std::optional<struct flock> read_lock;  // All that a read-only database holds between calls.
  };

  static std::optional<Identity> identity_of(int descriptor) {
    struct stat status{};
    if (fstat(descriptor, &status) != 0) return std::nullopt;
    return Identity(status.st_dev, status.st_ino);
  }

  static bool has_lasting_locks(int descriptor) {
    struct flock probe{};
    probe.l_type = F_RDLCK;
    return fcntl(descriptor, F_OFD_GETLK, &probe) == 0;
  }

  // Closing alone would leave the locks with a child that is about to exec.
  static void release(int holder) {
    struct flock everything{};
    everything.l_type = F_UNLCK;
    fcntl(holder, F_OFD_SETLK, &everything);
    close(holder);
  }

  // A child must neither release its parent's locks nor keep them alive.
  void forget() {
    for (const auto& [identity, file] : files_) close(file.holder);
    files_.clear();
    identities_.clear();
    mutex_.unlock();
  }

  std::mutex mutex_;
  std::map<int, Identity> identities_;  // By SQLite's descriptor.
  std::map<Identity, File> files_;
};
#else
struct StoreFiles {
  static StoreFiles get() { return {}; }
  bool add(int /*descriptor*/, const char* /*path*/, bool /*is_writable*/) { return true; }
  void remove(int /*descriptor*/) {}
  bool contains(const std::string& /*path*/) { return false; }
  std::optional<int> lock(int /*descriptor*/, int /*command*/, struct flock& /*range*/) {
    return std::nullopt;
  }
};
#endif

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

bool has_store_header(int descriptor) {
  constexpr off_t kApplicationIdAt = 68;
  std::array<char, 4> id{};
  return pread(descriptor, id.data(), id.size(), kApplicationIdAt) == std::ssize(id) &&
         std::string_view(id.data(), id.size()) == "LVQS";
}

// The application's own connections to a store share SQLite's locks with ours, so they count too.
bool needs_lasting_locks(int descriptor, std::string_view path) {
  constexpr std::string_view kShared = "-shm";
  if (!store_folder.empty()) return !path.ends_with("-wal");
  if (path.ends_with("/records.sqlite")) return has_store_header(descriptor);
  return path.ends_with(kShared) &&
         StoreFiles::get().contains(std::string(path.substr(0, path.size() - kShared.size())));
}

int open_file(const char* path, int flags, int mode) {
  const bool is_temporary = !store_folder.empty() && (flags & O_EXCL) != 0;
  int descriptor = -1;
  try {
    descriptor = is_temporary ? open_temporary(path, flags, mode) : open(path, flags, mode);
    if (descriptor >= 0 &&
        (is_temporary || !needs_lasting_locks(descriptor, path) ||
         StoreFiles::get().add(descriptor, path, (flags & O_ACCMODE) != O_RDONLY))) {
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
  if (command == F_SETLK || command == F_SETLKW || command == F_GETLK) {
    auto& range = *static_cast<struct flock*>(argument);
    if (const auto result = StoreFiles::get().lock(descriptor, command, range)) return *result;
  }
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

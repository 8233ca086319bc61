// port/system.h and port/sqlite_calls.h for Windows. Descriptors are those of the Universal C
// Runtime, which Python also uses.
#define NOMINMAX
#define WIN32_LEAN_AND_MEAN
#include <io.h>
#include <windows.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <memory>
#include <new>
#include <string>
#include <system_error>

#include "port/sqlite_calls.h"
#include "port/system.h"
#include "support/types.h"

namespace lvq::port {
namespace {

constexpr std::size_t kMostAtOnce = std::size_t{1} << 30;
constexpr int kMappingTries = 16;

using OwnedHandle = std::unique_ptr<void, decltype(&CloseHandle)>;

int errno_of(DWORD error) {
  switch (error) {
    case ERROR_DISK_FULL:
    case ERROR_HANDLE_DISK_FULL:
      return ENOSPC;
    case ERROR_ACCESS_DENIED:
    case ERROR_SHARING_VIOLATION:
    case ERROR_LOCK_VIOLATION:
      return EACCES;
    case ERROR_NOT_ENOUGH_MEMORY:
    case ERROR_COMMITMENT_LIMIT:
      return ENOMEM;
    case ERROR_BROKEN_PIPE:
    case ERROR_NO_DATA:
      return EPIPE;
    default:
      return EIO;
  }
}

[[noreturn]] void throw_last_error() {
  throw std::system_error(errno_of(GetLastError()), std::generic_category());
}

HANDLE handle_of(int descriptor) { return reinterpret_cast<HANDLE>(_get_osfhandle(descriptor)); }

std::uint64_t joined(DWORD high, DWORD low) { return std::uint64_t{high} << 32 | low; }

// Python's file names are UTF-8 that may hold lone surrogates, which Windows would replace.
std::wstring wide(const char* path) {
  std::wstring out;
  for (const auto* byte = reinterpret_cast<const unsigned char*>(path); *byte != 0;) {
    int more = *byte < 0x80 ? 0 : *byte < 0xE0 ? 1 : *byte < 0xF0 ? 2 : 3;
    char32_t code = *byte++ & (more == 0 ? 0x7F : 0x3F >> more);
    for (; more > 0 && *byte != 0; --more) code = code << 6 | (*byte++ & 0x3F);
    if (code > 0xFFFF) out += static_cast<wchar_t>(0xD7C0 + (code >> 10));
    out += static_cast<wchar_t>(code > 0xFFFF ? 0xDC00 | (code & 0x3FF) : code);
  }
  return out;
}

// It asks for no access, and so gets in no other program's way. On failure, see GetLastError().
bool look_up(const char* path, BY_HANDLE_FILE_INFORMATION& information) {
  const HANDLE file =
      CreateFileW(wide(path).c_str(), 0, FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE,
                  nullptr, OPEN_EXISTING, FILE_FLAG_BACKUP_SEMANTICS, nullptr);
  if (file == INVALID_HANDLE_VALUE) return false;
  const OwnedHandle owned(file, &CloseHandle);
  if (!GetFileInformationByHandle(file, &information)) throw_last_error();
  return true;
}

FileVersion version_of(const BY_HANDLE_FILE_INFORMATION& file) {
  return {joined(file.nFileIndexHigh, file.nFileIndexLow),
          joined(file.nFileSizeHigh, file.nFileSizeLow),
          joined(file.ftLastWriteTime.dwHighDateTime, file.ftLastWriteTime.dwLowDateTime)};
}

}  // namespace

void on_fork(void (* /*before*/)(), void (* /*in_parent*/)(), void (* /*in_child*/)()) {}

// Any failure counts as no file: one that is being deleted is refused rather than missing.
std::optional<std::pair<std::uint64_t, std::uint64_t>> file_identity(const char* path) {
  BY_HANDLE_FILE_INFORMATION file{};
  if (!look_up(path, file)) return std::nullopt;
  return std::pair<std::uint64_t, std::uint64_t>(file.dwVolumeSerialNumber, version_of(file)[0]);
}

std::int64_t process_id() { return GetCurrentProcessId(); }

std::optional<FileVersion> file_version(const char* path) {
  BY_HANDLE_FILE_INFORMATION file{};
  if (!look_up(path, file)) return std::nullopt;
  return version_of(file);
}

FileVersion open_file_version(int descriptor) {
  BY_HANDLE_FILE_INFORMATION file{};
  if (!GetFileInformationByHandle(handle_of(descriptor), &file)) throw_last_error();
  return version_of(file);
}

// NTFS counts a file number's reuses within the number.
std::uint32_t file_generation(const char* /*path*/) { return 0; }

void release_free_memory() {}

void lower_thread_priority() {
  SetThreadPriority(GetCurrentThread(), THREAD_PRIORITY_BELOW_NORMAL);
}

void write_all(int descriptor, const void* data, std::size_t bytes) {
  DWORD count = 0;
  for (std::size_t done = 0; done < bytes; done += count) {
    if (!WriteFile(handle_of(descriptor), static_cast<const char*>(data) + done,
                   static_cast<DWORD>(std::min(bytes - done, kMostAtOnce)), &count, nullptr)) {
      throw_last_error();
    }
  }
}

void send_to_disk(int /*descriptor*/) {}

bool read_all_at(int descriptor, std::uint64_t offset, void* data, std::size_t bytes) {
  DWORD count = 0;
  for (std::size_t done = 0; done < bytes; done += count) {
    OVERLAPPED place{};
    place.Offset = static_cast<DWORD>(offset + done);
    place.OffsetHigh = static_cast<DWORD>((offset + done) >> 32);
    if (!ReadFile(handle_of(descriptor), static_cast<char*>(data) + done,
                  static_cast<DWORD>(std::min(bytes - done, kMostAtOnce)), &count, &place)) {
      if (GetLastError() == ERROR_HANDLE_EOF) return false;
      throw_last_error();
    }
    if (count == 0) return false;
  }
  return true;
}

bool has_address_limit() { return false; }

// A view cannot be laid over reserved addresses. So a free range is found, let go, and taken again
// in two parts; another thread may get there first.
Mapping map_file(int descriptor, std::uint64_t offset, std::size_t bytes, std::size_t room,
                 Reading /*reading*/) {
  const OwnedHandle mapping(
      CreateFileMappingW(handle_of(descriptor), nullptr, PAGE_WRITECOPY, 0, 0, nullptr),
      &CloseHandle);
  if (!mapping) throw_last_error();
  // A view alone does not keep a deleted file in being, and may then read invalid data.
  HANDLE copy = nullptr;
  if (!DuplicateHandle(GetCurrentProcess(), handle_of(descriptor), GetCurrentProcess(), &copy, 0,
                       FALSE, DUPLICATE_SAME_ACCESS)) {
    throw_last_error();
  }
  OwnedHandle file(copy, &CloseHandle);
  for (int tries = 0; tries < kMappingTries; ++tries) {
    auto* start =
        static_cast<std::uint8_t*>(VirtualAlloc(nullptr, room, MEM_RESERVE, PAGE_NOACCESS));
    if (start == nullptr) break;
    VirtualFree(start, 0, MEM_RELEASE);
    if (MapViewOfFileEx(mapping.get(), FILE_MAP_COPY, static_cast<DWORD>(offset >> 32),
                        static_cast<DWORD>(offset), bytes, start) == nullptr) {
      continue;
    }
    if (VirtualAlloc(start + bytes, room - bytes, MEM_RESERVE, PAGE_NOACCESS)) {
      return {.start = start, .bytes = bytes, .room = room, .file = file.release()};
    }
    UnmapViewOfFile(start);
  }
  throw std::bad_alloc();
}

void use_room(std::uint8_t* start, std::size_t bytes) {
  if (VirtualAlloc(start, bytes, MEM_COMMIT, PAGE_READWRITE) == nullptr) throw std::bad_alloc();
}

void read_ahead(std::uint8_t* start, std::size_t bytes) {
  WIN32_MEMORY_RANGE_ENTRY range{start, bytes};
  PrefetchVirtualMemory(GetCurrentProcess(), 1, &range, 0);
}

void unmap(const Mapping& mapping) {
  UnmapViewOfFile(mapping.start);
  VirtualFree(mapping.start + mapping.bytes, 0, MEM_RELEASE);
  CloseHandle(mapping.file);
}

std::size_t block_size(std::size_t least_bytes) { return round_up(least_bytes, kMapGranule); }

void release_block(std::uint8_t* data, std::size_t /*bytes*/) { VirtualFree(data, 0, MEM_RELEASE); }

std::uint8_t* grow_block(std::uint8_t* old, std::size_t old_bytes, std::size_t bytes) {
  void* fresh = VirtualAlloc(nullptr, bytes, MEM_RESERVE | MEM_COMMIT, PAGE_READWRITE);
  if (fresh == nullptr) throw std::bad_alloc();
  if (old != nullptr) {
    std::memcpy(fresh, old, old_bytes);
    release_block(old, old_bytes);
  }
  return static_cast<std::uint8_t*>(fresh);
}

// SQLite's locks belong to its own handles here, so none of its calls needs replacing.
std::map<std::string, std::uintptr_t> sqlite_calls() { return {}; }
void begin_store_files(std::string /*folder*/) {}
int end_store_files() { return 0; }

}  // namespace lvq::port

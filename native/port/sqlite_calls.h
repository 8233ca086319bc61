// Replacements for four system calls of SQLite's Unix layer, installed through xSetSystemCall.
//
// SQLite takes POSIX record locks, which a process loses when any of its code closes any descriptor
// of the file. For a store's files these calls take open-file-description locks instead. Those
// last as long as SQLite has the file open, and exclude classic locks, even this process's. Where
// the system lacks them, and for every other database, nothing changes.
#pragma once

#include <cstdint>
#include <map>
#include <string>

namespace lvq::port {

// Each replacement's address, by SQLite's name for the call.
[[nodiscard]] std::map<std::string, std::uintptr_t> sqlite_calls();

// Between these two, what SQLite opens on this thread counts as a store's, and its temporary files
// go to `folder`. The second gives the errno of the first file that exists but could not be opened,
// or 0: SQLite hides that cause, and may go on with the file read-only.
void begin_store_files(std::string folder);
int end_store_files();

}  // namespace lvq::port

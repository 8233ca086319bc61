#include "index/locks.h"

#include <mutex>
#include <new>
#include <set>

#include "port/system.h"

namespace lvq {
namespace {

struct Registry {
  std::mutex mutex;
  std::set<IndexLocks*> members;
};

Registry& registry();

void before_fork() {
  registry().mutex.lock();
  for (IndexLocks* locks : registry().members) {
    locks->upkeep.lock();
    locks->append.lock();
    locks->view.lock();
  }
}

void in_parent() {
  for (IndexLocks* locks : registry().members) {
    locks->view.unlock();
    locks->append.unlock();
    locks->upkeep.unlock();
  }
  registry().mutex.unlock();
}

// The locks are made anew, since they may have queued threads that the child does not have.
void in_child() {
  for (IndexLocks* locks : registry().members) {
    for (FairLock* lock : {&locks->consolidation, &locks->upkeep, &locks->append, &locks->view})
      new (lock) FairLock;
  }
  registry().mutex.unlock();
}

// Never destroyed: an index may outlive static destructors.
Registry& registry() {
  static Registry* const instance = [] {
    port::on_fork(before_fork, in_parent, in_child);
    return new Registry;
  }();
  return *instance;
}

}  // namespace

IndexLocks::IndexLocks() {
  const std::lock_guard guard(registry().mutex);
  registry().members.insert(this);
}

IndexLocks::~IndexLocks() {
  const std::lock_guard guard(registry().mutex);
  registry().members.erase(this);
}

}  // namespace lvq

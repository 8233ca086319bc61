// What the fuzzers share.
#pragma once

#include "support.h"

namespace lvq {

// False if the step met damage. Whatever it used must stay safe to use even then.
template <typename Step>
bool survives(Step step) {
  try {
    step();
  } catch (const DamageError&) {
    return false;
  } catch (const VersionError&) {
    return false;
  }
  return true;
}

}  // namespace lvq

// Feeds what reads a stored record: the scanner of its metadata, and the unpacking of its vector.
#include <tuple>

#include "fuzzing.h"
#include "quantize/int8_codec.h"
#include "text/json_field.h"

namespace lvq {
namespace {

void scan(std::string_view json) {
  const std::vector<std::string> path = {R"("a")", R"("b\"")", R"("")"};
  for (std::size_t depth = 0; depth <= path.size(); ++depth) {
    survives([&] {
      const auto value = json_field(json, std::span(path).first(depth));
      CHECK(!value ||
            (!value->empty() && value->begin() >= json.begin() && value->end() <= json.end()));
    });
  }
}

}  // namespace
}  // namespace lvq

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  lvq::scan({reinterpret_cast<const char*>(data), size});
  if (size > 0) {
    std::vector<float> vector(1 + data[0] % 40);
    std::ignore = lvq::unpack_vector(std::span(data, size).subspan(1), vector);
  }
  return 0;
}

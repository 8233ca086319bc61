#include "words/chunks.h"

#include <algorithm>

#include "support/types.h"
#include "words/letters.h"

namespace lvq {
namespace {

// Cutting these off a chunk's ends changes none of its terms, and makes far fewer distinct ones.
bool opens(char byte) { return std::string_view("\"'([{*").find(byte) != std::string_view::npos; }
bool closes(char byte) {
  return std::string_view("\"')]}*,.;:!?").find(byte) != std::string_view::npos;
}

// PDF readers leave \x02 where a word was hyphenated.
bool is_space(char byte) { return static_cast<std::uint8_t>(byte) <= ' ' && byte != '\x02'; }
bool is_lower(char byte) { return byte >= 'a' && byte <= 'z'; }

// By the first of its three bytes: kana, or an ideograph.
bool starts_ideograph(char byte) {
  return static_cast<std::uint8_t>(byte) >= 0xE3 && static_cast<std::uint8_t>(byte) <= 0xE9;
}

// The length of a line break at the start of `rest` that cuts a word, or 0.
std::size_t wrap_after(std::string_view chunk, std::string_view rest) {
  const std::size_t length = rest.starts_with('\n') ? 1 : rest.starts_with("\r\n") ? 2 : 0;
  if (length == 0 || length == rest.size() || chunk.size() < 3) return 0;
  const char next = rest[length];
  const bool has_hyphen = chunk.ends_with('-') || chunk.ends_with("\xC2\xAD");  // Or a soft one.
  const bool is_cut = has_hyphen ? is_lower(next) || static_cast<std::uint8_t>(next) >= 0xC3
                                 : starts_ideograph(next) && starts_ideograph(chunk.end()[-3]);
  return is_cut ? length : 0;
}

std::string_view trimmed(std::string_view chunk) {
  while (!chunk.empty() && !is_lower(chunk[0]) && opens(chunk[0])) chunk.remove_prefix(1);
  while (!chunk.empty() && !is_lower(chunk.back()) && closes(chunk.back())) chunk.remove_suffix(1);
  return chunk;
}

template <typename Visit>
void for_each_chunk(std::string_view text, Visit visit) {
  std::string wrapped;  // The earlier lines' part of a chunk.
  for (std::size_t start = 0, next = 0; start < text.size(); start = ++next) {
    while (next < text.size() && !is_space(text[next])) ++next;
    std::string_view chunk = text.substr(start, next - start);
    if (const std::size_t wrap = wrap_after(chunk, text.substr(next))) {
      wrapped += chunk;
      next += wrap - 1;
      continue;
    }
    if (!wrapped.empty()) chunk = wrapped += chunk;
    visit(chunk);
    wrapped.clear();
  }
}

}  // namespace

SplitTexts ChunkCache::split(std::span<const std::string_view> texts) {
  if (chunks_.bytes() > kMostCachedBytes) {
    chunks_ = {};
    ends_.resize(1);
    terms_.clear();
  }
  SplitTexts split;
  split.generation = ++generation_;
  const auto take = [&](std::string_view chunk) {
    chunk = trimmed(chunk);
    if (!chunk.empty()) split.chunks.push_back(chunks_.intern(chunk));
  };
  const auto take_around_runs = [&](std::string_view chunk) {
    for (Cut cut{{}, trimmed(chunk)}; !cut.after.empty();) {
      cut = take_run(cut.after, split.runs);
      take(cut.before);
    }
  };
  for (const std::string_view text : texts) {
    if (may_have_runs(text)) {
      for_each_chunk(text, take_around_runs);
    } else {
      for_each_chunk(text, take);
    }
    split.ends.push_back({split.chunks.size(), split.runs.size()});
  }
  for (auto chunk = static_cast<std::uint32_t>(ends_.size() - 1); chunk < chunks_.size(); ++chunk) {
    split.unknown.append(chunks_[chunk]).push_back('\n');
  }
  return split;
}

bool ChunkCache::teach(const SplitTexts& texts, std::string_view lines, StringTable& terms) {
  if (texts.generation != generation_) return false;
  const std::size_t count = std::ranges::count(lines, '\n');
  if (ends_.size() - 1 + count != chunks_.size()) throw ArgumentError("one line per chunk");
  for (std::size_t start = 0, end = 0; start < lines.size(); start = ++end) {
    while (end < lines.size() && lines[end] != ' ' && lines[end] != '\n') ++end;
    if (end == lines.size()) break;
    if (end > start) terms_.push_back(terms.intern(lines.substr(start, end - start)));
    if (lines[end] == '\n') ends_.push_back(terms_.size());
  }
  return true;
}

}  // namespace lvq

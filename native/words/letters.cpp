#include "words/letters.h"

#include <cstdint>

namespace lvq {
namespace {

constexpr std::size_t kWide = 3;  // The bytes of every letter and mark here, in UTF-8.
constexpr std::size_t kMostMarks = 7;
constexpr char kEndOfRun = ' ';
constexpr char32_t kUnknown = 0;
constexpr char32_t kZeroWidthSpace = 0x200B;
constexpr char32_t kSaraAm = 0x0E33;  // Stands for a mark and a letter:
constexpr char32_t kNikhahit = 0x0E4D;
constexpr char32_t kSaraAa = 0x0E32;

constexpr bool is_in(char32_t code, char32_t first, char32_t last) {
  return code >= first && code <= last;
}

// Of the character that starts the text, if it has one byte or three.
char32_t code_at(std::string_view text) {
  const auto byte = [&](std::size_t at) -> char32_t { return static_cast<std::uint8_t>(text[at]); };
  if (!text.empty() && byte(0) < 0x80) return byte(0);
  if (text.size() < kWide || !is_in(byte(0), 0xE0, 0xEF)) return kUnknown;
  return (byte(0) & 0xF) << 12 | (byte(1) & 0x3F) << 6 | (byte(2) & 0x3F);
}

void append(char32_t code, std::string& out) {
  out.push_back(static_cast<char>(0xE0 | code >> 12));
  out.push_back(static_cast<char>(0x80 | (code >> 6 & 0x3F)));
  out.push_back(static_cast<char>(0x80 | (code & 0x3F)));
}

// The letter as it is indexed, or kUnknown.
char32_t folded_letter(char32_t code) {
  const bool is_ideograph = is_in(code, 0x4E00, 0x9FFF) || code == 0x3005;
  const bool is_hiragana = is_in(code, 0x3041, 0x3096) || code == 0x30FC;
  const bool is_hangul = is_in(code, 0xAC00, 0xD7A3);
  const bool is_thai =
      is_in(code, 0x0E01, 0x0E30) || code == kSaraAa || is_in(code, 0x0E40, 0x0E46);
  if (is_ideograph || is_hiragana || is_hangul || is_thai) return code;
  return is_in(code, 0x30A1, 0x30F6) ? code - 0x60 : kUnknown;  // Katakana.
}

bool is_mark(char32_t code) {
  return code == 0x0E31 || is_in(code, 0x0E34, 0x0E3A) || is_in(code, 0x0E47, 0x0E4E);
}

// Unicode's normal form sorts neighbouring marks by this, unless it is 0.
int combining_class(char32_t code) {
  if (is_in(code, 0x0E48, 0x0E4B)) return 107;
  if (is_in(code, 0x0E38, 0x0E39)) return 103;
  return code == 0x0E3A ? 9 : 0;
}

char32_t narrowed(char32_t code) { return is_in(code, 0xFF01, 0xFF5E) ? code - 0xFEE0 : code; }

// Whether no run can include it: ASCII in either width, and common punctuation.
bool parts_runs(char32_t code) {
  return is_in(narrowed(code), '!', '~') || is_in(code, 0x3000, 0x3002) ||
         is_in(code, 0x3008, 0x3011) || is_in(code, 0x2018, 0x201D) || code == 0x2014 ||
         code == 0x2026 || code == 0x30FB;
}

// These would give another term at the start of a chunk, as in .NET.
bool is_prefix(char32_t code) {
  return std::u32string_view(U".$@#-").find(narrowed(code)) != std::u32string_view::npos;
}

// Appends the run that starts the text, for as long as it is usual. Gives the bytes read.
std::size_t read_run(std::string_view text, std::string& runs) {
  std::size_t at = 0, marks = 0;
  for (int last_class = 0;; at += kWide) {
    const char32_t code = code_at(text.substr(at));
    if (const char32_t letter = folded_letter(code); letter != kUnknown) {
      append(letter, runs);
      marks = last_class = 0;
    } else if (code == kSaraAm && marks < kMostMarks) {
      append(kNikhahit, runs);
      append(kSaraAa, runs);
      marks = last_class = 0;
    } else if (is_mark(code) && marks++ < kMostMarks) {
      const int own_class = combining_class(code);
      if (own_class != 0 && own_class < last_class) return at;
      append(code, runs);
      last_class = own_class;
    } else if (code != kZeroWidthSpace) {
      return at;
    }
  }
}

}  // namespace

bool may_have_runs(std::string_view text) {
  std::uint8_t found = 0;
  for (const char each : text) {
    const auto byte = static_cast<std::uint8_t>(each);
    found |= static_cast<std::uint8_t>(byte >= 0xE0 && byte != 0xE2);  // That starts punctuation.
  }
  return found != 0;
}

Cut take_run(std::string_view chunk, std::string& runs) {
  bool may_start = true;
  for (std::size_t at = 0; at < chunk.size();) {
    const char32_t code = code_at(chunk.substr(at));
    if (!may_start || folded_letter(code) == kUnknown) {
      may_start = parts_runs(code);
      at += code < 0x80 ? 1 : kWide;
      continue;
    }
    const std::size_t size = runs.size();
    const std::size_t end = at + read_run(chunk.substr(at), runs);
    const char32_t next = code_at(chunk.substr(end));
    if (end == chunk.size() || (parts_runs(next) && !is_prefix(next))) {
      runs.push_back(kEndOfRun);
      return {chunk.substr(0, at), chunk.substr(end)};
    }
    runs.resize(size);
    at = end;
    may_start = false;
  }
  return {chunk, {}};
}

std::size_t letter_size(std::string_view runs) {
  if (runs[0] == kEndOfRun) return 0;
  std::size_t size = kWide;
  while (is_mark(code_at(runs.substr(size)))) size += kWide;
  return size;
}

}  // namespace lvq

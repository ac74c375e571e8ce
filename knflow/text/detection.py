"""Tell an encoding from a sample of bytes, and tell text from binary.

The legacy encodings accept most of each other's bytes, so that a sample decodes proves little.
What tells them apart is whether the result is made of characters in everyday use, and each
standard lists those itself: its first level.
"""

import codecs
import re
from collections.abc import Iterable
from functools import cache

SAMPLE_BYTES = 1 << 15
_PLAUSIBLE = 0.75  # The share of everyday characters that a guess needs,
_MARGIN = 0.12  # and its lead over the next guess.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
    b"\x84\x31\x95\x33": "gb18030",
}
_BINARY_MAGIC = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"%PDF-", b"\x7fELF", b"SQLite format 3\0")
_CONTROLS = bytes([*range(9), *range(14, 27), *range(28, 32)])
_WESTERN_LETTER = "[À-ÏÑ-ÖØ-Üß-ïñ-öø-üŒœŠšŽž]"
_WESTERN = re.compile(
    rf"(?<![^\0-\x7f]{{2}})(?:(?<=[A-Za-z]){_WESTERN_LETTER}{{1,2}}|{_WESTERN_LETTER}{{1,2}}(?=[A-Za-z])"
    r"|[‘’“”„–—…•€£¥«»°§©®™±×½¼²³µ¿¡ºª·\xa0àéèÀ]{1,2})(?![^\0-\x7f]{2})"
)


def _characters(encoding: str, leads: Iterable[int]) -> set[str]:
    pairs = (bytes([lead, trail]) for lead in leads for trail in range(0x40, 0xFF))
    return {text for pair in pairs if len(text := pair.decode(encoding, "ignore")) == 1}


@cache
def _everyday(encoding: str) -> frozenset[str]:
    if encoding == "gb18030":
        simplified = _characters("gb2312", [0xA1, 0xA3, *range(0xB0, 0xD8)])
        return frozenset(simplified | _everyday("cp950") | {"\ue40c", "—", "·"})
    if encoding == "cp950":
        return frozenset(_characters("cp950", [0xA1, 0xA2, *range(0xA4, 0xC6)]))
    if encoding == "cp932":
        return frozenset(_characters("cp932", [0x81, 0x82, 0x83, *range(0x88, 0x99)]))
    alphabets = map(chr, [9, 10, 13, *range(0x20, 0x7F), *range(0xA0, 0x700)])
    return frozenset({*alphabets, *_everyday("gb18030"), *_everyday("cp932")})


def _share(text: str, encoding: str) -> float:
    return sum(map(_everyday(encoding).__contains__, text)) / max(len(text), 1)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or UTF-16 or UTF-32 if the bytes read so."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    sample = head[:SAMPLE_BYTES]
    if b"\0" not in sample and _utf8_share(sample) > _PLAUSIBLE:
        return None
    shares = {
        encoding: _share(sample.decode(encoding, "replace"), "unicode")
        for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
    }
    best = max(shares, key=shares.__getitem__)
    # Text in these has a zero byte at every line break. Without one, ask for more evidence.
    sure = shares[best] > _PLAUSIBLE if b"\0" in sample else shares[best] > 0.9 and len(sample) > 7
    return best if sure and ("\n" in sample.decode(best, "ignore") or sample[-1] != 10) else None


def _beyond_ascii(text: str) -> str:
    return re.sub(r"[\0-\x7f]+", "", text)


def _utf8_share(sample: bytes) -> float:
    """Of the bytes beyond ASCII, the share that is valid UTF-8."""
    beyond = len(sample.translate(None, bytes(range(128))))
    invalid = len(sample) - len(sample.decode("utf-8", "ignore").encode())
    return 1 - invalid / beyond if beyond else 1.0


def plausible_encodings(sample: bytes) -> list[str]:
    """The ASCII-compatible encodings that fit `sample` about equally well, the best first."""
    if _utf8_share(sample) > _PLAUSIBLE:
        return ["utf-8"]
    shares = {
        encoding: _share(_beyond_ascii(sample.decode(encoding, "replace")), encoding)
        for encoding in ("gb18030", "cp950", "cp932")
    }
    western = sample.decode("cp1252", "replace")
    shares["cp1252"] = len("".join(_WESTERN.findall(western))) / len(_beyond_ascii(western))
    best = max(shares.values())
    ranked = sorted(shares, key=shares.__getitem__, reverse=True)
    return [name for name in ranked if best > _PLAUSIBLE and shares[name] > best - _MARGIN]


def is_binary(head: bytes) -> bool:
    """Whether a file that is not UTF-16 or UTF-32 is no text at all. Text may hold a few NULs."""
    controls = 1 - len(head.translate(None, _CONTROLS)) / max(len(head), 1)
    if head.startswith(_BINARY_MAGIC) or (controls > 0.3 and len(head) > 16):
        return True
    return controls > 0.02 and not plausible_encodings(head[:SAMPLE_BYTES])

"""Tell an encoding from a sample of bytes, and tell text from binary.

The legacy encodings accept most of each other's bytes, so that a sample decodes proves little.
So two tests are combined. One is the chardet library, which has statistics of many languages. The
other, for Chinese, Japanese and Korean, is whether the result is made of characters in everyday
use, which each standard lists as its first level. That test needs fewer characters, and tolerates
damaged bytes. A *reading* is the text that a sample decodes to in one encoding.
"""

import codecs
import re
from collections.abc import Iterable
from functools import cache

SAMPLE_BYTES = 1 << 15
_PLAUSIBLE = 0.75  # The share of everyday characters that a guess needs,
_MARGIN = 0.12  # and its lead over the next guess.
_LEAD = 1.08  # The same for chardet's confidence in a short sample, as a factor.
_CLEAR_LEAD = 4  # The factor that settles GBK against Big5 when chardet prefers neither.
_RARE = 0.95  # In a short sample, its confidence in a DOS or old Mac encoding counts this much.
_FEW_BYTES = 16  # Beyond ASCII. So few say little about a language.
WIDER = {"cp950": "big5hkscs", "euc_jp": "euc_jis_2004"}  # For the rare characters.
_DOUBLE_BYTE = ("gb18030", "cp950", "cp932", "euc_jp", "cp949")
_SINGLE_BYTE = (  # Where two read a sample alike, the earlier is taken.
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 1258, 874)),
    *(f"iso8859-{number}" for number in (15, 2, 5, 6, 7, 8, 13, 4, 3, 16, 10, 14)),
    *("koi8-r", "koi8-u", "cp866", "cp855", "mac-cyrillic", "mac-roman", "cp850", "cp852"),
)
_ESCAPES = {rb"\x1b\$\(?[@BD]": "iso2022_jp_ext", rb"\x1b\$\)C": "iso2022_kr"}
_SUPERSETS = {"gbk": "gb18030", "gb2312": "gb18030", "big5": "cp950", "utf-8-sig": "utf-8"}
_DECLARED = re.compile(
    rb"""(?is)<!--.*?-->|<(?:meta(?:\s[^<>]*(?:[;\s]|content=["']))?\s*charset|\?xml[^<>]*encoding)"""
    rb"""\s*=\s*["']?\s*(?:x-)?([\w.:-]{1,40})"""
)
# The names that Python lacks, and the wider encodings that browsers take some names to mean.
_LABELS = {"iso8859-1": "cp1252", "iso8859-9": "cp1254", "iso8859-11": "cp874", "tis-620": "cp874"}
_LABELS |= {"shift_jis": "cp932", "windows-31j": "cp932", "windows-874": "cp874"}
_LABELS |= {"euc_kr": "cp949", "windows-949": "cp949", "mac-ukrainian": "mac-cyrillic"}
_LABELS |= {"iso-8859-8-i": "iso8859-8", "gb_2312-80": "gb18030", "macce": "mac-latin2"}
_LEGACY = re.compile(r"cp\d|iso8859|mac|koi8|gb|big5|euc|shift_jis|johab|ptcp|kz|hp-")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
    b"\x84\x31\x95\x33": "gb18030",
}
_BINARY_MAGIC = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"%PDF-", b"\x7fELF", b"SQLite format 3\0")
_ASCII = bytes(range(128))
_CONTROLS = bytes([*range(9), *range(14, 27), *range(28, 32)])
_SIGN = "[¤¦§¨©¬®¯°±¶¸¼½¾×÷†‡‰ƒ„”‚€\u2500-\u25ff\x80-\x9f]"
_WESTERN_LETTER = "[À-ÏÑ-ÖØ-Üß-ïñ-öø-üŒœŠšŽž]"
_OTHER_LETTER = "[\u0386-\u06ff\u0e01-\u0e4e]"  # From Greek to Arabic, and Thai.
_WESTERN = re.compile(
    rf"(?<![^\0-\x7f]{{2}})(?:(?<=[A-Za-z]){_WESTERN_LETTER}{{1,2}}|{_WESTERN_LETTER}{{1,2}}(?=[A-Za-z])"
    r"|[‘’“”„–—…•€£¥«»°§©®™±×½¼²³µ¿¡ºª·\xa0àéèÀÈÉ]{1,2})(?![^\0-\x7f]{2})"
)


def _characters(encoding: str, leads: Iterable[int]) -> set[str]:
    pairs = (bytes([lead, trail]) for lead in leads for trail in range(0x40, 0xFF))
    return {text for pair in pairs if len(text := pair.decode(encoding, "ignore")) == 1}


@cache
def _everyday(encoding: str) -> frozenset[str]:
    """Return the common characters of a double-byte encoding, or of Unicode for any other name."""
    if encoding == "gb18030":
        simplified = _characters("gb2312", [0xA1, 0xA3, *range(0xB0, 0xD8)])
        return frozenset(simplified | _everyday("cp950") | {"\ue40c", "—", "·"})
    if encoding == "cp950":
        return frozenset(_characters("cp950", [0xA1, 0xA2, *range(0xA4, 0xC6)]))
    if encoding == "cp949":
        return frozenset(_characters("euc_kr", [0xA1, 0xA3, 0xA4, *range(0xB0, 0xC9)]))
    if encoding in ("cp932", "euc_jp"):
        return frozenset(_characters("cp932", [0x81, 0x82, 0x83, *range(0x88, 0x99)]))
    alphabets = map(chr, [9, 10, 13, *range(0x20, 0x7F), *range(0xA0, 0x700)])
    return frozenset({*alphabets, *_everyday("gb18030"), *_everyday("cp932")})


def _share(text: str, encoding: str) -> float:
    return sum(map(_everyday(encoding).__contains__, text)) / max(len(text), 1)


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's byte-order mark declares, or else None.

    UTF-16 and UTF-32 are also recognised without a mark, if the bytes read well in them.
    """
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
    """Return the share of the bytes beyond ASCII that are valid UTF-8."""
    invalid = len(sample) - len(sample.decode("utf-8", "ignore").encode())
    return 1 - invalid / bytes_beyond_ascii(sample) if invalid else 1.0


def bytes_beyond_ascii(sample: bytes) -> int:
    """Return how many bytes of a sample are 0x80 or above."""
    return len(sample.translate(None, _ASCII))


def telling_sample(text: bytes) -> bytes:
    """Return the part of a text that tells its encoding: its first lines that are not ASCII.

    Long stretches of ASCII are shortened, and the sample has at most SAMPLE_BYTES.
    """
    found = re.search(rb"[\x80-\xff]", text)
    start = (
        max(found.start() - 200, text.rfind(b"\n", 0, found.start()) + 1) if found else len(text)
    )
    lines = text[start : start + 32 * SAMPLE_BYTES].split(b"\n")
    sample = b"\n".join(line for line in lines if not line.isascii())
    sample = re.sub(rb"(?<=[\0-\x7f]{40})[\0-\x7f]{40,}(?=[\0-\x7f]{40})", b" ", sample)
    if len(sample) <= SAMPLE_BYTES and len(text) <= start + 32 * SAMPLE_BYTES:
        return sample
    # No byte below 0x30 is part of a longer character, so a cut at one of them splits none.
    return re.sub(rb"(?<=[\0-/])[0-\xff]{1,9999}\Z", b"", sample[:SAMPLE_BYTES])


def escaped_encoding(text: bytes) -> str | None:
    """Return the ISO 2022 encoding whose escape sequences occur in a text, or else None."""
    found = (name for escape, name in _ESCAPES.items() if re.search(escape, text))
    return next(found, None) if b"\x1b" in text else None


def superset_of(encoding: str) -> str:
    """Return the encoding to read a file in that is said to be in `encoding`.

    Files often have characters beyond their stated standard, so GBK is read as GB18030, for one.
    """
    return _SUPERSETS.get(encoding, encoding)


def declared_encoding(head: bytes) -> str | None:
    """Return the legacy encoding that an HTML or XML file names for itself, or else None."""
    labels = (found[1] for found in _DECLARED.finditer(head))
    label = next(filter(None, labels), b"") if head.lstrip().startswith(b"<") else b""
    try:
        name = _LABELS.get(label.decode().lower()) or codecs.lookup(label.decode()).name
    except LookupError:
        return None
    name = _LABELS.get(name, superset_of(name))
    return name if _LEGACY.match(name) and b"<a\n".decode(name) == "<a\n" else None


def decodes_cleanly(lines: bytes, encoding: str) -> bool:
    """Return whether whole lines are valid in an encoding, and have none of its C1 controls."""
    try:
        return not re.search("[\x80-\x9f]", lines.decode(encoding))
    except UnicodeError:
        return encoding in WIDER and decodes_cleanly(lines, WIDER[encoding])


def decodes(sample: bytes, encoding: str) -> bool:
    """Return whether a sample is valid in an encoding, or in the WIDER form of it.

    A sample of full size may end in the middle of a character.
    """
    try:
        codecs.getincrementaldecoder(encoding)().decode(sample, len(sample) < SAMPLE_BYTES - 8)
    except UnicodeError:
        return encoding in WIDER and decodes(sample, WIDER[encoding])
    return True


def everyday_share(sample: bytes, encoding: str) -> float:
    """Return the share of a reading's characters beyond ASCII that are in everyday use.

    Of the single-byte encodings only cp1252 is judged, and the others score 0.
    """
    if encoding in _DOUBLE_BYTE:
        return _share(_beyond_ascii(sample.decode(encoding, "replace")), encoding)
    text = sample.decode(encoding, "replace")
    common = "".join(_WESTERN.findall(text)) if encoding == "cp1252" else ""
    return len(common) / max(len(_beyond_ascii(text)), 1)


def _by_everyday_use(sample: bytes) -> list[str]:
    """Return the encodings with about the best `everyday_share`, best first, if that is high."""
    shares = {name: everyday_share(sample, name) for name in (*_DOUBLE_BYTE, "cp1252")}
    best, ranked = max(shares.values()), sorted(shares, key=shares.__getitem__, reverse=True)
    return [name for name in ranked if best > _PLAUSIBLE and shares[name] > best - _MARGIN]


def _is_rare(encoding: str) -> bool:
    return bool(re.match("mac|cp8[56]", encoding))


def _mixes_alphabets(text: str) -> bool:
    """Return whether most letters of other alphabets touch Latin ones, as in a wrong reading."""
    inside = re.findall(f"(?<=[A-Za-z]){_OTHER_LETTER}|{_OTHER_LETTER}(?=[A-Za-z])", text)
    return 2 * len(inside) > len(re.findall(_OTHER_LETTER, text))


def _by_language(sample: bytes) -> list[tuple[str, float]]:
    """Return chardet's guesses with their confidence, best first, one for each distinct reading."""
    import chardet

    known = (*_DOUBLE_BYTE, *_SINGLE_BYTE, "johab")
    ours = {wider: name for name, wider in WIDER.items()} | {"shift_jis_2004": "cp932"}
    asked = {*known, *ours} - {*WIDER}
    readings: dict[str, float] = {}
    for guess in chardet.detect_all(sample, True, include_encodings=asked, compat_names=False):
        if guess["encoding"] and guess["confidence"] > 0:
            name = codecs.lookup(guess["encoding"]).name
            readings.setdefault(sample.decode(ours.get(name, name), "replace"), guess["confidence"])
    names = {sample.decode(name, "replace"): name for name in reversed(known)}
    found = [
        (names[text], confidence)
        for text, confidence in readings.items()
        if text in names and not _mixes_alphabets(text)
    ]
    if bytes_beyond_ascii(sample) <= 8 * _FEW_BYTES:
        found = [(name, c * _RARE if _is_rare(name) else c) for name, c in found]
    return sorted(found, key=lambda guess: -guess[1])


def _splits_a_latin_word(sample: bytes, encoding: str) -> bool:
    """Return whether a double-byte reading has a character or two for an accented letter."""
    text = sample.decode(encoding, "replace")
    swallows_letters = 2 * len(_beyond_ascii(text)) > bytes_beyond_ascii(sample)
    run = r"(?<![^\0-\x7f])[^\0-\x7f]{1,2}(?![^\0-\x7f])"
    if swallows_letters and re.search(f"[A-Za-z] ?{run}|{run} ?[a-z]", text):
        return True
    return bool(re.search(r"[a-z][^\0-\x7f](?![^\0-\x7f])|^[^\0-\x7f][a-z]", text))


def _of_a_few_characters(
    sample: bytes, everyday: list[str], close: list[str], confidence: dict[str, float]
) -> list[str]:
    """Return the encodings that are likely for a sample too short for statistics, if any.

    `everyday` has those that pass the test of everyday use, and `close` has chardet's favourites.
    Unless the two agree clearly, Chinese is preferred where it would not split a Latin word.
    """
    everyday = [e for e in everyday if e == "cp1252" or not _splits_a_latin_word(sample, e)]
    is_clear = len(close) == 1 and close[0] in everyday
    has_kana = re.search("[ぁ-ヶ]{3}", sample.decode("euc_jp", "replace"))
    if is_clear and close != ["cp949"] and (close != ["euc_jp"] or has_kana):
        return close
    chinese = [name for name in everyday if name in _DOUBLE_BYTE[:2]]
    if chinese and not (close[:1] == ["cp949"] and b" " in sample):
        best = max(confidence.get(name, 0) for name in chinese)
        likely = [name for name in chinese if confidence.get(name, 0) * _CLEAR_LEAD >= best]
        return [name for name in chinese if name in close[:1]] or likely
    usual = [name for name in close if not _is_rare(name)]
    if usual[:1] == ["cp1252"] and "cp1252" in everyday and _is_text(sample, "cp1252"):
        return usual[:1]
    return close if is_clear else []


def plausible_encodings(sample: bytes) -> list[str]:
    """Return the encodings that may fit a `telling_sample`, best first.

    A list of one means that the encoding is settled, and a longer list that it is in doubt.
    """
    is_short, share = bytes_beyond_ascii(sample) <= _FEW_BYTES, _utf8_share(sample)
    if share == 1 or (share > _PLAUSIBLE and not (is_short and _by_everyday_use(sample))):
        return ["utf-8"]
    everyday, guesses = _by_everyday_use(sample), _by_language(sample)
    close = [name for name, confidence in guesses if confidence * _LEAD >= guesses[0][1]]
    if is_short:
        sure = _of_a_few_characters(sample, everyday, close, dict(guesses))
    elif close and close[0] in everyday:
        sure = close[:1]
    elif everyday and _is_damaged(sample, everyday[0], guesses[0][1] if guesses else 0):
        sure = everyday[:1]
    elif close and (close[0] in _SINGLE_BYTE or not everyday) and _is_text(sample, close[0]):
        sure = close[:1] if len(close) == 1 or guesses[0][1] > 1.002 * guesses[1][1] else []
    else:
        sure = [name for name in everyday if name in close]
    runners_up = [name for name, _ in guesses[:2]]
    return sure or list(dict.fromkeys([*close[:3], *everyday, *runners_up, "utf-8", "cp1252"]))[:4]


def _is_damaged(sample: bytes, encoding: str, rival: float) -> bool:
    """Return whether a sample looks like text in a double-byte encoding with a few bad bytes.

    chardet rules out an encoding at its first bad byte, so it is asked again without those bytes.
    It must then prefer this encoding, with more confidence than `rival`, that of its earlier guess.
    """
    if encoding not in _DOUBLE_BYTE or decodes(sample, encoding):
        return False
    mended = sample.decode(encoding, "ignore").encode(encoding, "ignore")
    best = _by_language(mended)[:1]
    return any(name == encoding and confidence > rival for name, confidence in best)


def _is_text(sample: bytes, encoding: str) -> bool:
    """Return whether a reading has few symbols inside its words, and is not largely UTF-8."""
    text = sample.decode(encoding, "replace")
    strange = re.findall(rf"[^\W\d]{_SIGN}+[^\W\d]|[а-я]Я", text)
    is_mixed = encoding in _SINGLE_BYTE and encoding != "cp874" and _utf8_share(sample) > 0.4
    return not is_mixed and len(strange) <= 0.03 * bytes_beyond_ascii(sample)


def is_binary(head: bytes) -> bool:
    """Return whether the first bytes of a file show that it is not text.

    Text may hold a few NULs. UTF-16 and UTF-32 must have been ruled out already.
    """
    controls = 1 - len(head.translate(None, _CONTROLS)) / max(len(head), 1)
    if head.startswith(_BINARY_MAGIC) or (controls > 0.3 and len(head) > 16):
        return True
    if controls <= 0.02:
        return False
    return _utf8_share(sample := head[:SAMPLE_BYTES]) <= _PLAUSIBLE and not _by_everyday_use(sample)

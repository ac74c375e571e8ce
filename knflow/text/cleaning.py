"""The text options that rewrite text before it is split into tokens."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain
from typing import Any

from knflow.errors import import_extra
from knflow.options import SUBWORD_UNITS, TextOptions
from knflow.text import ccnet, prose
from knflow.text.subwords import decoded_after, spaced_pieces, splitter_of
from knflow.text.transcripts import only_letters

SPACED_UNITS = ("word", "prose", "kenlm")  # People put spaces between these tokens.
BOM = "\ufeff"
SOGOU_PUNCTUATION = "。；，：“”（）、？《》"
SOGOU_RANGES = ((0x4E00, 0x9FA5), (0xFF10, 0xFF19))
_KEPT = "".join(f"{chr(low)}-{chr(high)}" for low, high in SOGOU_RANGES) + SOGOU_PUNCTUATION
_NOT_SOGOU = re.compile(rf"[^{_KEPT}\s]+")
# Two letters in a row, perhaps with marks between them, in a word without Chinese or Japanese.
_SPELLED_WORD = re.compile(r"^(?!.*[\u3040-\u9fff]).*?[^\W\d_][\u0300-\u0dff]*[^\W\d_]")
_SPECIAL = re.compile(r"(<(?<!\S<)(?:unk|/?s)>)(?!\S)")
_CLOSERS = r"""[”’」』）》】"')\]]*+"""
_ABBREVIATIONS = "".join(
    rf"(?<!\b{word})"
    for word in ("[a-z]", "mr", "mrs", "ms", "dr", "prof", "st", "vs", "jr", "sr", "fig")
)
# A Western full stop ends a sentence only before a space, and not after an initial or a title.
_SENTENCE_END = re.compile(
    rf"([。！？｡][。！？!?]*+{_CLOSERS}|(?<![!?])[!?]++{_CLOSERS}(?![!-~])|"
    rf"(?=\.){_ABBREVIATIONS}\.{_CLOSERS}(?=\s))",
    re.IGNORECASE,
)


@cache
def _jieba() -> Any:
    jieba = import_extra("jieba", "chinese", "--unit jieba")
    segmenter = jieba.Tokenizer()
    # Built from its dictionary: jieba would otherwise load a cache from the shared temp folder.
    segmenter.FREQ, segmenter.total = segmenter.gen_pfdict(segmenter.get_dict_file())
    segmenter.initialized = True
    return segmenter


def rewrites(options: TextOptions) -> bool:
    """Return whether these options need `rewrite` to run before the tokeniser.

    For characters, `--clean sogou` alone does not need it, as the tokeniser applies that itself.
    """
    return (
        options.normalize != "none"
        or options.lowercase
        or options.uppercase
        or options.split_sentences
        or options.unit in ("prose", "jieba", *SUBWORD_UNITS)
        or (options.clean != "none" and (options.unit, options.clean) != ("char", "sogou"))
    )


def _sparing_specials(
    change: Callable[[str], str], text: str, options: TextOptions, joint: str
) -> str:
    """Apply a change to a text, but not to the <unk>, <s> and </s> of a text of words."""
    if options.unit not in SPACED_UNITS or "<" not in text:
        return change(text)
    parts = _SPECIAL.split(text)
    parts[::2] = map(change, parts[::2])
    return joint.join(parts)


def rewrite(text: str, options: TextOptions) -> str:
    """Return text after normalising, changing case, splitting and cleaning, as the options ask.

    Every line feed is kept, and a carriage return separates the sentences within a line. For the
    units jieba and prose, and for subwords, spaces are put between the tokens.
    """
    text = text.replace(BOM, "")
    if options.normalize == "nfkc":
        text = unicodedata.normalize("NFKC", text)
    elif options.normalize == "ccnet":
        text = ccnet.normalized(text)
    if options.lowercase:
        text = text.lower()
    elif options.uppercase:
        text = _sparing_specials(str.upper, text, options, "")
    if options.split_sentences:
        text = _SENTENCE_END.sub("\\1\r", text)
    if options.clean == "sogou":
        text = _NOT_SOGOU.sub("", text)
    elif options.clean == "letters":
        text = _sparing_specials(only_letters, text, options, " ")
    if options.unit == "jieba":
        text = " ".join(_jieba().cut(text))
    elif options.unit == "prose":
        spaced = prose.with_spaced_marks(text.encode(errors="surrogatepass"))
        text = spaced.decode(errors="surrogatepass")
    elif options.tokenizer:
        text = spaced_pieces(text, options.tokenizer)
    return text


def without_boms(chunk: bytes) -> bytes:
    """Return UTF-8 text without its byte-order marks, wherever they stand."""
    has_boms = b"\xef" in chunk  # One byte is far quicker to look for.
    return chunk.replace(BOM.encode(), b"") if has_boms else chunk


def rewrite_chunk(chunk: bytes, options: TextOptions) -> bytes:
    """Apply `rewrite` to a chunk of UTF-8, or return it as it is if no option needs that."""
    if not rewrites(options):
        return chunk
    if options.unit == "prose" and not rewrites(replace(options, unit="word")):
        return prose.with_spaced_marks(without_boms(chunk))  # It need not be decoded.
    if options.tokenizer and not rewrites(replace(options, unit="word", tokenizer=None)):
        return splitter_of(options.tokenizer).spaced(without_boms(chunk))
    return rewrite(chunk.decode(errors="ignore"), options).encode()


def sentences_of(text: str, options: TextOptions) -> list[list[str]]:
    """Return the tokens of a short text, by sentence, without using the compiled tokeniser."""
    if options.unit == "kenlm":
        text = rewrite(text, options) if rewrites(options) else text
        return [re.findall(r"[^ \t\r\0]+", line) for line in text.split("\n")]
    lines = rewrite(text.replace("\n", "\r"), options).split("\r")
    if options.tokenizer:
        return [re.findall(r"[^ \t\0]+", line) for line in lines]
    sentences = [line.split() for line in lines]
    return [list("".join(words)) for words in sentences] if options.unit == "char" else sentences


def split_tokens(text: str, options: TextOptions) -> list[str]:
    """Return the tokens of a short text as one list, without sentence boundaries."""
    return list(chain.from_iterable(sentences_of(text, options)))


def continued(text: str, tokens: Sequence[str], options: TextOptions) -> str:
    """Return a text with these tokens after it, spaced as people would write them."""
    if options.unit == "prose":
        return prose.joined(text, tokens)
    if options.tokenizer:
        added = decoded_after(text, tokens, options.tokenizer)
    elif options.unit in SPACED_UNITS:
        added = " ".join(["", *tokens])
    else:
        return text + "".join(tokens)
    return text + (added if text[-1:].strip() else added.removeprefix(" "))


def unit_warning(sample: bytes, options: TextOptions) -> str | None:
    """Return a warning if a sample of the corpus does not seem to suit `--unit`, or else None."""
    text = sample[: 1 << 14].decode(errors="ignore")
    words = text.split()
    size = sum(map(len, words))
    spelled = sum(len(word) for word in words if len(word) < 30 and _SPELLED_WORD.match(word))
    if options.unit == "char" and spelled > 0.6 * size and re.search(r"\S[ \t]+\S", text):
        return (
            "this looks like words between spaces, as in English; --unit word may be what you "
            "want, or for raw text, --unit prose"
        )
    if size < 40:
        return None
    unbroken = sum(map(len, re.findall(r"[\u3000-\u9fff\uff00-\uffef]{7,}", " ".join(words))))
    if options.unit in ("word", "prose") and unbroken > 0.5 * size:
        return (
            f"this looks like Chinese without spaces, so --unit {options.unit} makes whole phrases "
            "tokens; --unit char or --unit jieba may be what you want"
        )
    return None

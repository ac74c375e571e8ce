"""Tell pinyin from what must stay as it is in typed text, and make one lattice of both."""

import re
from collections.abc import Iterator
from functools import cache
from itertools import accumulate
from typing import NamedTuple

from knflow.apps.typing.lexicon import word_frequencies
from knflow.apps.typing.runs import LONGEST_SYLLABLE, Edge, LetterRun
from knflow.errors import import_extra

_SHORTEST_ENGLISH = 4  # Nearly any two or three letters are some English abbreviation.
_SHORTEST_EMBEDDED = 5  # Within a run of pinyin, shorter English words turn up by chance.
_MOST_TRIED = 12  # Of those words. Each try reads the whole run.
_BORROWED = 1e-5  # The frequency in Chinese text from which a word such as "app" is expected.
_LETTER = "(?:[a-zA-ZÀ-ÖØ-öø-ǜ][\u0300-\u036f]*(?:(?<=[uU]):)?)"
_ADDRESS = r"(?a:(?:https?://|ftp://|www\.)[!-+\--~]+|\w[\w.+-]{0,63}@[\w-]+(?:\.[\w-]+)+)"
_TONE = r"[1-5](?![\d%]|[.:]\d)"  # It is not the start of a number such as 12, 3.5 or 3:30.
_CONTRACTION = r"(?:[Dd]on|[Dd]oesn|[Dd]idn|[Ii]sn|[Ww]on)['’]t\b|(?:[Ii]t?|[Ll]et)['’][smdvl]+e?\b"
_PIECE = re.compile(rf"{_ADDRESS}|{_CONTRACTION}|({_LETTER}+)({_TONE})?|\d+(?:[.:]\d+)*|[^\s'’‘`]")


class SyllableLattice(NamedTuple):
    """A lattice holds the readings of some typed text, with its `edges` sorted by their ends.

    `offsets` has, for each place, the index in the text at which the rest of it starts.
    """

    edges: list[Edge]
    offsets: list[int]


@cache
def _english_words() -> frozenset[str]:
    return frozenset(import_extra("wordfreq", "chinese", "Pinyin").iter_wordlist("en", "small"))


def _is_english(typed: str) -> bool:
    """Return whether letters are a common English word that is unlikely to be meant as initials."""
    if len(typed) >= _SHORTEST_ENGLISH:
        return typed in _english_words()
    return len(typed) > 1 and typed[0] in "aeo" and word_frequencies().get(typed, 0) >= _BORROWED


def _run_of(typed: str, is_last: bool) -> LetterRun:
    """Return typed letters as a run, and decide whether its syllables may be cut short.

    They may not if it has capitals, or is a common English word that does not also read as pinyin.
    """
    run = LetterRun(re.findall(_LETTER, typed), typed.islower(), is_last)
    if not _is_english(typed):
        return run
    is_long = len(typed) >= _SHORTEST_ENGLISH
    return run._replace(may_be_short=run.is_spelled_out() if is_long else run.is_whole_syllables())


def _around_english(typed: str, whole: LetterRun) -> list[LetterRun | str]:
    """Cut pinyin at the longest English word in it, as in woyongpython; or else return [].

    The pinyin on both sides must be spelled out, and `whole`, the run of all of it, must not be.
    """
    lower, words = typed.lower(), _english_words()
    spans = [
        (start, start + size)
        for size in range(16, _SHORTEST_EMBEDDED - 1, -1)
        for start in range(len(typed) - size + 1)
        if lower[start : start + size] in words
    ]
    if not spans or whole.is_spelled_out():
        return []
    for start, stop in spans[:_MOST_TRIED]:
        before, after = _run_of(typed[:start], False), _run_of(typed[stop:], whole.is_open)
        if all(not run.letters or run.is_spelled_out() for run in (before, after)):
            pieces: list[LetterRun | str] = [before, typed[start:stop], after]
            return [each for each in pieces if isinstance(each, str) or each.letters]
    return []


def _runs_in(typed: str, is_last: bool, has_tone: bool) -> list[LetterRun | str]:
    """Return a word as one run; or as runs and literals, if it is pinyin around other letters."""
    run = _run_of(typed, is_last and not has_tone)
    endings = (run._replace(letters=run.letters[-size - 1 :]) for size in range(LONGEST_SYLLABLE))
    if has_tone and not any(ending.is_whole_syllables() for ending in endings):
        return [run._replace(may_be_short=False)]  # Such as mp3.
    parts = list(filter(None, re.split("([A-Z]{2,})", typed)))
    has_acronym = any(part.isupper() and 1 < len(part) < _SHORTEST_ENGLISH for part in parts)
    if len(parts) == 1 or (run.edges(()) and not has_acronym):
        return _around_english(typed, run) or [run]
    runs = [_run_of(part, False) for part in parts[:-1]] + [_run_of(parts[-1], run.is_open)]
    pairs = list(zip(parts, runs, strict=True))
    if all(part.isupper() or (len(part) > 1 and each.edges(())) for part, each in pairs):
        return [part if part.isupper() else each for part, each in pairs]
    return [run]


def _pieces(text: str) -> Iterator[tuple[int, LetterRun | str, str]]:
    """Yield (offset, piece, tone digit) for each run of letters and each literal."""
    # A word in capitals is pinyin only if Caps Lock seems to be on, and it is not a lone acronym.
    is_caps_lock = text.isupper() and len(text.strip()) >= _SHORTEST_ENGLISH
    end = len(text.rstrip(" '’‘`"))
    for match in _PIECE.finditer(text):
        if not match[1] or (match[1].isupper() and not is_caps_lock):
            yield match.start(), match[0], ""
            continue
        offset, is_last = match.start(), match.end() >= end
        runs = _runs_in(match[1], is_last, bool(match[2]))
        for number, run in enumerate(runs, 1):
            yield offset, run, (match[2] or "") if number == len(runs) else ""
            offset += len(run) if isinstance(run, str) else sum(map(len, run.letters))


def spell(text: str, pairs: tuple[str, ...] = ()) -> SyllableLattice:
    """Return every way to read some typed text. `pairs` are the fuzzy pairs to allow."""
    pieces = [
        (offset, piece, tone, piece.edges(pairs) if isinstance(piece, LetterRun) else [])
        for offset, piece, tone in _pieces(text)
    ]
    # Whoever puts a space after every syllable means each as it stands.
    unsplit = [[e for e in edges if (e.start, e.end) == (0, edges[0].end)] for *_, edges in pieces]
    are_unsplit = [bool(one) for one, piece in zip(unsplit, pieces, strict=True) if piece[-1]]
    is_spaced = len(are_unsplit) > 1 and all(are_unsplit)
    edges, offsets = [], list[int]()
    for (offset, piece, tone, found), whole in zip(pieces, unsplit, strict=True):
        place = len(offsets)
        if found and isinstance(piece, LetterRun):
            found = whole if is_spaced else found
            edges += [
                each._replace(start=each.start + place, end=each.end + place) for each in found
            ]
            offsets += accumulate(map(len, piece.letters[: found[0].end - 1]), initial=offset)
        else:
            letters = piece if isinstance(piece, str) else "".join(piece.letters)
            edges.append(Edge(place, place + 1, literal=letters + tone))
            offsets.append(offset)
    return SyllableLattice(sorted(edges, key=lambda edge: edge.end), [*offsets, len(text)])

"""Find all the ways to cut typed letters into whole or partial syllables, without a model."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from typing import NamedTuple

from knflow.apps.typing.lexicon import syllables, word_frequencies
from knflow.errors import OptionError, import_extra
from knflow.text.chinese import toneless

FUZZY_PAIRS = ("z/zh", "c/ch", "s/sh", "n/l", "in/ing", "en/eng", "an/ang")
# Each is the log10 of P(letters | syllable), roughly. They were fitted on dev text.
INITIAL = -0.7
VOWEL_AS_INITIAL = -1.0  # a, e and o are whole syllables too.
UNFINISHED = -0.3
SEEMS_FINISHED = -1.0  # As "xia" on the way to "xiang".
FUZZY = -0.7
SUFFIX_R = -0.3
UNMARKED_VOWEL = -1.0  # For reading "xian" as xi'an, whose apostrophe the spelling rules demand.
_LONGEST = 6  # zhuang
_SHORTEST_ENGLISH = 4  # Nearly any two or three letters are some English abbreviation.
_SHORTEST_EMBEDDED = 5  # Within a run of pinyin, shorter English words turn up by chance.
_BORROWED = 1e-5  # The frequency in Chinese text from which a word such as "app" is expected.
_INITIALS = re.compile("[zcs]h|[a-hj-tw-z]")
_LETTER = "(?:[a-zA-ZÀ-ÖØ-öø-ǜ][\u0300-\u036f]*(?:(?<=[uU]):)?)"
_ADDRESS = r"(?a:(?:https?://|ftp://|www\.)[!-+\--~]+|\w[\w.+-]{0,63}@[\w-]+(?:\.[\w-]+)+)"
_TONE = r"[1-5](?![\d%]|[.:]\d)"  # It is not the start of a number such as 12, 3.5 or 3:30.
_CONTRACTION = r"(?:[Dd]on|[Dd]oesn|[Dd]idn|[Ii]sn|[Ww]on)['’]t\b|(?:[Ii]t?|[Ll]et)['’][smdvl]+e?\b"
_PIECE = re.compile(rf"{_ADDRESS}|{_CONTRACTION}|({_LETTER}+)({_TONE})?|\d+(?:[.:]\d+)*|[^\s'’‘`]")


class Edge(NamedTuple):
    """An edge is one way to read the input from the place `start` to the place `end`.

    Places count the letters of pinyin and the literals, and not the separators. An edge is either
    any syllable with an id from `first` up to `stop`, or a `literal`, which stays as it is. `cost`
    is roughly log10 P(letters | syllable), so it is never above 0.
    """

    start: int
    end: int
    first: int = 0
    stop: int = 0
    cost: float = 0.0
    literal: str = ""


class SyllableLattice(NamedTuple):
    """A lattice holds the readings of some typed text, with its `edges` sorted by their ends.

    `offsets` has, for each place, the index in the text at which the rest of it starts.
    """

    edges: list[Edge]
    offsets: list[int]


def fuzzy_pairs(fuzzy: bool | str | Iterable[str]) -> tuple[str, ...]:
    """Return the pairs that an option names. Raises OptionError for an unknown one."""
    if isinstance(fuzzy, bool):
        return FUZZY_PAIRS if fuzzy else ()
    names = re.findall(r"[^\s,]+", fuzzy) if isinstance(fuzzy, str) else list(fuzzy)
    if unknown := [name for name in names if name not in FUZZY_PAIRS]:
        raise OptionError(f"{unknown[0]} is not a fuzzy pair. They are {', '.join(FUZZY_PAIRS)}.")
    return tuple(pair for pair in FUZZY_PAIRS if pair in names)


def _sound_alikes(letters: str, pairs: tuple[str, ...]) -> dict[str, float]:
    """Return the spellings that the typist may mean by these letters, each with its cost."""
    found = {letters: 0.0}
    for one, other in (pair.split("/") for pair in pairs):
        pattern = f"({other}|{one})$" if one[0] in "aei" else f"^({other}|{one})"
        for spelling, cost in list(found.items()):
            if match := re.search(pattern, spelling):
                swapped = re.sub(pattern, other if match[0] == one else one, spelling)
                found.setdefault(swapped, cost + FUZZY)
    return found


@lru_cache(maxsize=1 << 14)
def _meanings(
    letters: str, may_be_short: bool, is_last: bool, pairs: tuple[str, ...]
) -> list[tuple[int, int, float]]:
    """Return the syllables that some letters may stand for, as runs of ids: (first, stop, cost).

    With `may_be_short` they may be an initial, or any start of a syllable if `is_last` too.
    """
    found = []
    for spelling, cost in _sound_alikes(letters, pairs).items():
        whole = syllables().ids.get(toneless(spelling))
        is_whole = whole is not None and bool(re.search("[aeiouv]", spelling))
        if whole is not None and (is_whole or spelling in ("ng", "hm", "hng")):
            found.append((whole, whole + 1, cost if is_whole else cost + 2 * INITIAL))
        if not may_be_short or not (is_last or _INITIALS.fullmatch(spelling)):
            continue
        run = syllables().beginning_with(re.sub("(?<=^[jqxy])v", "u", spelling))
        if is_last:
            cost += SEEMS_FINISHED if is_whole else UNFINISHED
        else:
            cost += VOWEL_AS_INITIAL if is_whole else INITIAL
        longer = run[1:] if is_whole else run  # The whole syllable was added above.
        if longer:
            found.append((longer.start, longer.stop, cost))
    return found


class _Run(NamedTuple):
    """A run is some letters with no separator among them."""

    letters: list[str]  # As they were typed, each with its tone mark.
    may_be_short: bool  # Whether its syllables may be cut to their initials,
    is_open: bool  # and whether its last one may still be on its way.

    @property
    def plain(self) -> str:
        """These are the letters in lower case, without tone marks, and with v for ü."""
        marked = unicodedata.normalize("NFD", "".join(self.letters).lower())
        return re.sub("[\u0300-\u036f:]", "", re.sub("u[\u0308:]", "v", marked))

    def edges(self, pairs: tuple[str, ...]) -> list[Edge]:
        """Return the edges of every complete split; none if there is no such split."""
        plain, found = self.plain, []
        leads_to_end = {len(plain)}
        for start in reversed(range(len(plain))):
            for end in sorted(leads_to_end.intersection(range(start + 1, start + _LONGEST + 1))):
                is_last = self.is_open and end == len(plain)
                extra = UNMARKED_VOWEL if start and plain[start] in "aeo" else 0
                for first, stop, cost in _meanings(
                    plain[start:end], self.may_be_short, is_last, pairs
                ):
                    found.append(Edge(start, end, first, stop, cost + extra))
                    leads_to_end.add(start)
                if (
                    start and self.may_be_short and plain[start:end] == "r"
                ):  # The suffix 儿, as in "zher".
                    er = syllables().ids["er"]
                    found.append(Edge(start, end, er, er + 1, SUFFIX_R))
                    leads_to_end.add(start)
        return found if 0 in leads_to_end else []

    def is_whole_syllables(self) -> bool:
        """Return whether the letters split into syllables with none cut short."""
        return bool(self._replace(may_be_short=False).edges(()))

    def is_spelled_out(self) -> bool:
        """Return whether the letters are whole syllables, but for a last one that is on its way."""
        size = len(self.letters)
        cuts = range(max(size - _LONGEST, 0), size) if self.is_open else ()
        return self.is_whole_syllables() or any(
            syllables().beginning_with("".join(self.letters[cut:]).lower())
            and (not cut or self._replace(letters=self.letters[:cut]).is_whole_syllables())
            for cut in cuts
        )


@cache
def _english_words() -> frozenset[str]:
    return frozenset(import_extra("wordfreq", "chinese", "Pinyin").iter_wordlist("en", "small"))


def _is_english(typed: str) -> bool:
    """Return whether letters are a common English word that is unlikely to be meant as initials."""
    if len(typed) >= _SHORTEST_ENGLISH:
        return typed in _english_words()
    return len(typed) > 1 and typed[0] in "aeo" and word_frequencies().get(typed, 0) >= _BORROWED


def _run_of(typed: str, is_last: bool) -> _Run:
    """Return typed letters as a run, and decide whether its syllables may be cut short.

    They may not if it has capitals, or is a common English word that does not also read as pinyin.
    """
    run = _Run(re.findall(_LETTER, typed), typed.islower(), is_last)
    if not _is_english(typed):
        return run
    is_long = len(typed) >= _SHORTEST_ENGLISH
    return run._replace(may_be_short=run.is_spelled_out() if is_long else run.is_whole_syllables())


def _around_english(typed: str, is_open: bool) -> list[_Run | str]:
    """Cut pinyin at the longest English word in it, as in woyongpython; or else return [].

    The pinyin on both sides must be spelled out, and the letters as a whole must not be.
    """
    lower, words = typed.lower(), _english_words()
    spans = [
        (start, start + size)
        for size in range(16, _SHORTEST_EMBEDDED - 1, -1)
        for start in range(len(typed) - size + 1)
        if lower[start : start + size] in words
    ]
    if not spans or _run_of(typed, is_open).is_spelled_out():
        return []
    for start, stop in spans:
        before, after = _run_of(typed[:start], False), _run_of(typed[stop:], is_open)
        if all(not run.letters or run.is_spelled_out() for run in (before, after)):
            pieces: list[_Run | str] = [before, typed[start:stop], after]
            return [each for each in pieces if isinstance(each, str) or each.letters]
    return []


def _runs_in(typed: str, is_last: bool, has_tone: bool) -> list[_Run | str]:
    """Return a word as one run; or as runs and literals, if it is pinyin around other letters."""
    run = _run_of(typed, is_last and not has_tone)
    if has_tone and not any(
        run._replace(letters=run.letters[cut:]).is_whole_syllables() for cut in range(len(typed))
    ):
        return [run._replace(may_be_short=False)]  # Such as mp3.
    parts = list(filter(None, re.split("([A-Z]{2,})", typed)))
    has_acronym = any(part.isupper() and 1 < len(part) < _SHORTEST_ENGLISH for part in parts)
    if len(parts) == 1 or (run.edges(()) and not has_acronym):
        return _around_english(typed, run.is_open) or [run]
    runs = [_run_of(part, False) for part in parts[:-1]] + [_run_of(parts[-1], run.is_open)]
    pairs = list(zip(parts, runs, strict=True))
    if all(part.isupper() or (len(part) > 1 and each.edges(())) for part, each in pairs):
        return [part if part.isupper() else each for part, each in pairs]
    return [run]


def _pieces(text: str) -> Iterator[tuple[int, _Run | str, str]]:
    """Yield (offset, piece, tone digit) for each run of letters and each literal."""
    # A word in capitals is pinyin only if Caps Lock seems to be on, and it is not a lone acronym.
    is_caps_lock = text.isupper() and len(text.strip()) >= _SHORTEST_ENGLISH
    for match in _PIECE.finditer(text):
        if not match[1] or (match[1].isupper() and not is_caps_lock):
            yield match.start(), match[0], ""
            continue
        offset, is_last = match.start(), not text[match.end() :].strip(" '’‘`")
        runs = _runs_in(match[1], is_last, bool(match[2]))
        for number, run in enumerate(runs, 1):
            yield offset, run, (match[2] or "") if number == len(runs) else ""
            offset += len(run) if isinstance(run, str) else sum(map(len, run.letters))


def spell(text: str, pairs: tuple[str, ...] = ()) -> SyllableLattice:
    """Return every way to read some typed text. `pairs` are the fuzzy pairs to allow."""
    pieces = [
        (offset, piece, tone, piece.edges(pairs) if isinstance(piece, _Run) else [])
        for offset, piece, tone in _pieces(text)
    ]
    # Whoever puts a space after every syllable means each as it stands.
    unsplit = [[e for e in edges if (e.start, e.end) == (0, edges[0].end)] for *_, edges in pieces]
    are_unsplit = [bool(one) for one, piece in zip(unsplit, pieces, strict=True) if piece[-1]]
    is_spaced = len(are_unsplit) > 1 and all(are_unsplit)
    edges, offsets = [], list[int]()
    for (offset, piece, tone, found), whole in zip(pieces, unsplit, strict=True):
        place = len(offsets)
        if found and isinstance(piece, _Run):
            found = whole if is_spaced else found
            edges += [
                each._replace(start=each.start + place, end=each.end + place) for each in found
            ]
            offsets += [offset + sum(map(len, piece.letters[:at])) for at in range(found[0].end)]
        else:
            letters = piece if isinstance(piece, str) else "".join(piece.letters)
            edges.append(Edge(place, place + 1, literal=letters + tone))
            offsets.append(offset)
    return SyllableLattice(sorted(edges, key=lambda edge: edge.end), [*offsets, len(text)])

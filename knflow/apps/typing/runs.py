"""Find all the ways to cut a run of letters into whole or partial syllables, without a model."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from knflow.apps.typing.lexicon import syllables
from knflow.errors import OptionError
from knflow.text.chinese import toneless

FUZZY_PAIRS = ("z/zh", "c/ch", "s/sh", "n/l", "in/ing", "en/eng", "an/ang")
# Each is the log10 of P(letters | syllable), roughly. They were fitted on dev text.
INITIAL = -0.7
VOWEL_AS_INITIAL = -1.0  # a, e and o are whole syllables too.
UNFINISHED = -0.3
SEEMS_FINISHED = -1.0  # As "xia" on the way to "xiang".
FUZZY = -0.7
UNMARKED_VOWEL = -1.0  # For reading "xian" as xi'an, whose apostrophe the spelling rules demand.
SUFFIX_R = -0.3  # This one is set by judgement.
LONGEST_SYLLABLE = 6  # zhuang
_INITIALS = re.compile("[zcs]h|[a-hj-tw-z]")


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


class LetterRun(NamedTuple):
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
            for end in sorted(
                leads_to_end.intersection(range(start + 1, start + LONGEST_SYLLABLE + 1))
            ):
                is_last = self.is_open and end == len(plain)
                extra = UNMARKED_VOWEL if start and plain[start] in "aeo" else 0
                meanings = _meanings(plain[start:end], self.may_be_short, is_last, pairs)
                if start and self.may_be_short and plain[start:end] == "r":  # 儿, as in "zher".
                    er = syllables().ids["er"]
                    meanings = [*meanings, (er, er + 1, SUFFIX_R)]
                for first, stop, cost in meanings:
                    found.append(Edge(start, end, first, stop, cost + extra))
                    leads_to_end.add(start)
        return found if 0 in leads_to_end else []

    def is_whole_syllables(self) -> bool:
        """Return whether the letters split into syllables with none cut short."""
        return bool(self._replace(may_be_short=False).edges(()))

    def is_spelled_out(self) -> bool:
        """Return whether the letters are whole syllables, but for a last one that is on its way."""
        size = len(self.letters)
        cuts = range(max(size - LONGEST_SYLLABLE, 0), size) if self.is_open else ()
        return self.is_whole_syllables() or any(
            syllables().beginning_with("".join(self.letters[cut:]).lower())
            and (not cut or self._replace(letters=self.letters[:cut]).is_whole_syllables())
            for cut in cuts
        )

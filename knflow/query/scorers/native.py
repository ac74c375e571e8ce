"""Define the base of the n-gram scorers whose kernels read the model in place."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import permutations
from typing import Any

from knflow.errors import ModelError
from knflow.estimate.tables import TOO_HIGH
from knflow.formats.info import ModelInfo
from knflow.query.kernels.lines import CHARACTERS, LOWEST_LOG10, WORDS, LineScorer
from knflow.query.scorers.base import Scorer
from knflow.runtime.arrays import Floats, Ids
from knflow.text.specials import END, UNK
from knflow.text.vocabulary import Vocabulary


class NativeScorer(Scorer):
    """A native scorer can tokenise and score a line in a single call to a kernel."""

    _splits_natively = True

    def __init__(self, info: ModelInfo) -> None:
        self.info = info

    @abstractmethod
    def line_scorer(self, splitting: int, roles: Ids) -> LineScorer:
        """Return a `LineScorer` for this model. That class explains the arguments."""

    @abstractmethod
    def matches(self, ids: Ids, bos: bool, separator: int = END) -> tuple[Floats, Ids]:
        """Return each token's log10 probability, and the length of the n-gram that gave it.

        The history starts afresh after each `separator`, with <s> if `bos`.
        """

    @abstractmethod
    def stepping(self) -> tuple[Callable[..., float], Any, Any]:
        """Return the kernel that scores one word after a state, and its first two arguments.

        See `trie_histories.advance` for how it is called.
        """

    @abstractmethod
    def damage(self) -> ModelError:
        """Return the error for a score that is not a number."""

    def doubt(self, highest: float) -> None:
        """Raise ModelError if a result that is no likely log10 probability comes from damage.

        `highest` is that result, or the highest of several. A foreign model may have odd values of
        its own, so unless this one is impossible, `verify` decides, once.
        """
        if not highest < TOO_HIGH:
            raise self.damage()
        self.verify_once()

    def sound(self, log10s: Floats) -> Floats:
        """Return some log10 probabilities, after `doubt` if any is unlikely."""
        if len(log10s) and not ((highest := log10s.max()) <= 0 and log10s.min() > LOWEST_LOG10):
            self.doubt(highest)
        return log10s

    @property
    def stored_words(self) -> Vocabulary:
        """This is the vocabulary as the kernels look it up, which may not be in UTF-8."""
        return self.vocabulary

    def as_stored(self, text: str | bytes) -> bytes:
        """Return the words of a text spelled as the model stores them, with spaces between.

        This serves a model from a file that is not in UTF-8. Each word is tried as it is, and then
        converted each way between the two encodings. A word that is never found stays as it is.
        """

        def respelled(word: bytes) -> Iterator[bytes]:
            yield word
            for source, target in permutations(("utf-8", self.info.encoding or "utf-8")):
                with suppress(UnicodeError):
                    yield word.decode(source).encode(target)

        def is_known(word: bytes) -> bool:
            return self.stored_words.id_of(word.decode(errors="surrogateescape"), UNK) != UNK

        words = (text.encode(errors="surrogateescape") if isinstance(text, str) else text).split()
        return b" ".join(next(filter(is_known, respelled(word)), word) for word in words)

    @cached_property
    def _lines(self) -> LineScorer | None:
        """This scores raw text in one call, or is None if the model needs the general path."""
        if not (self.has_boundaries and self._splits_natively):
            return None
        splitting = CHARACTERS if self.info.text.unit == "char" else WORDS
        return self.line_scorer(splitting, self.encoder.table)

    def score_text(self, text: str, bos: bool, eos: bool) -> float:
        if (lines := self._lines) is None:
            return super().score_text(text, bos, eos)
        if self.encoder.takes_text_as_it_is and text.isascii():
            return lines.score(text, bos, eos)
        line = text.replace("\n", "\r").encode(errors="surrogatepass")
        return lines.score(self.encoder.prepared(line), bos, eos)

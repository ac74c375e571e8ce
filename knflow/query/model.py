"""`Model`: the library's front door."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from knflow import machine
from knflow.errors import ModelError, OptionError
from knflow.formats.info import ModelInfo
from knflow.formats.kinds import model_file
from knflow.options import LayoutOptions
from knflow.parallel import ordered_map
from knflow.query.evaluation import Evaluation, ScoredChunk, as_line, chunks_of, evaluate
from knflow.query.loading import open_scorer, trie_behind
from knflow.query.scorer import Scorer
from knflow.text.account import Account
from knflow.text.cleaning import sentences_of, split_tokens
from knflow.text.vocabulary import BEGIN, END, SPECIALS, UNK

if TYPE_CHECKING:
    import pandas as pd

    from knflow.formats.trie import Trie
    from knflow.query.explanation import TokenScore
    from knflow.text.tokenizer import Encoder

MODES = ("precise", "fast")


class Prediction(NamedTuple):
    token: str
    probability: float


class Model:
    """A language model: an output folder, a .knm, .sqlite or ARPA file, or a mixture.

    It takes raw text, and applies the text options that it was built with. Scores are log10.
    """

    def __init__(self, path: str | os.PathLike[str] = "output", *, unit: str | None = None) -> None:
        """`unit` is for an ARPA file from another toolkit, if its vocabulary does not tell."""
        self.path: Path | None = model_file(path)
        self._scorer = open_scorer(self.path, unit)

    @classmethod
    def _of(cls, scorer: Scorer) -> Self:
        model = cls.__new__(cls)
        model.path, model._scorer = None, scorer
        return model

    def __repr__(self) -> str:
        return f"<Model {self.path or 'in memory'}: order {self.order}, {self.info.smoothing}>"

    def __reduce__(self) -> tuple[Any, ...]:
        if self.path is None:
            raise ModelError(
                "this model is only in memory. Save it and open the file, to pickle it."
            )
        return type(self), (self.path.absolute(),), {"_unit": self.info.text.unit}

    def __setstate__(self, state: dict[str, str]) -> None:
        if self.path and state["_unit"] != self.info.text.unit:
            self._scorer = open_scorer(self.path, state["_unit"])

    @property
    def info(self) -> ModelInfo:
        return self._scorer.info

    @property
    def order(self) -> int:
        return self.info.order

    @property
    def vocabulary(self) -> list[str]:
        """Every token that can be predicted: <unk>, </s> if there are boundaries, and the rest."""
        unk, _, end, *rest = self._scorer.vocabulary.tokens
        return [unk, *[end] * self._has_boundaries, *rest]

    @property
    def components(self) -> list[tuple[str, float]]:
        """A mixture's models and caches, by name, with their weights. Other models have none."""
        return self._scorer.components()

    def tokenize(self, text: str) -> list[str]:
        """The tokens that the model sees in a text."""
        return split_tokens(text, self.info.text)

    def probability(self, token: str, context: str | Sequence[str] = "") -> float:
        """P(token | context). Nothing is put before the context; it may itself start with <s>."""
        tokens = self._literally(token)
        if len(tokens) > 1:
            raise OptionError(
                f"{token!r} is {len(tokens)} tokens, not one. Use score() for a text."
            )
        before = self._literally(context) if isinstance(context, str) else list(context)
        *history, last = self._scorer.vocabulary.ids_of([*before, *(tokens or ["<unk>"])]).tolist()
        if last == BEGIN or (last == END and not self._has_boundaries):
            return 0.0
        if self._scorer.adapts:
            return float(10 ** self._scorer.distribution(history)[last])
        return float(10 ** self._scorer.last_scores(np.array([[*history, last]], np.int32))[0])

    def score(self, text: str, *, bos: bool = True, eos: bool = True) -> float:
        """The log10 probability of a sentence. For a fragment, turn `bos` or `eos` off."""
        ids = self._encoder.encode(as_line(text)).ids
        log10s = self._scorer.score(ids, bos)
        return float((log10s if eos and self._has_boundaries else log10s[ids != END]).sum())

    def score_many(
        self, lines: Iterable[str], *, bos: bool = True, eos: bool = True
    ) -> list[float]:
        """One score per line, on all cores. A model that adapts takes the lines as one document."""
        scored = self._scored(chunks_of(lines), bos=bos, eos=eos)
        return list(chain.from_iterable(chunk.line_scores.tolist() for chunk in scored))

    def evaluate(self, lines: Iterable[str]) -> Evaluation:
        """Perplexity and its relatives. Blank lines are skipped."""
        return self._evaluate(chunks_of(lines))

    def perplexity(self, lines: Iterable[str]) -> float:
        return self.evaluate(lines).perplexity

    def predict(
        self, text: str = "", k: int = 5, *, mode: str = "precise", bos: bool = True
    ) -> list[Prediction]:
        """The `k` best next tokens. `precise` ranks by probability, `fast` by raw counts."""
        if mode not in MODES:
            raise OptionError(f"mode cannot be {mode!r}. The choices are precise and fast.")
        if k < 1:
            raise OptionError(f"k cannot be {k}. Ask for one token or more.")
        tokens = self._scorer.vocabulary.tokens
        best = self._scorer.best(self._history(text, bos), k, mode == "fast")
        return [Prediction(tokens[token], probability) for token, probability in best]

    def explain(self, text: str, *, bos: bool = True, eos: bool = True) -> list["TokenScore"]:
        """Each token's score, and what each order or component adds to it."""
        from knflow.query.explanation import explain

        return explain(self._scorer, text, bos, eos and self._has_boundaries)

    def to_frame(self, n: int | None = None) -> "pd.DataFrame":
        """The n-grams, of one order or of all: n, context, token, count, log10_probability."""
        from knflow.query.frames import ngram_frame

        if n is not None and not 1 <= n <= self.order:
            raise OptionError(f"n cannot be {n}. This model has the orders 1 to {self.order}.")
        return ngram_frame(self._trie("to_frame"), [n] if n else range(1, self.order + 1))

    def save(
        self, path: str | os.PathLike[str], *, layout: str = "fast", quantize: int | None = None
    ) -> None:
        """Write an n-gram model as .knm, .sqlite, .arpa or .arpa.gz; or a mixture as .json."""
        from knflow.formats.conversion import write_ngram_model
        from knflow.query.mixture import MixtureScorer
        from knflow.query.mixture_file import write_mixture

        if isinstance(self._scorer, MixtureScorer) and Path(path).suffix == ".json":
            write_mixture(self._scorer, Path(path))
            return
        write_ngram_model(
            self._trie(f"saving as {Path(path).name}"), Path(path), LayoutOptions(layout, quantize)
        )

    # What follows serves knflow's own commands and applications. It is not public.

    @property
    def _has_boundaries(self) -> bool:
        return self.info.text.boundaries == "sentence"

    @cached_property
    def _encoder(self) -> "Encoder":
        from knflow.text.tokenizer import Encoder

        return Encoder(self._scorer.vocabulary, self.info.text)

    def _trie(self, purpose: str) -> "Trie":
        return trie_behind(self._scorer, purpose)

    def _need_probabilities(self, purpose: str) -> None:
        if not self.info.is_normalised:
            raise ModelError(
                f"{purpose} needs probabilities, and {self.info.smoothing} gives only scores. "
                "Build with another --smoothing."
            )

    def _need_characters(self, purpose: str) -> None:
        """For the applications that try many alternatives within one sentence."""
        if self.info.text.unit != "char":
            raise ModelError(f"{purpose} needs a model of characters. Build one with --unit char.")
        if self._scorer.adapts:
            raise ModelError(
                f"{purpose} cannot use a cache or a recurrent model, which follow one text from "
                "its start. Name an n-gram or class model, or a mixture of those."
            )

    def _literally(self, text: str) -> list[str]:
        """Like `tokenize`, but <s>, </s> and <unk> are tokens in any unit."""
        parts = re.split(
            r"(</?s>|<unk>)" if self.info.text.unit != "word" else r"(?<!\S)(</?s>|<unk>)(?!\S)",
            text,
        )
        return [
            token
            for part in parts
            for token in ([part] if part in SPECIALS else self.tokenize(part))
        ]

    def _history(self, text: str, bos: bool) -> list[int]:
        index, start = self._scorer.vocabulary.index, [BEGIN] * self._has_boundaries
        history = start * bos
        for number, sentence in enumerate(sentences_of(text, self.info.text)):
            for token in [END] * bool(number) + [index.get(token, UNK) for token in sentence]:
                if token not in (BEGIN, END):
                    history.append(token)
                elif history[-1:] != [BEGIN]:
                    history += start or [END]
        return history

    def _scored(
        self,
        chunks: Iterable[bytes],
        *,
        bos: bool = True,
        eos: bool = True,
        keep_blank: bool = True,
    ) -> Iterator[ScoredChunk]:
        session, counts_ends = self._scorer.session(), eos and self._has_boundaries

        def score(chunk: bytes) -> ScoredChunk:
            encoded = self._encoder.encode(chunk, keep_blank)
            log10s = session(encoded.ids, bos)
            if not counts_ends:
                log10s[encoded.ids == END] = 0
            return ScoredChunk(encoded.ids, log10s, encoded.line_ends, counts_ends)

        chunks = iter(chunks)
        first = list(islice(chunks, 2))  # One chunk needs no threads.
        alone = self._scorer.adapts or len(first) < 2
        yield from ordered_map(
            score, chain(first, chunks), 1 if alone else machine.cores(), ahead=4
        )

    def _evaluate(self, chunks: Iterable[bytes]) -> Evaluation:
        self._need_probabilities("perplexity")
        if self.info.text.dedupe:
            from knflow.text.cleaning import rewrite_chunk
            from knflow.text.dedupe import dedupe

            chunks = dedupe((rewrite_chunk(chunk, self.info.text) for chunk in chunks), Account())
        return evaluate(self._scored(chunks, keep_blank=False))

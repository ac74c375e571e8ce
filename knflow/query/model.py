"""`Model` is the public class for querying a language model. It passes the work to a `Scorer`."""

import os
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from knflow.errors import ModelError, OptionError
from knflow.formats.info import ModelInfo
from knflow.formats.kinds import model_file
from knflow.options import ConvertOptions
from knflow.query.completion import best_completions
from knflow.query.evaluation import Evaluation
from knflow.query.loading import (
    open_scorer,
    refuse_another_model,
    trie_behind,
    verified_trie,
    warn_of_subwords,
)
from knflow.query.scorers.base import Best, Scorer
from knflow.query.texts import evaluate_chunks, history_of, literal_tokens, scored_chunks
from knflow.query.tokenizer_ids import TokenizerIds
from knflow.runtime.arguments import checked, checker
from knflow.runtime.arrays import Floats
from knflow.runtime.files import refuse_to_overwrite
from knflow.runtime.parallel import Budget
from knflow.text.specials import BEGIN, END, OOV
from knflow.text.strings import Lines, chunks_of

if TYPE_CHECKING:
    import pandas as pd

    from knflow.query.explanation import TokenScore

MODES = ("precise", "fast")
_new = tuple.__new__  # It makes a named tuple in half the time.
_as_text, _as_bos, _as_eos = checker("text", str), checker("bos", bool), checker("eos", bool)


class Prediction(NamedTuple):
    """A prediction is a `token` that may come next, with its `probability`.

    The probability is not a logarithm. Under stupid back-off, it is only a score.

    >>> import knflow
    >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
    >>> token, probability = model.predict("the")[0]
    >>> token, round(probability, 2)
    ('cat', 0.49)
    """

    token: str
    probability: float


def _check_ranking(k: int, mode: str) -> None:
    if mode not in MODES:
        raise OptionError(f"mode cannot be {mode!r}. The choices are precise and fast.")
    if k < 1:
        raise OptionError(f"k cannot be {k}. Ask for one token or more.")


class Model:
    """A model scores text and predicts what comes next. Its scores are log10 probabilities.

    `path` is a build's output folder, or a file: .knm, .sqlite, ARPA, a KenLM binary, a recurrent
    model or a mixture's .json. Methods take raw text, and apply the text options that the model was
    built with. Like every function of knflow's, they raise OptionError for an argument of a type
    that they cannot use.

    Another toolkit's file does not say how its text was split. For such a file, `unit` says what a
    token is (such as "char" or "word"), `tokenizer` is the path of its SentencePiece model or
    tokenizer.json, and `normalize` is "none", "nfkc" or "ccnet".

    Raises ModelError if the file is missing or damaged, and OptionError if one of the three options
    contradicts what the file stores.

    >>> import knflow
    >>> knflow.train(["the cat sat", "the dog sat"], unit="word").save("pets.knm")
    >>> knflow.Model("pets.knm")
    <Model pets.knm: order 3, modified-kn>
    """

    _ids: TokenizerIds | None = None

    @checked
    def __init__(
        self,
        path: str | os.PathLike[str] = "output",
        *,
        unit: str | None = None,
        tokenizer: str | os.PathLike[str] | None = None,
        normalize: str | None = None,
    ) -> None:
        """Open the model at `path`. The class's docstring explains the arguments."""
        self.path: Path | None = model_file(path)
        self._absolute = self.path.absolute()  # The working folder may change before a pickle.
        given = {"unit": unit, "tokenizer": tokenizer, "normalize": normalize}
        self._scorer = open_scorer(self.path, given)
        if not unit:
            warn_of_subwords(self.path, self._scorer)

    def __repr__(self) -> str:
        return f"<Model {self.path or 'in memory'}: order {self.order}, {self.info.smoothing}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the file's path and the model's fingerprint, and not the n-grams."""
        if self.path is None:
            raise ModelError(
                "this model is only in memory. Save it and open the file, to pickle it."
            )
        text = self.info.text
        given = {"unit": text.unit, "tokenizer": text.tokenizer, "normalize": text.normalize}
        state = {"path": self._absolute, "given": given, "fingerprint": self._scorer.fingerprint()}
        return object.__new__, (type(self),), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "given" in state:
            self.path = self._absolute = state["path"]
            self._scorer = open_scorer(state["path"], state["given"])
            refuse_another_model(state["path"], self._scorer, state["fingerprint"])
        elif self.path and state["_unit"] != self.info.text.unit:  # As knflow 1.0 pickled it.
            self._scorer = open_scorer(self.path, {"unit": state["_unit"]})

    @property
    def info(self) -> ModelInfo:
        """These are the model's facts, such as its smoother and its number of n-grams per order.

        >>> import knflow
        >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
        >>> model.info.smoothing, model.info.ngrams
        ('modified-kn', [8, 8, 8])
        """
        return self._scorer.info

    @property
    def order(self) -> int:
        """This is the length of the model's longest n-grams.

        >>> import knflow
        >>> knflow.train(["the cat sat"], order=2).order
        2
        """
        return self.info.order

    @property
    def vocabulary(self) -> list[str]:
        """This lists every token that can come next, in the order that `distribution` uses.

        It has <unk>, and </s> if the model has sentence boundaries. It never has <s>.

        >>> import knflow
        >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
        >>> model.vocabulary
        ['<unk>', '</s>', 'cat', 'dog', 'ran', 'sat', 'the']
        """
        tokens = list(self._scorer.vocabulary.tokens)
        for index in reversed(self._scorer.unpredicted):
            del tokens[index]
        return tokens

    @property
    def components(self) -> list[tuple[str, float]]:
        """This lists the name and weight of each model and cache in a mixture.

        It is empty for any other kind of model.

        >>> import knflow
        >>> models = [knflow.train(["the cat sat"]), knflow.train(["the dog ran"])]
        >>> knflow.mix(models, weights=[3, 1]).components
        [('model 1', 0.75), ('model 2', 0.25)]
        """
        return self._scorer.components()

    @checked
    def tokenize(self, text: str) -> list[str]:
        """Return the tokens of `text` under the model's text options.

        A token that is out of the vocabulary is returned as it is, and not as <unk>.

        >>> import knflow
        >>> model = knflow.train(["the cat sat"], unit="word", lowercase=True)
        >>> model.tokenize("The cat flew")
        ['the', 'cat', 'flew']
        """
        return self._scorer.encoder.tokens(text)

    @checked
    def probability(self, token: str, context: str | Sequence[str] = "") -> float:
        """Return P(token | context), as a probability and not as a logarithm.

        `context` is raw text, or a sequence of tokens. No <s> is put before it, but it may itself
        start with one. A `token` that is out of the vocabulary counts as <unk>. Raises OptionError
        if `token` splits into several tokens.

        >>> import knflow
        >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
        >>> round(model.probability("cat", "the"), 2)
        0.32
        >>> round(model.probability("cat", ["<s>", "the"]), 2)
        0.49
        """
        tokens = literal_tokens(token, self._scorer.encoder)
        if len(tokens) > 1:
            raise OptionError(
                f"{token!r} is {len(tokens)} tokens, not one. Use score() for a text."
            )
        before = literal_tokens(context, self._scorer.encoder)
        *history, last = self._scorer.vocabulary.ids_of([*before, *(tokens or ["<unk>"])]).tolist()
        if last == BEGIN or (last == END and not self._scorer.has_boundaries):
            return 0.0
        if self._scorer.adapts:
            return float(10 ** self._scorer.distribution(history)[last])
        return float(10 ** self._scorer.last_scores(np.array([[*history, last]], np.int32))[0])

    @checked
    def count(self, text: str | Sequence[str]) -> int:
        """Return how often an n-gram occurs in the corpus, whatever counts the smoother uses.

        `text` is raw text or a sequence of tokens, and may have <s> and </s>. Each of those occurs
        once per sentence. An n-gram that the model does not list has the count 0, even if it was
        pruned or its tokens were cut from the vocabulary.

        Raises OptionError unless there are from 1 to `order` tokens, and ModelError if the model
        does not store the counts of that order.

        >>> import knflow
        >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
        >>> model.count("the cat"), model.count("<s>"), model.count("cat the")
        (2, 3, 0)
        """
        from knflow.query.counts import count_of

        tokens = literal_tokens(text, self._scorer.encoder)
        if not 1 <= len(tokens) <= self.order:
            raise OptionError(
                f"the text has {len(tokens)} tokens. Give an n-gram of 1 to {self.order}."
            )
        return count_of(self._scorer, self._scorer.vocabulary.ids_of(tokens, OOV).tolist())

    def score(self, text: str, *, bos: bool = True, eos: bool = True) -> float:
        """Return the log10 probability of `text`, in which a line break starts a new sentence.

        With `bos`, each sentence begins after <s>. With `eos`, the probability of its </s> is
        included. Turn them off to score a fragment. A model with `boundaries` "none" has neither
        token: it ignores `eos`, and with `bos` it gives a first token its relative frequency.

        >>> import knflow
        >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
        >>> round(model.score("the cat sat"), 2)
        -1.02
        >>> round(model.score("cat sat", bos=False, eos=False), 2)
        -1.33
        """
        if type(text) is str and type(bos) is type(eos) is bool:  # `checked` would double the time.
            return self._scorer.score_text(text, bos, eos)
        return self.score(_as_text(text), bos=_as_bos(bos), eos=_as_eos(eos))

    @checked
    def score_many(self, lines: Lines, *, bos: bool = True, eos: bool = True) -> list[float]:
        """Return the log10 probability of each line, working on all cores.

        `lines` is an iterable of strings, one string with line breaks, or the `pathlib.Path` of a
        file. `bos` and `eos` are as in `score`. A model with a cache or a recurrent part reads the
        lines in order, as one document, on one core.

        >>> import knflow
        >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
        >>> [round(score, 2) for score in model.score_many(["the cat sat", "sat the cat"])]
        [-1.02, -3.99]
        """
        scored = scored_chunks(
            self._scorer, chunks_of(lines, self.info.text.unit), bos=bos, eos=eos
        )
        return list(chain.from_iterable(chunk.line_scores.tolist() for chunk in scored))

    def evaluate(self, lines: Lines) -> Evaluation:
        """Return the perplexity of `lines` and the related measures, as an `Evaluation`.

        `lines` is as in `score_many`. Blank lines are skipped, and so are repeated lines if the
        model was built with `dedupe`. Raises InputError if there are no tokens, and ModelError if
        the model gives scores that are not probabilities.

        >>> import knflow
        >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
        >>> result = model.evaluate(["the cat flew"])
        >>> round(result.perplexity, 2), result.tokens, result.oovs
        (5.65, 4, 1)
        """
        return evaluate_chunks(self._scorer, chunks_of(lines, self.info.text.unit))

    def perplexity(self, lines: Lines) -> float:
        """Return the perplexity of `lines`, counting each </s> and each out-of-vocabulary token.

        The argument and the errors are those of `evaluate`.

        >>> import knflow
        >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
        >>> round(model.perplexity(["the cat sat"]), 2)
        1.8
        """
        return self.evaluate(lines).perplexity

    @checked
    def predict(
        self, text: str | Sequence[str] = "", k: int = 5, *, mode: str = "precise", bos: bool = True
    ) -> list[Prediction]:
        """Return the `k` best tokens to follow `text`, best first, leaving out <unk> and </s>.

        `text` is raw text, or a sequence of tokens. With `bos`, it is the start of a sentence. The
        `mode` "precise" ranks by probability. The mode "fast" ranks the successors of the longest
        context by their raw counts, and then those of each shorter context.

        Raises OptionError for another mode or a `k` below 1, and ModelError if the mode is "fast"
        and the model stores no counts.

        >>> import knflow
        >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
        >>> [(token, round(p, 2)) for token, p in model.predict("the", k=2)]
        [('cat', 0.49), ('dog', 0.33)]
        """
        _check_ranking(k, mode)
        best = self._scorer.best(history_of(self._scorer, text, bos), k, mode == "fast")
        return self._predictions(best)

    @checked
    def complete(
        self, text: str, k: int = 5, *, mode: str = "precise", bos: bool = True
    ) -> list[Prediction]:
        """Return up to `k` words that start with the unfinished word at the end of `text`.

        Each probability is that of the whole word after the text before it, and is not renormalised
        over the matching words. After a space, and in a model of characters, nothing is unfinished,
        and this is `predict`. `mode`, `bos` and the errors are as there.

        >>> import knflow
        >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
        >>> [(word, round(p, 2)) for word, p in model.complete("the d")]
        [('dog', 0.33)]
        """
        _check_ranking(k, mode)
        return self._predictions(best_completions(self._scorer, text, k, mode == "fast", bos))

    def _predictions(self, best: Best) -> list[Prediction]:
        token_of = self._scorer.vocabulary.token
        return [_new(Prediction, (token_of(token), probability)) for token, probability in best]

    @checked
    def distribution(
        self, text: str | Sequence[str] = "", *, bos: bool = True, log10: bool = False
    ) -> Floats:
        """Return each token's probability after `text`, as an array in the order of `vocabulary`.

        `text` and `bos` are as in `predict`. With `log10`, the values are logarithms.

        >>> import knflow
        >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
        >>> probabilities = model.distribution("the")
        >>> model.vocabulary[probabilities.argmax()], round(float(probabilities.sum()), 3)
        ('cat', 1.0)
        """
        log10s = self._scorer.distribution(history_of(self._scorer, text, bos))
        log10s = np.delete(log10s, self._scorer.unpredicted)
        return log10s if log10 else 10**log10s

    @checked
    def distribution_over_ids(self, rows: Iterable[Any], eos_id: int | None = None) -> Floats:
        """Return the probability of each of the tokenizer's ids after each row of ids.

        A row is the start of a sentence, in the tokenizer's own numbering. The array has the shape
        (rows, the tokenizer's vocabulary), and each of its rows sums to one. The ids that the model
        has not seen share the probability of <unk>. That of the sentence's end goes to `eos_id`,
        which in a row starts a new sentence. Without `eos_id`, the end is left out.

        Raises ModelError if the model has no tokenizer, and OptionError for an id that it lacks.
        """
        self._ids = self._ids or TokenizerIds(self._scorer)
        return self._ids.distributions(rows, eos_id)

    @checked
    def explain(self, text: str, *, bos: bool = True, eos: bool = True) -> list["TokenScore"]:
        """Return a `TokenScore` for each token of `text`, with the sources of its probability.

        The sources are the orders of an n-gram model, or the components of a mixture. `bos` and
        `eos` are as in `score`.

        >>> import knflow
        >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
        >>> [(each.token, round(each.log10_probability, 2)) for each in model.explain("the cat")]
        [('the', -0.25), ('cat', -0.31), ('</s>', -1.31)]
        """
        from knflow.query.explanation import explain

        return explain(self._scorer, text, bos, eos and self._scorer.has_boundaries)

    @checked
    def to_frame(self, n: int | None = None) -> "pd.DataFrame":
        """Return the n-grams of order `n`, or of all orders, as a pandas DataFrame.

        The columns are n, context, token, count and log10_probability. The counts are missing
        values if the model does not store them. Raises OptionError if the model has no order `n`,
        and ModelError if it is not an n-gram model or its n-grams cannot be listed.

        >>> import knflow
        >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
        >>> model.to_frame(2).query("context == 'the'")[["token", "count"]].values.tolist()
        [['cat', 2], ['dog', 1]]
        """
        from knflow.query.frames import ngram_frame

        if n is not None and not 1 <= n <= self.order:
            raise OptionError(f"n cannot be {n}. This model has the orders 1 to {self.order}.")
        self._scorer.verify_once()
        return ngram_frame(
            trie_behind(self._scorer, "to_frame"), [n] if n else range(1, self.order + 1)
        )

    @checked
    def save(
        self,
        path: str | os.PathLike[str],
        *,
        layout: str | None = "fast",
        quantize: int | None = None,
    ) -> None:
        """Write the model to `path`, in the format that its suffix names.

        An n-gram model can be .knm, .sqlite, .arpa, .arpa.gz, or KenLM's .binary, .bin or .klm. A
        mixture is saved as .json, which refers to the files of its models.

        `layout` is "fast" or "small" for .knm, and "probing" or "trie" for KenLM, where the default
        gives "probing". `quantize` is the number of bits, from 2 to 16, for each probability and
        back-off weight. It implies "small" or "trie". Neither applies to a mixture.

        Raises OptionError for an unknown suffix, for options that do not fit it, and rather than
        replace the model's own file with a quantised or small one. Raises ModelError if the format
        cannot hold this model, if the model's own file is damaged, or if `path` is a database with
        data of your own. Raises FileNotFoundError if its folder is missing.

        >>> import knflow
        >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
        >>> model.save("pets.arpa")
        >>> round(knflow.Model("pets.arpa").score("the cat sat"), 2)
        -1.02
        """
        from knflow.formats.conversion import write_ngram_model
        from knflow.query.mixtures.file import write_mixture
        from knflow.query.scorers.mixture import MixtureScorer

        if quantize or layout == "small":  # These lose something, so the file must stay.
            refuse_to_overwrite([path], [self.path])
        if isinstance(self._scorer, MixtureScorer) and Path(path).suffix == ".json":
            write_mixture(self._scorer, Path(path))
            return
        write_ngram_model(
            verified_trie(self._scorer, f"saving as {Path(path).name}"),
            Path(path),
            ConvertOptions(layout, quantize),
            Budget.of(),
        )


def scorer_of(model: Model) -> Scorer:
    """Return the scorer behind a model. Only knflow's own commands and applications use this."""
    return model._scorer


def model_of(scorer: Scorer, path: Path | None = None) -> Model:
    """Return a `Model` around a scorer, which without a `path` is only in memory."""
    model = Model.__new__(Model)
    model.path, model._scorer = path, scorer
    return model

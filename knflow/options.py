"""Declare every option of a build once, grouped by the stage whose result it changes.

The command's flags, the Luigi parameters and the TOML keys all follow from these fields. Making a
group parses its values, and raises OptionError for a bad one.
"""

import codecs
from dataclasses import dataclass
from typing import Any

from knflow.errors import OptionError
from knflow.runtime.settings import (
    NAME,
    PATH,
    SHARE,
    SIZE,
    SWITCH,
    Group,
    ValueType,
    later_option,
    number,
    one_of,
    option,
    positive,
    several,
    whole,
)

MAX_ORDER = 20
CONFIG_HELP = (
    "A TOML file of options, or the name of a preset: sogou-trigram or raw-bigram. "
    "With none, the [knflow] section of luigi.cfg is ignored."
)
MAX_SOURCES = 64
THIRDS = ("head", "middle", "tail")
MIN_MEMORY = 400 << 20
MIN_TASK_MEMORY = 1 << 30
FORMATS = (  # Each is the module of that name in knflow.text.readers. The first that fits is taken.
    "parquet",
    "arrow",
    "xlsx",
    "docx",
    "epub",
    "wet",
    "markdown",
    "sogou",
    "wikiextractor",
    "subtitles",
    "jsonl",
    "json",
    "html",
    "conllu",
    "conll",
    "fasttext",
    "tsv",
    "csv",
    "tagged",
    "kaldi",
    "paragraphs",
    "text",
)
SUBWORD_UNITS = ("sentencepiece", "tokenizer")  # One mechanism, under the name of either file.
UNITS = ("char", "word", "prose", "jieba", "kenlm", *SUBWORD_UNITS)
SMOOTHERS = (  # Each is the module of that name in knflow.estimate.smoothers.
    "modified-kn",
    "kn",
    "kn-raw",
    "kn-backoff",
    "absolute",
    "witten-bell",
    "jelinek-mercer",
    "katz",
    "good-turing",
    "add-k",
    "laplace",
    "stupid-backoff",
    "mle",
)


def _encoding(value: Any) -> str:
    """Return Python's standard name for a text encoding, or raise ValueError if there is none."""
    try:
        "a".encode(str(value))
    except (LookupError, ValueError):
        raise ValueError("give an encoding such as utf-8, gb18030, big5 or shift-jis") from None
    return codecs.lookup(str(value)).name


@dataclass(frozen=True)
class ReadOptions(Group):
    """These options say how files become lines of text."""

    format: str = option(
        "auto",
        one_of("auto", *FORMATS, "raw", "counts"),
        f"The files' format: {', '.join(FORMATS)}, raw (undecoded bytes), or for a build, counts.",
    )
    text_field: str | None = option(
        None,
        NAME,
        "The field with the text: a name, a dotted path, or a column's number from 1. "
        "By default text, else content.",
    )
    encoding: str | None = option(
        None,
        ValueType("NAME", _encoding),
        "The files' encoding. By default it is detected per file.",
    )
    errors: str = option(
        "strict", one_of("strict", "skip"), "Stop at a bad line, or leave it out and count it."
    )


@dataclass(frozen=True)
class TextOptions(Group):
    """These options say how lines become tokens. A model stores them, for use on its queries."""

    unit: str = option(
        "char",
        one_of(*UNITS),
        "A token is a character, a word between spaces, a word or a punctuation mark of prose, "
        "a Chinese word found by jieba, a word exactly as KenLM splits it, or a subword of "
        "--tokenizer.",
    )
    clean: str = option(
        "none",
        one_of("none", "sogou", "letters"),
        "sogou keeps only Chinese characters, full-width digits and common punctuation. letters "
        "keeps only letters, and apostrophes inside words, as a transcript does.",
    )
    boundaries: str = option(
        "sentence", one_of("sentence", "none"), "Whether <s> and </s> surround each sentence."
    )
    normalize: str = option(
        "none",
        one_of("none", "nfkc", "ccnet"),
        "Apply Unicode's normal form NFKC, or the normalisation of cc_net's models.",
    )
    lowercase: bool = option(False, SWITCH, "Make all letters lower case.")
    split_sentences: bool = option(
        False, SWITCH, "Split lines after Chinese and Western sentence marks."
    )
    dedupe: bool = option(False, SWITCH, "Count a repeated line only once.")
    tokenizer: str | None = later_option(
        None,
        PATH,
        "A tokenizer.json or its folder, or a SentencePiece model. The model keeps a copy.",
    )
    uppercase: bool = later_option(False, SWITCH, "Make all letters capitals.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.unit in SUBWORD_UNITS and not self.tokenizer:
            raise OptionError(f"--unit {self.unit} needs its file. Pass --tokenizer PATH.")
        if self.unit not in SUBWORD_UNITS and self.tokenizer:
            raise OptionError(
                "--tokenizer goes with --unit tokenizer, or --unit sentencepiece. Pass that too."
            )
        if self.lowercase and self.uppercase:
            raise OptionError("--lowercase and --uppercase contradict each other. Pass one.")


@dataclass(frozen=True)
class VocabularyOptions(Group):
    """These options choose the tokens that the model knows. The others are counted as <unk>."""

    min_count: int = option(1, whole(1), "Keep tokens seen at least this often.")
    vocab_size: int | None = option(None, whole(1), "Keep this many of the most frequent tokens.")
    vocab: str | None = option(None, PATH, "A file that lists the vocabulary.")


@dataclass(frozen=True)
class ModelOptions(Group):
    """These options say how counts become probabilities, and which n-grams are pruned."""

    order: int = option(3, whole(1, MAX_ORDER), "The length of the longest n-gram, 1 to 20.")
    smoothing: str = option(
        "modified-kn", one_of(*SMOOTHERS), f"The smoother: {', '.join(SMOOTHERS)}."
    )
    discount: float | None = option(
        None, positive(1), "The discount of kn, kn-raw, kn-backoff and absolute, up to 1."
    )
    add_k: float | None = option(None, positive(), "What add-k adds to every count.")
    discount_fallback: tuple[float, ...] = option(
        (0.5, 1.0, 1.5),
        several(positive(3), r"[\s,]+"),
        "The three modified-kn discounts for an order whose counts give none.",
    )
    interpolate_unigrams: bool = option(
        True, SWITCH, "Share the unigrams' leftover among all tokens. If not, <unk> gets it all."
    )
    tune: str | None = option(None, PATH, "Held-out text on which to fit the smoother.")
    prune: tuple[int, ...] = option(
        (),
        several(whole(0), r"[\s,]+"),
        "Per order, drop n-grams seen at most this often, as in: --prune 0 1 1.",
    )
    prune_vocab: str | None = option(
        None, PATH, "Drop n-grams with a token that this file does not list."
    )
    prune_entropy: float | None = option(
        None, positive(), "Drop n-grams whose loss raises perplexity by less than this share."
    )
    vocab_pad: int = later_option(
        0,
        whole(0),
        "Share the unigrams' leftover among at least so many tokens, as lmplz does. The shares of "
        "those that the model lacks go unused.",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.prune) > self.order:
            raise OptionError(
                f"--prune has {len(self.prune)} thresholds, but --order is {self.order}. "
                "Give at most one per order."
            )
        if list(self.prune) != sorted(self.prune):
            raise OptionError("--prune thresholds must not fall with the order: try --prune 0 1 1.")
        fallback = self.discount_fallback
        if len(fallback) != 3 or fallback[0] > 1 or fallback[1] > 2:
            raise OptionError("--discount-fallback takes three discounts, at most 1, 2 and 3.")

    def prune_threshold(self, n: int) -> int:
        """Return the count at or below which n-grams of length `n` are dropped, or 0 for none.

        The last threshold of --prune also holds for all higher orders.
        """
        return self.prune[min(n, len(self.prune)) - 1] if self.prune else 0


@dataclass(frozen=True)
class SourceOptions(Group):
    """The options that weigh the corpus's arguments against each other, and do not pool them."""

    weigh_sources: bool = later_option(
        False,
        SWITCH,
        "Take each argument as a source, and fit their weights to the text of --tune.",
    )
    source_weights: tuple[float, ...] = later_option(
        (),
        several(positive(), r"[\s,]+"),
        "Take each argument as a source, with these weights, as in: --source-weights 0.7 0.2 0.1.",
    )

    @property
    def has_sources(self) -> bool:
        return self.weigh_sources or bool(self.source_weights)


@dataclass(frozen=True)
class SizeOptions(Group):
    """The options that ask for the best model within a size."""

    max_size: int | None = later_option(
        None,
        SIZE,
        "The most that the model's file may take, such as 20M. Pruning, layout and bits are chosen "
        "to fit.",
    )
    max_ngrams: int | None = later_option(
        None, whole(1), "The most n-grams that the model may have, with its unigrams."
    )

    @property
    def has_limit(self) -> bool:
        return self.max_size is not None or self.max_ngrams is not None


@dataclass(frozen=True)
class LayoutOptions(Group):
    """These options say how model.knm is laid out."""

    layout: str = option(
        "fast", one_of("fast", "small"), "model.knm with counts, or bit-packed and without them."
    )
    quantize: int | None = option(
        None, whole(2, 16), "Bits per probability and back-off weight. Implies --layout small."
    )


@dataclass(frozen=True)
class ConvertOptions(Group):
    """These options say what `convert` changes in a model, and how it lays out the new file."""

    layout: str | None = option(
        None,
        one_of("fast", "small", "probing", "trie"),
        "For .knm, fast (the default) or small. For KenLM, probing (the default) or trie.",
    )
    quantize: int | None = option(
        None, whole(2, 16), "Bits per probability and back-off weight. Implies small, or trie."
    )
    order: int | None = option(None, whole(1, MAX_ORDER), "Drop the n-grams longer than this.")
    prune_vocab: str | None = option(
        None, PATH, "Drop n-grams with a token that this file does not list."
    )
    prune_entropy: float | None = option(
        None, positive(), "Drop n-grams whose loss raises perplexity by less than this share."
    )


@dataclass(frozen=True)
class FilterOptions(Group):
    """The options that say which documents a filter keeps. A `score_field` alone keeps all."""

    threshold: float | None = option(
        None, number(1), "Keep documents with at most this perplexity."
    )
    percentile: float | None = option(
        None, number(0, 100), "Keep this many per cent, those of lowest perplexity."
    )
    split: bool = option(False, SWITCH, "Keep all, in thirds: head, middle and tail.")
    score_field: str | None = option(
        None, NAME, "Add the number that was compared to each record, as a field of this name."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        limits = (self.threshold is not None) + (self.percentile is not None)
        if self.split and limits:
            raise OptionError("--split makes thirds, so it takes no --threshold or --percentile.")
        if limits > 1 or not (limits or self.split or self.score_field):
            raise OptionError(
                "give one of --threshold (1 or more), --percentile (0 to 100) and --split; or "
                "--score-field, to keep every record."
            )

    @property
    def folders(self) -> tuple[str, ...]:
        """Where a mirror has each bucket that is kept."""
        return THIRDS if self.split else ("",)


@dataclass(frozen=True)
class ComponentOptions(Group):
    """These options shape the class model and the recurrent model, which serve in mixtures."""

    classes: int = option(200, whole(2, 4000), "The number of classes that ClassModel induces.")
    hidden_size: int = option(256, whole(4, 4096), "The width of RecurrentModel's layers.")
    epochs: int = option(8, whole(1), "RecurrentModel's passes over the corpus.")


@dataclass(frozen=True)
class PublishOptions(Group):
    """These options say whether a new model becomes the folder's current one, and what is kept."""

    gate: str | None = later_option(
        None, PATH, "Held-out text on which a new model must do about as well as the current one."
    )
    gate_tolerance: float = later_option(
        0.1, SHARE, "How much higher its perplexity there may be, as 0.1 or as 10%."
    )
    keep: int | None = later_option(
        None,
        whole(1),
        "How many models the folder keeps, with the current one. By default as many as were last "
        "asked for there, or else 2.",
    )
    publish_anyway: bool = later_option(
        False, SWITCH, "This once, publish a model that fails the gate or was rolled back."
    )


@dataclass(frozen=True)
class RunOptions(Group):
    """These options say where a build runs, and with what resources. None changes the model."""

    output_dir: str = option("output", PATH, "The folder for the model and its stages.")
    runner: str = option(
        "embedded",
        one_of("embedded", "hadoop", "spark", "inline", "local"),
        "What runs the jobs. inline and local are mrjob's test runners.",
    )
    memory: int | None = option(
        None, SIZE, "The memory budget, such as 2G. By default half the machine's, up to 4G."
    )
    workers: int | None = option(None, whole(1, 1024), "Threads. By default, one per core.")
    partitions: int | None = option(
        None,
        whole(1, 1 << 20),
        "How many partitions to aim for. By default it follows --memory or --task-memory.",
    )
    hdfs_dir: str = option("knflow", NAME, "The HDFS folder for the stages of --runner hadoop.")
    worker_python: str | None = option(
        None,
        NAME,
        "The cluster's Python with knflow installed: its path on the nodes, "
        "or on Hadoop a packed environment (.tar.gz) to ship. By default, the one running now.",
    )
    task_memory: int | None = later_option(
        None,
        SIZE,
        "The memory of one container on a cluster. The partitions are sized to fit it. "
        "On Hadoop it is 2G by default.",
    )
    queue: str | None = later_option(None, NAME, "The YARN queue for the jobs.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.memory is not None and self.memory < MIN_MEMORY:
            raise OptionError("--memory is too small: Python and its libraries need 400M or more.")
        if self.task_memory is not None and self.task_memory < MIN_TASK_MEMORY:
            raise OptionError(
                f"--task-memory is too small at {self.task_memory:,} bytes: Java and Python need "
                "1G or more. Give it with its unit, as in 2048M or 2G."
            )


@dataclass(frozen=True)
class Options(
    PublishOptions,
    RunOptions,
    ComponentOptions,
    LayoutOptions,
    SizeOptions,
    SourceOptions,
    ModelOptions,
    VocabularyOptions,
    TextOptions,
    ReadOptions,
):
    """These are all the options of a build, together with its corpus."""

    corpus: tuple[str, ...] = option(
        (), several(PATH, "\n"), "Files, folders, globs, addresses, or - for standard input."
    )

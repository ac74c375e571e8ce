"""Commands that ask a model, or convert it."""

import math
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from typing import Any

import click

import knflow
from knflow.errors import OptionError
from knflow.options import ConvertOptions, RunOptions, SizeOptions
from knflow.runtime import system
from workflows.cli.flags import (
    Splitting,
    bos_flag,
    command,
    files_argument,
    flags_of,
    json_flag,
    model_flags,
    number_flag,
    print_json,
    print_table,
    reader_of,
    reading_flags,
    splitting_flags,
)
from workflows.operating.messages import reading_progress, say, table_of_sources


def _note_scores(model: "knflow.Model") -> None:
    """Tell the user if the model gives scores and not probabilities."""
    if not model.info.is_normalised:
        say(f"knflow: {model.info.smoothing} gives scores, not probabilities")


def _piped_lines() -> Iterator[str]:
    from knflow.text.arriving import arriving_text
    from knflow.text.sources import STDIN_NAME

    return arriving_text(STDIN_NAME, sys.stdin.buffer)


@command("predict", "knflow predict 今天天 -k 10")
@click.argument("text", required=False)
@model_flags
@number_flag("-k", 5, "How many tokens.")
@click.option(
    "--mode",
    default="precise",
    type=click.Choice(["precise", "fast"]),
    help="Rank by smoothed probability (the default), or by raw counts.",
)
@click.option(
    "--complete", is_flag=True, help="Give the words that start with TEXT's unfinished last word."
)
@bos_flag
@json_flag
def predict_command(
    text: str | None,
    model_path: str,
    k: int,
    mode: str,
    complete: bool,
    bos: bool,
    splitting: Splitting,
    as_json: bool,
) -> None:
    """Show the most likely tokens after TEXT.

    Without TEXT it is a prompt that predicts as you type; or, in a pipe, it answers each line.
    """
    from knflow.formats.kinds import KNM_NAME, SQLITE_NAME, model_file

    # For a few predictions the database's index is quickest: it needs no kernels loaded.
    is_prompt = text is None and system.is_keyboard(sys.stdin)
    preferred = KNM_NAME if complete or is_prompt else SQLITE_NAME
    model = knflow.Model(model_file(model_path, prefer=preferred), **splitting)
    _note_scores(model)
    if is_prompt:
        from workflows.cli.prompt import Prompt

        Prompt(model, k, mode, bos).run()
        return
    label = "probability" if model.info.is_normalised else "score"
    for line in [text] if text is not None else _piped_lines():
        predictions = (model.complete if complete else model.predict)(line, k, mode=mode, bos=bos)
        if as_json:
            print_json([{"token": token, label: value} for token, value in predictions])
        else:
            print(
                "".join(f"{token}\t{value:.6g}\n" for token, value in predictions),
                end="\n" if text is None else "",
            )
        sys.stdout.flush()


def _print_explanation(tokens: list[Any], total: float) -> None:
    def shown(value: float | None) -> str:
        return "-" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)

    names = ("count", "context_count", "discount", "backoff", "share")
    for token in tokens:
        print(f"{token.token}\t{token.log10_probability:.6f}" + "  (unknown)" * token.unknown)
        rows = [["", "from", "count", "of", "discount", "back-off", "share", "context"]]
        for step in token.steps:
            source = step.source + " (continuation counts)" * step.continuation
            rows.append(["", source, *(shown(getattr(step, name)) for name in names), step.context])
        print_table(rows, range(2, 7))
    print(f"total\t{total:.6f}\n")


@command("score", "echo 今天天气很好 | knflow score")
@files_argument
@model_flags
@bos_flag
@click.option(
    "--eos/--no-eos", default=True, help="Whether each line ends a sentence. By default it does."
)
@click.option(
    "--explain", is_flag=True, help="Show each token's counts, discount, back-off and shares."
)
@reading_flags
@json_flag
def score_command(
    files: tuple[str, ...],
    model_path: str,
    bos: bool,
    eos: bool,
    explain: bool,
    splitting: Splitting,
    as_json: bool,
    **reading: Any,
) -> None:
    """Print the log10 probability of each line of FILES, or of standard input.

    With --json, each line of output is one JSON object, which keeps the fields of its record. A
    line that --errors skip leaves out gets nan, so that the lines still match.
    """
    from knflow.query.model import scorer_of
    from knflow.query.texts import line_scores
    from knflow.text.decoding import SKIPPED
    from knflow.text.reader import CHUNK_BYTES, joined, line_text

    model = knflow.Model(model_path, **splitting)
    reader = reader_of(files, reading, unit=model.info.text.unit)
    _note_scores(model)
    label = "log10_probability" if model.info.is_normalised else "log10_score"
    waiting: deque[Mapping[str, Any]] = deque()  # The fields of the lines that are being scored.

    def lines_of_records() -> Iterator[bytes]:
        for fields, line in reader.records():
            waiting.append(fields or {})
            yield line + b"\n"

    if explain:
        for line in lines_of_records():
            fields, tokens, total = waiting.pop(), [], math.nan
            if line[:-1] != SKIPPED:
                tokens = model.explain(line_text(line[:-1]), bos=bos, eos=eos)
                total = sum(token.log10_probability for token in tokens)
            if as_json:
                print_json({**fields, label: total, "tokens": [asdict(token) for token in tokens]})
            else:
                _print_explanation(tokens, total)
        return
    chunks = joined(lines_of_records(), CHUNK_BYTES) if as_json else reader.chunks()
    for scores in line_scores(scorer_of(model), reading_progress(chunks, reader), bos, eos):
        if as_json:
            for score in scores.tolist():
                print_json({**waiting.popleft(), label: score})
        else:
            sys.stdout.write("%.6f\n" * len(scores) % tuple(scores.tolist()))


@command("perplexity", "knflow perplexity test.txt --json")
@files_argument
@model_flags
@reading_flags
@json_flag
def perplexity_command(
    files: tuple[str, ...], model_path: str, splitting: Splitting, as_json: bool, **reading: Any
) -> None:
    """Print a model's perplexity on FILES, or on standard input."""
    from knflow.query.model import scorer_of
    from knflow.query.texts import evaluate_chunks

    model = knflow.Model(model_path, **splitting)
    reader = reader_of(files, reading, unit=model.info.text.unit)
    chunks = reading_progress(reader.chunks(), reader)
    figures = asdict(evaluate_chunks(scorer_of(model), chunks))
    if as_json:
        print_json(figures)
    else:
        print_table(
            [name, f"{value:.4f}" if isinstance(value, float) else value]
            for name, value in figures.items()
        )


@command("info", "knflow info -m model.knm --verify")
@model_flags
@click.option("--verify", is_flag=True, help="Read the whole model, and test its checksums.")
@json_flag
def info_command(model_path: str, verify: bool, splitting: Splitting, as_json: bool) -> None:
    """Show a model's facts: its n-gram counts, discounts, options and input."""
    from knflow.query.model import scorer_of
    from knflow.query.sums import doubt_about_sums

    model = knflow.Model(model_path, **splitting)
    if verify:
        scorer_of(model).verify()
    facts = {"path": str(model.path), "order": model.order, **model.info.shown()}
    facts |= {"warning": doubt} if (doubt := doubt_about_sums(scorer_of(model))) else {}
    if as_json:
        print_json(facts)
        return
    facts["input"] = {name: value for name, value in facts["input"].items() if name != "read"}
    sources = facts.pop("sources", [])
    print_table([name, value] for name, value in facts.items() if value not in (None, {}, [], ""))
    for line in table_of_sources(sources):
        print(line)


@command("vocabulary", "knflow vocabulary --lexicon > lexicon.txt")
@model_flags
@click.option("--counts", is_flag=True, help="Add each token's count, and sort by that.")
@click.option("--lexicon", is_flag=True, help="Add each word's spelling, with | for its end.")
def vocabulary_command(model_path: str, splitting: Splitting, counts: bool, lexicon: bool) -> None:
    """Print a model's tokens, one a line, without <unk>, <s> and </s>.

    A tab comes before a count or a spelling. The lexicon is as flashlight's decoder takes it.
    """
    import numpy as np

    from knflow.query.counts import token_counts
    from knflow.query.model import scorer_of
    from knflow.text.specials import FIRST_TOKEN

    if counts and lexicon:
        raise OptionError("--counts and --lexicon are two lists. Ask for one at a time.")
    scorer = scorer_of(knflow.Model(model_path, **splitting))
    ids = np.arange(FIRST_TOKEN, len(scorer.vocabulary))
    if counts:
        found = token_counts(scorer).astype(np.int64)
        ids = ids[np.argsort(-found[ids], kind="stable")]
    lines = tokens = scorer.vocabulary.take(ids).tokens
    if counts:
        lines = list(map("{}\t{}".format, tokens, found[ids].tolist()))
    elif lexicon:
        lines = list(map("{}\t{} |".format, tokens, map(" ".join, tokens)))
    sys.stdout.write("\n".join([*lines, ""]))


@command("convert", "knflow convert model.arpa.gz model.knm --quantize 8")
@click.argument("source", type=click.Path(readable=False))
@click.argument("target", type=click.Path(readable=False))
@flags_of(ConvertOptions)
@flags_of(SizeOptions)
@flags_of(RunOptions, only=["memory", "workers"])
@splitting_flags
def convert_command(source: str, target: str, splitting: Splitting, **settings: Any) -> None:
    """Convert a model, and perhaps prune it.

    TARGET's suffix chooses the format: .arpa, .arpa.gz, .knm, .sqlite, .counts or
    .counts.gz for SRILM's file of counts, or for KenLM's binary format
    .binary, .bin or .klm. An ARPA file may come from a pipe, as - or /dev/stdin.
    With --max-size or --max-ngrams, it says what it chose.
    """
    knflow.convert(source, target, **splitting, **settings)

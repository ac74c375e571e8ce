"""Commands that choose among documents."""

import sys
from collections import Counter
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import knflow
from knflow.errors import OptionError
from knflow.options import THIRDS, FilterOptions, ReadOptions, RunOptions, TextOptions
from knflow.runtime.files import refuse_to_overwrite, replacing
from knflow.runtime.settings import flag_of
from knflow.text.fields import refuse_score_field
from workflows.cli.flags import (
    Splitting,
    command,
    files_argument,
    flags_of,
    model_flags,
    reader_of,
    reading_flags,
    scheduler_flags,
    seed_flag,
)
from workflows.cli.luigi_import import import_luigi
from workflows.operating.messages import reading_progress, say

if TYPE_CHECKING:
    from knflow.query.documents import Judged


score_field_flag = flags_of(FilterOptions, only=["score_field"])
mirror_flag = click.option(
    "--output-dir",
    type=click.Path(),
    metavar="FOLDER",
    help="Write a shard here for each shard of the pool, in its format, and print nothing.",
)


def _write_thirds(found: Iterable["Judged"], folder: Path, score_field: str | None) -> None:
    """Write each third to one file in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    sizes = Counter[int]()
    with ExitStack() as stack:
        paths = [stack.enter_context(replacing(folder / name)) for name in THIRDS]
        thirds = [stack.enter_context(path.open("wb")) for path in paths]
        for each in found:
            for bucket, file in enumerate(thirds):
                file.write(each.chunk(bucket, score_field))
                sizes[bucket] += int((each.buckets == bucket).sum())
    say(", ".join(f"{folder / name}: {sizes[k]:,}" for k, name in enumerate(THIRDS)))


def _print_kept(found: Iterable["Judged"], score_field: str | None) -> None:
    kept = total = 0
    for each in found:
        sys.stdout.buffer.write(chunk := each.chunk(0, score_field))
        kept, total = kept + chunk.count(b"\n"), total + len(each.buckets)
    say(f"Kept {kept:,} of {total:,} documents.")


@command("filter", "knflow filter crawl/ --percentile 30 --output-dir kept")
@files_argument
@model_flags
@flags_of(FilterOptions, only=["threshold", "percentile"])
@click.option(
    "--split",
    "thirds",
    is_flag=False,
    flag_value="",
    metavar="[FOLDER]",
    help="Keep all, in thirds: head, middle and tail. They are three files in FOLDER, or three "
    "mirrors in --output-dir.",
)
@score_field_flag
@mirror_flag
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Draw the distribution: .png, .svg or .pdf.",
)
@scheduler_flags
@reading_flags
@flags_of(RunOptions, without=["output_dir", "partitions"])
def filter_command(
    files: tuple[str, ...],
    model_path: str,
    thirds: str | None,
    output_dir: str | None,
    plot: Path | None,
    splitting: Splitting,
    scheduler: dict[str, Any],
    **given: Any,
) -> None:
    """Keep the documents that the model finds most natural, by their perplexity per token.

    A document is a line or a record. Those kept are printed whole and in order. With --output-dir
    they go to a mirror of the pool FILES instead, through a Luigi graph that redoes only what is
    missing or has changed.
    """
    from knflow.apps.filtering.by_perplexity import PerplexityHistogram, judged
    from knflow.query.model import scorer_of
    from workflows import plotting

    chosen = {name: given.pop(name) for name in ("threshold", "percentile", "score_field")}
    limits = FilterOptions(**chosen, split=thirds is not None)
    reading = {each.name: given.pop(each.name) for each in fields(ReadOptions)}
    refuse_score_field(limits.score_field, ReadOptions.of(reading))
    if plot:
        plotting.check_plot_path(plot)
    if output_dir:
        if thirds and Path(thirds) != Path(output_dir):
            raise OptionError(
                f"with --output-dir, --split takes no folder, but {thirds} follows it."
            )
        import_luigi()
        from tasks.store.mirror_report import read_report
        from workflows.operating.mirroring import run_filter

        places = {"documents": files or "-", "model": model_path, "output_dir": output_dir}
        mirror = run_filter(places | vars(limits) | splitting | reading | given, scheduler)
        if plot:
            scores = read_report(mirror)["scores"]
            cuts = list(filter(None, scores["cuts"]))
            plotting.plot_distribution(PerplexityHistogram.of_rows(scores["histogram"], cuts), plot)
        return
    if unheeded := [name for name, value in given.items() if value] + ["split"] * (thirds == ""):
        raise OptionError(f"{flag_of(unheeded[0])} goes with --output-dir. Name a folder.")
    model = knflow.Model(model_path, **splitting)
    scorer_of(model).need_probabilities("filter")
    outputs = [plot, *(Path(thirds, name) for name in THIRDS if thirds)]
    refuse_to_overwrite(outputs, [model.path, splitting["tokenizer"]])
    reader, seen = reader_of(files, reading, outputs, model.info.text.unit), PerplexityHistogram()
    batches = reading_progress(reader.documents(as_json=bool(limits.score_field)), reader)
    if thirds:
        _write_thirds(judged(model, batches, limits, seen), Path(thirds), limits.score_field)
    else:
        _print_kept(judged(model, batches, limits, seen), limits.score_field)
    if plot:
        plotting.plot_distribution(seen, plot)


def _opened(path: str, text: dict[str, Any]) -> "knflow.Model":
    """Open a model with the given ways to split text, unless it has others of its own."""
    try:
        return knflow.Model(path, **{key: text[key] for key in ("unit", "tokenizer", "normalize")})
    except OptionError as error:
        say(f"knflow: warning: {error}")
        return knflow.Model(path)


@command("select", "knflow select pool/ --target sample.txt -k 10000 > chosen.txt")
@files_argument
@click.option("--target", type=click.Path(), help="Text like that which you want.")
@click.option(
    "-m",
    "--model",
    "model_path",
    type=click.Path(),
    metavar="MODEL",
    help="For moore-lewis: a model, in place of --target.",
)
@click.option("-k", required=True, type=click.IntRange(1), help="How many documents.")
@click.option(
    "--method",
    type=click.Choice(["dsir", "moore-lewis"]),
    help="By default dsir, or moore-lewis with -m.",
)
@seed_flag
@score_field_flag
@mirror_flag
@flags_of(TextOptions, only=["unit", "clean", "normalize", "lowercase", "uppercase", "tokenizer"])
@reading_flags
def select_command(
    files: tuple[str, ...],
    target: str | None,
    model_path: str | None,
    k: int,
    method: str | None,
    seed: int,
    score_field: str | None,
    output_dir: str | None,
    **given: Any,
) -> None:
    """Print the K documents of the pool FILES that best suit a target, whole and in order.

    With --output-dir they go to a mirror of the pool instead. The score is higher for a better one.
    """
    from knflow.apps.selection.by_target import checked_target, merits_of, selected
    from knflow.query.documents import Batch, replayable

    if (target is None) == (model_path is None):
        raise OptionError("give either --target with some text, or -m with a model of such text.")
    chosen = {each.name: given.pop(each.name, None) for each in fields(TextOptions)}
    text = TextOptions.of(chosen)
    wanted = (
        _opened(model_path, chosen) if model_path else reader_of([target or ""], given).chunks()
    )
    method = method or ("moore-lewis" if model_path else "dsir")
    ready = checked_target(wanted, method)
    refuse_score_field(score_field, reading := ReadOptions.of(given))
    if output_dir:
        import_luigi()
        from workflows.operating.mirroring import mirror_selection

        def merits(batches: Iterable[Batch]) -> Any:
            with replayable(batches) as pool:
                return merits_of(pool, ready, method, seed, text)

        mirror_selection(files or "-", output_dir, reading, merits, k, score_field)
        return
    reader = reader_of(files, given)
    with replayable(reading_progress(reader.documents(as_json=bool(score_field)), reader)) as pool:
        for each in selected(pool, merits_of(pool, ready, method, seed, text), k):
            sys.stdout.buffer.write(each.chunk(0, score_field))

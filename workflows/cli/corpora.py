"""Commands that choose among documents."""

import sys
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

import knflow
from knflow.errors import OptionError
from knflow.options import TextOptions
from knflow.runtime.files import refuse_to_overwrite, replacing
from workflows.cli.flags import (
    Splitting,
    command,
    files_argument,
    flags_of,
    model_flags,
    reader_of,
    reading_flags,
    seed_flag,
)
from workflows.operating.messages import reading_progress, say


@command("filter", "knflow filter crawl.jsonl.gz --percentile 30 > kept.jsonl")
@files_argument
@model_flags
@click.option("--threshold", type=float, help="Keep documents with at most this perplexity.")
@click.option(
    "--percentile", type=float, help="Keep this many per cent, those of lowest perplexity."
)
@click.option(
    "--split",
    "folder",
    type=click.Path(path_type=Path),
    metavar="FOLDER",
    help="Write thirds here: head, middle, tail.",
)
@click.option(
    "--plot",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Draw the distribution: .png, .svg or .pdf.",
)
@reading_flags
def filter_command(
    files: tuple[str, ...],
    model_path: str,
    threshold: float | None,
    percentile: float | None,
    folder: Path | None,
    plot: Path | None,
    splitting: Splitting,
    **reading: Any,
) -> None:
    """Keep the documents that the model finds most natural, by their perplexity per token.

    A document is a line of text or of JSON Lines. Those kept are printed unchanged and in order.
    """
    from knflow.apps.filtering import by_perplexity as filtering
    from knflow.query.documents import lines_where
    from workflows import plotting as plots

    if folder and (threshold is not None or percentile is not None):
        raise OptionError("--split makes thirds, so it takes no --threshold or --percentile.")
    if plot:
        plots.check_plot_path(plot)
    model = knflow.Model(model_path, **splitting)
    outputs = [plot, *(folder / name for name in filtering.THIRDS if folder)]
    refuse_to_overwrite(outputs, [model.path, splitting["tokenizer"]])
    reader = reader_of(files, reading, outputs, model.info.text.unit)
    seen = filtering.PerplexityHistogram()
    batches = reading_progress(reader.documents(), reader)
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            paths = [stack.enter_context(replacing(folder / name)) for name in filtering.THIRDS]
            thirds = [stack.enter_context(path.open("wb")) for path in paths]
            for chunk, buckets in filtering.in_thirds(model, batches, seen):
                for bucket, file in enumerate(thirds):
                    file.write(lines_where(chunk, buckets == bucket))
        say(
            ", ".join(
                f"{folder / name}: {seen.sizes.get(k, 0):,}"
                for k, name in enumerate(filtering.THIRDS)
            )
        )
    else:
        sys.stdout.buffer.writelines(
            filtering.kept_chunks(model, batches, threshold, percentile, seen)
        )
        say(f"Kept {seen.sizes.get(0, 0):,} of {sum(seen.sizes.values()):,} documents.")
    if plot:
        plots.plot_distribution(seen, plot)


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
@flags_of(TextOptions, only=["unit", "clean", "normalize", "lowercase", "tokenizer"])
@reading_flags
def select_command(
    files: tuple[str, ...],
    target: str | None,
    model_path: str | None,
    k: int,
    method: str | None,
    seed: int,
    **given: Any,
) -> None:
    """Print the K documents of the pool FILES that best suit a target, unchanged and in order."""
    from knflow.apps.selection.by_target import selected_chunks

    if (target is None) == (model_path is None):
        raise OptionError("give either --target with some text, or -m with a model of such text.")
    chosen = {each.name: given.pop(each.name, None) for each in fields(TextOptions)}
    text = TextOptions.of(chosen)
    wanted = (
        _opened(model_path, chosen) if model_path else reader_of([target or ""], given).chunks()
    )
    reader = reader_of(files, given)
    method = method or ("moore-lewis" if model_path else "dsir")
    sys.stdout.buffer.writelines(
        selected_chunks(reading_progress(reader.documents(), reader), wanted, k, method, seed, text)
    )

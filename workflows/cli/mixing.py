"""`knflow mix`."""

import re
from typing import Any

import click

import knflow
from knflow.errors import OptionError
from knflow.runtime.files import refuse_to_overwrite
from workflows.cli.flags import (
    Splitting,
    command,
    json_flag,
    parsed,
    print_json,
    print_table,
    reader_of,
    reading_flags,
    splitting_flags,
)
from workflows.operating.messages import say


def _cache(description: str) -> "knflow.Cache":
    if not (match := re.fullmatch(r"(\d):(\d+(?:\.\d+)?)", description)):
        raise ValueError("give ORDER:HALF_LIFE, such as 2:500")
    return knflow.Cache(int(match[1]), float(match[2]))


@command("mix", "knflow mix output output/classes-200.knm --cache --tune dev.txt -o mixture.json")
@click.argument("models", nargs=-1, required=True, type=click.Path(readable=False))
@click.option(
    "--tune", type=click.Path(), metavar="DEV", help="Fit the weights to this held-out text."
)
@click.option(
    "--weights", metavar="X...", help="One weight for each model, then one for each cache."
)
@click.option("--cache", is_flag=True, help="Add the standard caches of recent text.")
@click.option(
    "--add-cache",
    multiple=True,
    metavar="ORDER:HALF_LIFE",
    help="Add one cache. It may be repeated.",
)
@click.option("--merge", is_flag=True, help="Write one back-off model: .arpa, .knm or .sqlite.")
@click.option(
    "-o",
    "--output",
    type=click.Path(),
    help="By default mixture.json, or merged.arpa with --merge.",
)
@splitting_flags
@reading_flags
@json_flag
def mix_command(
    models: tuple[str, ...],
    tune: str | None,
    weights: str | None,
    cache: bool,
    add_cache: tuple[str, ...],
    merge: bool,
    output: str | None,
    splitting: Splitting,
    as_json: bool,
    **reading: Any,
) -> None:
    """Mix MODELS, and save a mixture that the commands which predict or score take with -m."""
    from knflow.query.scorers.cache import STANDARD_CACHES

    output = output or ("merged.arpa" if merge else "mixture.json")
    names_a_mixture = output.endswith(".json")
    if names_a_mixture == merge:  # Only what is not merged is a mixture.
        raise OptionError(
            f"{output}: a mixture's name ends with .json; a merged model's with .arpa, "
            ".knm or .sqlite."
        )
    caches = [
        *(STANDARD_CACHES if cache else ()),
        *(parsed("--add-cache", _cache, each) for each in add_cache),
    ]
    given = weights and parsed(
        "--weights", lambda text: list(map(float, text.replace(",", " ").split())), weights
    )
    held_out = reader_of([tune], reading, [output]).lines() if tune else None
    opened = [knflow.Model(path, **splitting) for path in models]
    parts = [name for each in opened for name, _ in each.components]
    refuse_to_overwrite([output], [*(each.path for each in opened), *parts])
    mixture = knflow.mix(opened, tune=held_out, weights=given or None, cache=caches)
    found = [weight for _, weight in mixture.components]
    (knflow.mix(opened, weights=found, cache=caches, merge=True) if merge else mixture).save(output)
    if as_json:
        print_json([{"component": name, "weight": weight} for name, weight in mixture.components])
    else:
        print_table([f"{weight:.4f}", name] for name, weight in mixture.components)
    say(f"The model is in {output}")

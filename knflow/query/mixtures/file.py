"""Write and read a mixture's file, which is JSON that names its models and gives the weights."""

import json
import logging
import os
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

from knflow.errors import ModelError, OptionError
from knflow.formats.info import check_version, damaged
from knflow.formats.kinds import model_file
from knflow.formats.opening import Splitting
from knflow.query.scorers.base import Scorer
from knflow.query.scorers.cache import Cache
from knflow.query.scorers.mixture import MixtureScorer
from knflow.runtime import system
from knflow.runtime.files import replacing

log = logging.getLogger("knflow")
FORMAT, VERSION = "knflow-mixture", 1


def write_mixture(mixture: MixtureScorer, path: Path) -> None:
    """Write a mixture to `path`, with relative paths so that it can be moved with its models.

    Raises ModelError if one of the models has no file or a damaged one, and OptionError if `path`
    is such a file.
    """
    if not all(map(os.path.exists, mixture.names[: len(mixture.scorers)])):
        raise ModelError(
            "a mixture names its models by their files. Save each model first, and mix those."
        )
    if any(path.resolve() == Path(name).resolve() for name in mixture.names):
        raise OptionError(f"{path} is one of the mixture's own models. Name another file.")
    mixture.verify()
    models = [
        {
            "model": Path(
                system.relative_path(Path(name).resolve(), path.resolve().parent)
            ).as_posix(),
            "unit": s.info.text.unit,
            "identity": s.info.identity,
            **({"tokenizer": s.info.text.tokenizer} if s.info.text.tokenizer else {}),
            **({"normalize": "ccnet"} if s.info.text.normalize == "ccnet" else {}),
        }
        for name, s in zip(mixture.names, mixture.scorers, strict=False)
    ]
    entries: list[dict[str, Any]] = [
        *models,
        *({"cache": asdict(cache)} for cache in mixture.caches),
    ]
    components = [
        {**entry, "weight": w} for entry, w in zip(entries, mixture.weights.tolist(), strict=True)
    ]
    with replacing(path) as temporary:
        content = {"format": FORMAT, "version": VERSION, "components": components}
        temporary.write_text(json.dumps(content, indent=1) + "\n")


def read_mixture(
    path: Path, open_model: Callable[[Path, Splitting], Scorer], within: tuple[Path, ...]
) -> MixtureScorer:
    """Read a mixture's file, and open each of its models with `open_model`.

    `within` lists the mixtures that are being opened around this one. It warns if a model has been
    rebuilt since. Raises ModelError if the file is damaged, is no mixture, or includes itself.
    """
    if path.resolve() in map(Path.resolve, within):
        raise damaged(path, "it includes itself")
    try:
        content = json.loads(path.read_bytes())
        if content.get("format") != FORMAT:
            raise ModelError(f"{path} is JSON, but not a knflow mixture. Name a model file.")
        check_version(path, content["version"], VERSION)
        models = [entry for entry in content["components"] if "model" in entry]
        others = [entry for entry in content["components"] if "model" not in entry]
        caches = [Cache(**entry["cache"]) for entry in others]
        weights = [float(entry["weight"]) for entry in [*models, *others]]
        names = [os.path.normpath(path.resolve().parent / entry["model"]) for entry in models]
        if not all(0 <= weight < 1e300 for weight in weights) or not any(weights[: len(models)]):
            raise ValueError("its weights are impossible")
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise damaged(path, error) from None
    scorers = [
        open_model(
            model_file(name), {key: entry.get(key) for key in ("unit", "tokenizer", "normalize")}
        )
        for name, entry in zip(names, models, strict=True)
    ]
    for name, entry, scorer in zip(names, models, scorers, strict=True):
        if entry.get("identity", scorer.info.identity) != scorer.info.identity:
            log.warning(
                "%s has been rebuilt since %s was made; mix again to refit the weights", name, path
            )
    return MixtureScorer(names, scorers, caches, weights)

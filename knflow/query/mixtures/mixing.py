"""Define `mix`, which makes one model from several."""

import math
import os
from collections.abc import Sequence

import numpy as np

from knflow.errors import InputError, OptionError
from knflow.query.mixtures.merging import merge as merged
from knflow.query.model import Model, model_of, scorer_of
from knflow.query.scorers.cache import STANDARD_CACHES, Cache
from knflow.query.scorers.mixture import MixtureScorer, fit_weights
from knflow.runtime.arguments import checked
from knflow.text.specials import END
from knflow.text.strings import Lines, chunks_of


def _checked(weights: Sequence[float], models: int, caches: int) -> list[float]:
    """Return the weights scaled to sum to one. Raises OptionError if they cannot be used."""
    if len(weights) != models + caches:
        raise OptionError(
            f"there are {len(weights)} weights for {models} model(s) and {caches} "
            "cache(s). Give one each."
        )
    if not all(0 <= weight < math.inf for weight in weights) or not any(weights[:models]):
        raise OptionError("weights cannot be negative, and some model's must be above 0.")
    if sum(weights) == math.inf:
        weights = [weight / max(weights) for weight in weights]
    return [weight / sum(weights) for weight in weights]


def _tuned(mixture: MixtureScorer, lines: Lines) -> list[float]:
    """Return the weights that best fit held-out lines. Raises InputError if they have no tokens."""
    vote, found = mixture.voting(), []
    for chunk in chunks_of(lines):
        ids = mixture.encoder.encode(chunk, keep_blank=False).ids
        found.append(np.array(vote(ids, True))[:, :, (ids != END) | mixture.has_boundaries])
    if not any(piece.size for piece in found):
        raise InputError("the text to tune on has no tokens. Give some held-out text.")
    return list(fit_weights(*np.concatenate(found, axis=2)))


@checked
def mix(
    models: Sequence[Model | str | os.PathLike[str]],
    *,
    tune: Lines | None = None,
    weights: Sequence[float] | None = None,
    cache: bool | Sequence[Cache] = False,
    merge: bool = False,
) -> Model:
    """Return the linear interpolation of `models`, which are `Model` objects or paths.

    Give either `tune` or `weights`. `tune` is held-out text, as lines or a `pathlib.Path`, on which
    the weights are fitted by EM. `weights` has a number for each model and then for each cache, and
    is scaled to sum to one.

    `cache` is True to add the eight standard caches, or a sequence of `Cache` objects. With
    `merge`, the result is one back-off model that approximates the mixture; that needs n-gram
    models and no cache.

    Raises OptionError for no models or unusable weights, InputError if `tune` has no tokens, and
    ModelError if the models split text differently, do not give probabilities, or cannot be merged.

    >>> import knflow
    >>> cats = knflow.train(["the cat sat", "the cat ran"], unit="word")
    >>> dogs = knflow.train(["the dog sat", "the dog ran"], unit="word")
    >>> mixed = knflow.mix([cats, dogs], tune=["the cat sat", "the dog sat"])
    >>> [round(weight, 2) for name, weight in mixed.components]
    [0.5, 0.5]
    """
    if (tune is None) == (weights is None):
        raise OptionError("give either --tune with held-out text, or --weights.")
    if not models:
        raise OptionError("there is nothing to mix. Name at least one model.")
    opened = [each if isinstance(each, Model) else Model(each) for each in models]
    names = [str(each.path or f"model {number}") for number, each in enumerate(opened, 1)]
    caches = list(STANDARD_CACHES if cache is True else cache or ())
    mixture = MixtureScorer(
        names, [scorer_of(each) for each in opened], caches, [1] * (len(opened) + len(caches))
    )
    found = (
        _tuned(mixture, tune)
        if tune is not None
        else _checked(weights or (), len(opened), len(caches))
    )
    mixture.weights[:] = found
    return model_of(merged(mixture) if merge else mixture)

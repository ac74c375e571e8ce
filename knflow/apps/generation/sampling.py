"""Sample text from a model."""

import numpy as np

from knflow.errors import OptionError
from knflow.query.model import Model, scorer_of
from knflow.query.texts import history_of
from knflow.runtime.arguments import checked
from knflow.runtime.arrays import Floats, random_generator
from knflow.text.cleaning import continued
from knflow.text.specials import END


def _sampling_weights(
    log10s: Floats, temperature: float, top_k: int | None, top_p: float
) -> Floats:
    """Return unnormalised sampling weights, after the temperature, then top-k, then top-p.

    See Holtzman et al. (2020), section 3, for all three. Here `top_p` is a share of the weight that
    the top-k cut leaves.
    """
    weights: Floats = np.exp((log10s - log10s.max()) * (np.log(10) / temperature))
    if top_k or top_p < 1:
        order = np.argsort(-weights, kind="stable")
        totals = np.cumsum(weights[order[:top_k]])
        weights[order[min(np.searchsorted(totals, top_p * totals[-1]) + 1, len(totals)) :]] = 0
    return weights


@checked
def generate(
    model: Model,
    prompt: str = "",
    *,
    n: int = 1,
    seed: int | None = None,
    temperature: float = 1.0,
    top_k: int | None = None,
    top_p: float = 1.0,
    max_tokens: int = 100,
) -> list[str]:
    """Return `n` sentences that begin with `prompt`, sampled from `model` token by token.

    Each ends at </s>, or after `max_tokens` new tokens. The same `seed` gives the same sentences,
    and None gives fresh ones. Probabilities are raised to the power 1 / `temperature`, so a value
    below 1 favours the likely tokens. `top_k` then keeps only that many of the most likely tokens,
    and `top_p` keeps the fewest of those that hold that share of their probability.

    Raises OptionError if a count, `temperature` or `top_p` is out of range, and ModelError if the
    model gives scores that are not probabilities.

    >>> import knflow
    >>> model = knflow.train(["the cat sat", "the cat ran", "the dog sat"], unit="word")
    >>> knflow.generate(model, "the dog", top_k=1)
    ['the dog sat']
    """
    scorer = scorer_of(model)
    scorer.need_probabilities("generate")
    if not (1e-6 <= temperature <= 1e6 and 0 < top_p <= 1):
        raise OptionError("--temperature must be above 0, and --top-p above 0 and at most 1.")
    if min(n, max_tokens, 1 if top_k is None else top_k) < 1:
        raise OptionError("-n, --top-k and --max-tokens must be 1 or more.")
    random, token_of = random_generator(seed), scorer.vocabulary.token
    if model.info.text.tokenizer:  # A space belongs to the subword after it.
        prompt = prompt.rstrip(" ")
    sentences = []
    for _ in range(n):
        history = history_of(scorer, prompt, bos=True)
        pieces: list[str] = []
        for _ in range(max_tokens):
            totals = np.cumsum(
                _sampling_weights(scorer.distribution(history), temperature, top_k, top_p)
            )
            token = int(np.searchsorted(totals, random.random() * totals[-1], "right"))
            if token == END:
                break
            history.append(token)
            pieces.append(token_of(token))
        sentences.append(continued(prompt.rstrip(), pieces, model.info.text))
    return sentences

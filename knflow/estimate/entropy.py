"""Relative-entropy pruning (Stolcke, 1998), one partition at a time.

An n-gram's cost depends on the probability of its context, which is an n-gram of another
partition. So the orders are first taken upwards, each sending its joint probabilities to the next.
Then they are taken downwards, each sending the contexts that stay to the order below.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from knflow.estimate.backoffs import linear, renormalised, suffix_log10s
from knflow.estimate.joins import find_contexts, find_rows
from knflow.estimate.partitioned import LevelStore, Partitioned
from knflow.estimate.shuffle import Shuffle, rows_of
from knflow.estimate.tables import Level, Successors
from knflow.runtime.arrays import Floats, group_sums
from knflow.runtime.parallel import Budget
from knflow.runtime.progress import Progress, Tally, unreported
from knflow.runtime.spool import Fetch, Spool
from knflow.text.specials import BEGIN, END

_TINY = 1e-12


def _cost(level: Level, below: Floats, context_probabilities: Floats) -> Floats:
    """Return the relative entropy, in nats, that dropping each n-gram h w alone would cause.

        D = -P(h) [P(w | h) (ln γ′(h) + ln P(w | h′) - ln P(w | h)) + left(h) (ln γ′(h) - ln γ(h))]

    This is from Stolcke (1998), section 3. γ′(h) is the back-off weight without h w, and left(h) is
    the mass of the tokens not listed after h. `below` holds P(w | h′) for each n-gram, and
    `context_probabilities` holds P(h) for each context.
    """
    p = np.maximum(linear(level.log10_probabilities), _TINY)
    left = level.spread(np.maximum(1 - group_sums(p, level.offsets), 0))
    left_below = level.spread(np.maximum(1 - group_sums(below, level.offsets), 0))
    new_backoff = np.log((left + p) / (left_below + below))
    old_backoff = level.spread(level.log10_backoffs) * np.log(10)
    change = p * (np.log(below / p) + new_backoff) + left * (new_backoff - old_backoff)
    cost: Floats = -level.spread(context_probabilities) * change
    return cost


def prune_by_entropy(
    model: Partitioned,
    threshold: float,
    budget: Budget,
    scratch: Path | None = None,
    progress: Progress = unreported,
) -> Partitioned:
    """Return the model without the n-grams that matter least, and with new back-off weights.

    An n-gram is dropped if its loss alone raises the perplexity by a share, e^D - 1, that is below
    `threshold` (Stolcke, 1998, section 2). All unigrams stay. So do the prefix and the suffix of an
    n-gram that stays, because KenLM's loader counts on them.
    """
    spool, store = Spool(budget.spare // 2, scratch), LevelStore(Spool(budget.spare // 2, scratch))
    shuffle = Shuffle(model.plan, int(model.unigrams.tokens[-1]) + 1, spool)
    pruned = replace(model, load=store.get)
    worth_keeping: dict[tuple[int, int], Fetch] = {}

    def send_joint(level: Level, joint: Floats) -> None:
        """Send each n-gram's joint probability to the partition in which it is a context."""
        if level.n < model.order:
            shuffle.send(level.n + 1, rows_of(level.ngrams, True, joint))

    def weigh(partition: int, n: int) -> None:
        """Record which n-grams of one level reach the threshold."""
        level, rows = model.load(partition, n), shuffle.receive_sorted(partition, n, n + 2)
        found = find_contexts(level.contexts, np.ascontiguousarray(rows[:, : n - 1]))
        of_contexts = rows[:, n:].view(np.float64)[found, 0]
        below = np.maximum(linear(suffix_log10s(level, model.lower(partition, n))), _TINY)
        stays = np.expm1(_cost(level, below, of_contexts)) >= threshold
        [worth_keeping[partition, n]] = spool.hold_cut(stays, [len(stays)])
        send_joint(level, level.spread(of_contexts) * linear(level.log10_probabilities))
        weighing.add(len(level))

    def prune(partition: int, n: int) -> int:
        """Store the n-grams that reach the threshold or that longer ones need, and count them."""
        level, stays = model.load(partition, n), worth_keeping.pop((partition, n))()
        rows = shuffle.receive_sorted(partition, n, n)
        prefixes = Successors(rows[:, :-1].copy(), np.ones(len(rows), np.int64), rows[:, -1] - 1)
        for needing in (prefixes, *pruned.higher(partition, n)):
            stays[find_rows(needing, level)] = True
        level = replace(level, probabilities=None).where(stays)
        level = level.take(np.flatnonzero(level.sizes))
        store.put(partition, renormalised(level, model.lower(partition, n)))
        if n > 2:
            shuffle.send(n - 1, rows_of(level.contexts, False))
        pruning.add(len(stays))
        return len(level)

    joint, orders = linear(model.unigrams.log10_probabilities), range(2, model.order + 1)
    joint[BEGIN] = joint[END]  # Sentences start as often as they end.
    send_joint(model.unigrams, joint)
    weighing = Tally(progress, "weighed {} n-grams", sum(model.ngrams[1:]), (0, 0.6))
    for n in orders:
        model.each(n, weigh, budget.workers)
    pruning = Tally(progress, "sifted {} n-grams", sum(model.ngrams[1:]), (0.6, 1))
    found = [sum(model.each(n, prune, budget.workers)) for n in reversed(orders)]
    return replace(pruned, ngrams=[len(model.unigrams), *reversed(found)])

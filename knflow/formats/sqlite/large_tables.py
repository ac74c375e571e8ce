"""Share the printing of `contexts` and `rankings` among threads, and yield their rows in order."""

from collections.abc import Callable, Generator, Iterator
from functools import partial
from itertools import chain
from pathlib import Path

from knflow.estimate.index import Ranker, depth_needed, most_demoted
from knflow.estimate.partitioned import plan_from
from knflow.estimate.tables import TOP
from knflow.formats.buckets import Buckets, plan_and_spool
from knflow.formats.context_records import HEAD, HEAD_WITH_SUMS, root_record
from knflow.formats.context_text import ContextPrinter
from knflow.formats.knm.trie import Trie
from knflow.formats.knm.walk import records_in
from knflow.formats.parts import ModelParts, Shard
from knflow.formats.sqlite.context_rows import ContextRows
from knflow.formats.sqlite.records import Cells
from knflow.formats.sqlite.rows import ranking_rows
from knflow.formats.sqlite.sorting import Printing, borders_of, floor_of, sorted_rows
from knflow.runtime.parallel import Budget
from knflow.runtime.progress import Progress, Tally
from knflow.runtime.spool import Spool
from knflow.runtime.thresholds import threshold

_WALKED_AT_ONCE = threshold(1 << 18, 30)  # N-grams.


def sorted_contexts(
    parts: ModelParts, trie: Trie | None, budget: Budget, scratch: Path, progress: Progress
) -> Generator[tuple[Cells, int], None, None]:
    """Yield the sorted rows of `contexts`. Without a trie, the n-grams are sorted first."""
    info, total = parts.info, sum(parts.info.ngrams)
    printer = ContextPrinter(parts.vocabulary, info.text.unit)
    has_sums = not (info.pruned and parts.unigrams.starts is None)
    head = HEAD_WITH_SUMS if info.pruned and has_sums else HEAD
    rows = ContextRows(printer, info, parts.unigrams, has_sums)
    plan, spool = plan_and_spool(parts, budget, scratch)
    if trie:  # Its buckets cost no shuffle, so they can be small enough to stay in the cache.
        plan = plan_from(parts.unigrams, max(len(plan), total // _WALKED_AT_ONCE))
    buckets, halfway = Buckets(parts, plan, spool, head), 0 if trie else 0.4
    if not trie:
        buckets.fill(budget.workers, Tally(progress, "sorted {} n-grams", total, (0, halfway)))
    printing = Tally(progress, "printed {} n-grams", total, (halfway, 1))

    def rows_of(bucket: int) -> Iterator[Cells]:
        if not bucket:
            yield from rows.of(root_record(parts.unigrams, head), printing)
        if info.order > 1:
            for records in records_in(trie, plan, bucket) if trie else [buckets.records(bucket)]:
                yield from rows.of(records, printing)

    floors = [floor_of(plan.start_of(bucket), printer) for bucket in range(1, len(plan))]
    shares = [Printing(partial(rows_of, at), floor) for at, floor in enumerate([*floors, None])]
    with spool:
        yield from sorted_rows(shares, borders_of(plan, printer), budget.workers, spool)


def sorted_rankings(
    parts: ModelParts, depth: int, budget: Budget, spool: Spool, progress: Progress
) -> tuple[Iterator[tuple[Cells, int]], int]:
    """Return the sorted rows of `rankings`, and their depth, which is at least `depth` tokens.

    Only a pass over the whole model tells how deep they must be. So that pass ranks too, and is
    repeated if it finds `depth` too little, as it does for few interpolated models.
    """
    info, printer = parts.info, ContextPrinter(parts.vocabulary, parts.info.text.unit)
    ranker = Ranker(parts.unigrams, info.counted, info.log10_uniform, depth)
    verb = "ranked" if depth == TOP else "reranked"
    ranking, demoted = Tally(progress, verb + " {} n-grams", sum(info.ngrams)), []
    ranking.add(len(parts.unigrams))

    def rows_of(load: Callable[[], Shard]) -> Iterator[Cells]:
        shard = load()
        if depth == TOP:
            demoted.append(most_demoted([parts.unigrams, *shard.levels]))
        if depth_needed(demoted[:]) <= depth:
            for ranked in ranker.rank(shard.levels)[shard.first_owned - 2 :]:
                yield from ranking_rows(ranked, ranker.depths, printer)
            ranking.add(shard.ngrams)

    shares = [Printing(partial(ranking_rows, ranker.root, ranker.depths, printer))]
    shares += [Printing(partial(rows_of, load)) for load in parts.shards]
    plan = plan_from(parts.unigrams, budget.pieces(sum(info.ngrams) // 4, info.order))
    rows = sorted_rows(shares, borders_of(plan, printer), budget.workers, spool)
    first = next(rows)  # It comes only when all are printed.
    if depth_needed(demoted) > depth:
        rows.close()
        return sorted_rankings(parts, depth_needed(demoted), budget, spool, progress)
    return chain([first], rows), depth

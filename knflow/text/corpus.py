"""Turn chunks of text into token blocks: runs of token ids that can be counted independently."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, groupby, islice
from pathlib import Path

import numpy as np

from knflow.errors import InputError
from knflow.options import MAX_ORDER, ReadOptions, TextOptions
from knflow.runtime.arrays import Bytes, Ids
from knflow.runtime.parallel import Budget, ordered_map
from knflow.runtime.thresholds import threshold
from knflow.text.cleaning import rewrite_chunk, unit_warning
from knflow.text.dedupe import dedupe
from knflow.text.reader import Reader
from knflow.text.report import BAD_BYTES, BAD_RECORDS, ReadingReport
from knflow.text.sources import Source
from knflow.text.specials import END, FIRST_TOKEN, UNK
from knflow.text.tokenizer import Encoded, Encoder, tokenize_and_number
from knflow.text.vocabulary import Vocabulary

log = logging.getLogger("knflow")
USUAL_ORDER = 8  # One set of token blocks serves every order up to this.
LEAD = USUAL_ORDER - 1  # How many ids of history a token block starts with.
BLOCK_BYTES, _BLOCK_TOKENS = threshold(1 << 23, 200), threshold(1 << 22, 70)  # The most in one.


def lead_for(order: int) -> int:
    """Return how many ids of history `TokenBlock.ids_in` puts first, for this order."""
    return LEAD if order <= USUAL_ORDER else MAX_ORDER - 1


@dataclass(frozen=True)
class TokenBlock:
    """A token block is a run of the corpus as token ids, with END after each sentence.

    The ids refer to the block's own vocabulary, whose bytes are `words`. The first LEAD ids repeat
    what came before, so that an n-gram may span two blocks; at the start of a chunk they are all
    END. `earlier` has the ids before those, which orders above USUAL_ORDER need.
    """

    words: Bytes
    ids: Ids
    earlier: Ids | None = None

    @property
    def vocabulary(self) -> Vocabulary:
        return Vocabulary(self.words)

    def __len__(self) -> int:
        return len(self.ids) - LEAD

    def ids_in(self, vocabulary: Vocabulary, order: int = USUAL_ORDER) -> Ids:
        """Return the block in the ids of `vocabulary`, after `lead_for(order)` ids of history.

        A token that `vocabulary` lacks becomes UNK.
        """
        ids = self.ids if order <= USUAL_ORDER else np.append(self.earlier, self.ids)  # type: ignore[arg-type]
        return self.vocabulary.ids_in(vocabulary).take(ids)


def token_block_sizes(budget: Budget, order: int) -> tuple[int, int]:
    """Return the bytes of text in a chunk, and the most tokens in a block, that fit a budget.

    The sizes are the same for every order up to USUAL_ORDER, since a later build may reuse the
    token blocks.
    """
    tokens = 2 * budget.rows(lead_for(order) + 1)
    return min(3 * tokens, BLOCK_BYTES), min(2 * tokens, _BLOCK_TOKENS)


def _cut(vocabulary: Vocabulary, ids: Ids, max_tokens: int) -> Iterator[TokenBlock]:
    lead = np.full(MAX_ORDER - 1, END, np.int32)
    for start in range(0, len(ids), max_tokens):
        piece = np.concatenate([lead, ids[start : start + max_tokens]])
        yield TokenBlock(vocabulary.array, piece[len(lead) - LEAD :], lead[:-LEAD])
        lead = piece[-len(lead) :]


def token_blocks_of_parts(
    chunks: Iterable[tuple[ReadingReport, bytes]],
    options: TextOptions,
    workers: int = 1,
    max_tokens: int = _BLOCK_TOKENS,
) -> Iterator[tuple[ReadingReport, TokenBlock]]:
    """Do as `token_blocks` does, for chunks that each come with the report that counts them.

    Each block is yielded with that report. With --dedupe, the chunks must come from `dedupe`.
    """

    def tokenise(given: tuple[ReadingReport, bytes]) -> tuple[ReadingReport, Vocabulary, Encoded]:
        report, chunk = given
        chunk = chunk if options.dedupe else rewrite_chunk(chunk, options)
        vocabulary, encoded = tokenize_and_number(chunk, options)
        vocabulary, new_ids = Vocabulary.of_lines(vocabulary.array)  # Sorted ones merge quickly.
        return report, vocabulary, replace(encoded, ids=new_ids.take(encoded.ids))

    found = ordered_map(tokenise, chunks, workers)
    for _, part in groupby(found, lambda each: id(each[0])):
        blank = 0
        for report, vocabulary, encoded in part:
            sentences = int(np.count_nonzero(encoded.ids == END))
            report.lines += sentences
            report.tokens += len(encoded.ids) - sentences
            report.symbols += encoded.symbols
            report.vocabulary = max(report.vocabulary, len(vocabulary) - FIRST_TOKEN)
            blank += int(np.count_nonzero(np.diff(encoded.line_ends, prepend=0) == 0))
            yield from ((report, block) for block in _cut(vocabulary, encoded.ids, max_tokens))
        skipped = report.dropped.get(BAD_BYTES, 0) + report.dropped.get(BAD_RECORDS, 0)
        report.drop("blank lines", blank - skipped)


def to_tokenise(
    chunks: Iterable[bytes],
    options: TextOptions,
    report: ReadingReport,
    scratch: Path | None = None,
    warns: bool = True,
) -> Iterator[tuple[ReadingReport, bytes]]:
    """Yield chunks for `token_blocks_of_parts`, and warn if the first does not suit the unit.

    `scratch` is the folder for the temporary files of `--dedupe`.
    """
    rest = iter(chunks)
    first = list(islice(rest, 1))
    if warns and first and (warning := unit_warning(first[0], options)):
        log.warning(warning)
    rest = chain(iter(first), rest)
    del first
    for chunk in dedupe(rest, options, report, scratch) if options.dedupe else rest:
        yield report, chunk


def token_blocks(
    chunks: Iterable[bytes],
    options: TextOptions,
    report: ReadingReport,
    *,
    workers: int = 1,
    max_tokens: int = _BLOCK_TOKENS,
) -> Iterator[TokenBlock]:
    """Yield token blocks of at most `max_tokens` ids each, after applying the text options.

    The lines and tokens are counted in `report`, which is complete once the last block has been
    taken.
    """
    found = token_blocks_of_parts(
        to_tokenise(chunks, options, report), options, workers, max_tokens
    )
    return (block for _, block in found)


def refuse_empty(report: ReadingReport, options: TextOptions) -> None:
    """Raise InputError if the reading report of a whole corpus counts no tokens."""
    if not report.tokens:
        cause = (
            f"--clean {options.clean} left nothing"
            if report.size and options.clean != "none"
            else "it has no tokens"
        )
        raise InputError(f"the corpus is empty: {cause}. Point knflow at a file with text in it.")


def read_ids(
    sources: list[Source], reading: ReadOptions, options: TextOptions, vocabulary: Vocabulary
) -> Ids:
    """Return a whole held-out text as one stream of ids, with END after each sentence.

    Out-of-vocabulary tokens become UNK. Raises InputError if the text has no tokens.
    """
    encoder = Encoder(vocabulary, options)
    chunks = Reader(sources, reading, unit=options.unit).chunks()
    pieces = [encoder.encode(chunk, keep_blank=False).ids for chunk in chunks]
    if not sum(map(len, pieces)):
        raise InputError(f"{sources[0].name} has no tokens. Name a file with held-out text in it.")
    return np.maximum(np.concatenate(pieces), UNK)

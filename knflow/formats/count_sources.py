"""Read a finished model or a file of counts as a source, if it has exactly its text's counts."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from pathlib import Path

import numpy as np

from knflow.errors import InputError, ModelError
from knflow.estimate.given import CountBlock
from knflow.estimate.unigrams import Unigrams
from knflow.formats.conversion import as_trie, read_ngram_model
from knflow.formats.counts import CountedRows, rows_of_lines, rows_of_trie
from knflow.formats.info import limits_on_vocabulary
from knflow.formats.knm.container import Column
from knflow.formats.knm.trie import Trie
from knflow.options import Options, ReadOptions, TextOptions
from knflow.runtime.parallel import Budget
from knflow.runtime.settings import flag_of
from knflow.text.marks import marks_of
from knflow.text.reader import Reader
from knflow.text.report import ReadingReport
from knflow.text.sources import Source
from knflow.text.specials import BEGIN, END, FIRST_TOKEN, UNK
from knflow.text.subwords import with_embedded_tokenizer
from knflow.text.word_list import read_word_list

log = logging.getLogger("knflow")
_MOST_ROWS = 1 << 20  # In one block.


def _other_text_options(theirs: TextOptions, ours: TextOptions) -> str:
    """Return the flags that a model was built with and this build lacks, or else nothing."""
    flags = []
    for name in (each.name for each in fields(TextOptions)):
        if (value := getattr(theirs, name)) == getattr(ours, name):
            continue
        if isinstance(value, bool):
            flags.append(flag_of(name if value else f"no_{name}"))
        elif value:
            flags.append(f"{flag_of(name)} {'FILE' if name == 'tokenizer' else value}")
    return " ".join(flags)


def _objection_to(trie: Trie, options: Options) -> str | None:
    """Return why a model's counts are not those that this build would find in its text, or None."""
    info, ours = trie.info, with_embedded_tokenizer(options.only(TextOptions))
    again = "Build from its text instead"
    if not info.counted:
        return f"it has no counts, as a model in the small layout or of another toolkit. {again}"
    if info.pruned:
        return f"it is pruned, so some of its counts are gone. {again}"
    if info.order < options.order:
        return f"its order is {info.order}, which is lower. Pass --order {info.order}"
    if info.text.dedupe:
        return f"it was built with --dedupe, and its lines are no longer known. {again}"
    if flags := _other_text_options(info.text, ours):
        return f"it was built with other text options. Pass {flags}"
    limits = limits_on_vocabulary(info)
    if limits and trie.integers(1, Column.COUNTS)[UNK]:
        listed = options.vocab and read_word_list(options.vocab, options.only(TextOptions))
        if listed != trie.vocabulary:
            flag = flag_of(limits[0])
            return f"its vocabulary was cut off by {flag}, so the other tokens are gone. {again}"
    return None


def _rows_of_model(
    source: Source, options: Options, budget: Budget, scratch: Path, size: int
) -> Iterator[CountedRows]:
    path = Path(source.name)
    if not path.is_file():  # It is on a cluster.
        source.copy_to(path := scratch / path.name)
    try:
        trie = as_trie(read_ngram_model(path, {}, budget, scratch), budget, scratch)
    except ModelError as error:
        raise InputError(str(error)) from None
    if objection := _objection_to(trie, options):
        raise InputError(f"{source.name} cannot be added to: {objection}.")
    if trie.info.order > options.order:
        log.warning(
            "%s has order %d, and the new model only %d. Pass --order %d to keep it",
            *(source.name, trie.info.order, options.order, trie.info.order),
        )
    return rows_of_trie(trie, size, options.order)


def _checked(name: str, found: Iterable[CountedRows], options: Options) -> Iterator[CountedRows]:
    """Yield a file's counts, and raise InputError if they cannot be all those of a text.

    Each n-gram that does not end a sentence starts one of the order above, so the totals of the
    orders show any that were cut off. Without boundaries, the ends of sentences are not known.
    """
    totals, endings = np.zeros((2, options.order + 1), np.int64)
    starts, is_doubted = 0, options.unit != "char"
    for rows in found:
        ngrams, n = rows.ngrams, rows.ngrams.shape[1]
        misplaced = (ngrams[:, 1:] == BEGIN).any() or (ngrams[:, :-1] == END).any()
        if options.boundaries == "none" and np.isin(ngrams, (BEGIN, END)).any():
            raise InputError(f"{name} has <s> or </s>, and this build has --boundaries none.")
        if misplaced:
            raise InputError(f"{name} has an n-gram that runs from one sentence into the next.")
        totals[n] += rows.counts.sum()
        endings[n] += rows.counts[ngrams[:, -1] == END].sum()
        starts += rows.counts[ngrams[:, 0] == BEGIN].sum() if n == 1 else 0
        if n == 1 and not is_doubted:
            is_doubted = marks_of(CountBlock.of(*rows).vocabulary) is None
            if is_doubted:
                log.warning("%s seems to count words, and this build has --unit char", name)
        yield rows
    problem = None
    if options.boundaries == "sentence" and totals[1] and not endings[1]:
        problem = "they have no </s>. Pass --boundaries none"
    totals[1] += endings[1] - starts  # Some programs give <s> no count.
    for n in range(options.order, 1, -1):
        expected = totals[n - 1] - endings[n - 1]
        if expected and not totals[n]:
            problem = f"their order is {n - 1}, which is lower. Pass --order {n - 1}"
        elif not problem and totals[n] != expected and options.boundaries == "sentence":
            problem = (
                f"the {n}-grams add up to {totals[n]:,}, and the order below says {expected:,}, so "
                "some were cut off. Count the text again, with no cutoffs"
            )
    if problem:
        raise InputError(f"the counts in {name} cannot give the exact model: {problem}.")


def _blocks(rows: CountedRows, options: Options) -> Iterator[Unigrams | CountBlock]:
    """Yield what a token block would give for the text that has these counts."""
    vocabulary, ngrams, counts = rows
    if (n := ngrams.shape[1]) == 1:
        block = CountBlock.of(*rows)
        summed = np.zeros(len(block.vocabulary), np.int64)
        np.add.at(summed, block.ngrams[:, 0], counts)
        summed[BEGIN] = summed[END]
        yield Unigrams(block.words, summed)
    elif options.boundaries == "sentence" and n < options.order:
        if (opens := ngrams[:, 0] == BEGIN).any():
            yield CountBlock.of(vocabulary, ngrams[opens], counts[opens])
    else:
        yield (block := CountBlock.of(*rows))
        if (
            options.boundaries == "none" and n > 2
        ):  # No token marks an opening, so it is c(g) - c(• g).
            yield replace(block, ngrams=block.ngrams[:, 1:], counts=-block.counts)


def count_blocks(
    source: Source, options: Options, budget: Budget, scratch: Path, report: ReadingReport
) -> Iterator[Unigrams | CountBlock]:
    """Yield a source's counts in blocks that fit `budget`, and enter its text in `report`.

    Raises InputError if they would not give exactly the model of that text.
    """
    if options.dedupe:
        raise InputError(f"--dedupe must see every line, and {source.name} has only counts.")
    size, encoding = min(budget.rows(options.order), _MOST_ROWS), "utf-8"
    if source.is_model:
        found = _rows_of_model(source, options, budget, scratch, size)
    else:
        format = "raw" if options.unit == "kenlm" else "text"
        reader = Reader([source], ReadOptions(format, encoding=options.encoding), budget=budget)
        lines = rows_of_lines(source.name, reader.chunks(4 * size), options.order)
        found = _checked(source.name, lines, options)
    for block in (block for rows in found if len(rows.counts) for block in _blocks(rows, options)):
        if isinstance(block, Unigrams):
            report.lines += int(block.counts[END])
            report.tokens += int(block.counts[UNK] + block.counts[FIRST_TOKEN:].sum())
        yield block
    report.add_file(source.name, encoding, "counts")

"""The rows of the table `contexts`, from a trie and from buckets, against their slow twin."""

import json
import random
from dataclasses import replace
from pathlib import Path

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from support import query

import knflow
from knflow.formats.knm.reading import parts_of
from knflow.formats.knm.trie import Trie
from knflow.formats.sqlite.checksums import verify
from knflow.formats.sqlite.database import Database
from knflow.formats.sqlite.writer import export_ngrams
from knflow.runtime.parallel import Budget
from knflow.text.spelling import Spelling

# As text, many of these sort otherwise than by id, or among <s> and <unk>.
TOKENS = {
    "char": [*"<<<s>/unk!a天", "<s>", "< s"],
    "word": ["a", "a", "a\x01", "a\x01b", "\x02", "a!", "<", "<t", "<s", "0", "long" * 20],
}
MANY = [chr(0x4E00 + at) for at in range(150)]
BUDGET = Budget(1 << 30, 2)


def sums_of(counts):
    return [sum(counts), counts.count(1), counts.count(2), sum(count > 2 for count in counts)]


def printed(values):
    return json.dumps(values, separators=(",", ":")).replace("null", "-9e999")


def scaled(log10):
    return None if log10 == -np.inf else round(log10 * 1e7)


def slow_rows(parts):
    """Each row of `contexts`, with its context as bytes, in the table's order."""
    model, rows = parts.levels, []
    spelling = Spelling(parts.vocabulary, parts.info.text.unit)
    places = [(p, n) for n in range(2, model.order + 1) for p in model.plan.homes(n)]
    for level in [model.unigrams, *(model.load(*place) for place in places)]:
        for at, context in enumerate(level.contexts.tolist()):
            one = level.slice(at, at + 1)
            pieces = [p.encode() for p in spelling.pieces([*map(parts.vocabulary.token, context)])]
            counts = [c.tolist() for c in (one.counts, one.continuations) if c is not None]
            log10s = list(map(scaled, one.log10_probabilities.tolist()))
            successors = list(zip(one.tokens.tolist(), log10s, *counts, strict=True))
            own = [*sums_of(counts[0]), *sums_of(counts[1] if counts[1:] else [])]
            sums = [*one.starts[0].tolist(), *own[4:]]
            stored = printed(sums) if len(successors) > 64 or sums != own else ""
            backoff, second = scaled(float(one.log10_backoffs[0])), len(b"".join(pieces[:1]))
            for part, start in enumerate(range(0, len(successors), 64)):
                some = printed(successors[start : start + 64])
                rows.append((b"".join(pieces), part, level.n, second, backoff, stored, some))
                stored = ""
    return sorted(rows)


def exported(parts, trie=None):
    (path := Path("exported.sqlite")).unlink(missing_ok=True)
    export_ngrams(parts, path, BUDGET, trie=trie)
    assert query(path, "PRAGMA integrity_check") == [("ok",)]
    verify(Database(path))
    columns = "CAST(context AS BLOB), part, n, suffix_start, backoff, sums, successors"
    return query(path, f"SELECT {columns} FROM contexts")


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from(list(TOKENS)), st.integers(1, 4), st.booleans())
def test_either_route_gives_the_rows_in_the_order_of_their_text(seed, unit, order, is_wide):
    chance, joint = random.Random(seed), " " * (unit == "word")
    lines = [joint.join(chance.choices(TOKENS[unit], k=chance.randint(1, 8))) for _ in range(40)]
    lines += [lines[0]] * 300 + [f"a{joint}{token}" for token in MANY * 2 * is_wide] + ["a 稀 a"]
    boundaries = chance.choice(["sentence", "none"])
    knflow.train(lines, order, unit=unit, min_count=2, boundaries=boundaries).save("model.knm")
    parts = parts_of(trie := Trie(Path("model.knm").read_bytes()), BUDGET)
    assert exported(parts) == exported(parts, trie) == slow_rows(parts)

    def with_other_sums(level):
        more = np.arange(len(level.sizes))[:, None] % 2
        return replace(level, starts=level.starts + more) if len(level) else level

    pruned = replace(parts, info=replace(parts.info, pruned=True))
    pruned = replace(pruned, levels=parts.levels.changed(with_other_sums))
    assert exported(pruned) == slow_rows(pruned)

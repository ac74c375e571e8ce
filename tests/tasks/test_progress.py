"""What each stage says while it runs is what it has done."""

import re
from collections import defaultdict

import luigi
import pytest
from support import NINE_JOBS, SAMPLE, manifest, query

from knflow.runtime.progress import Tally
from tasks.stage import PROGRESS_EVENT, Stage
from workflows import BuildIndex, ClassModel, CompileModel, ExportARPA


@pytest.fixture
def reports(monkeypatch):
    """Every report of a build, by stage."""
    monkeypatch.setattr("tasks.store.work._REPORT_SECONDS", 0)
    monkeypatch.setattr("knflow.runtime.parallel._CACHE_ROWS", 2000)  # So that there are buckets.
    found = defaultdict(list)

    def note(stage, done, message):
        found[stage.name].append((done, message))

    options = {"corpus": SAMPLE, "partitions": 6, "tune": SAMPLE, "prune_entropy": 1e-6}
    roots = [kind(**options) for kind in (BuildIndex, CompileModel, ExportARPA, ClassModel)]
    Stage.event_handler(PROGRESS_EVENT)(note)
    try:
        assert luigi.build(roots, local_scheduler=True)
    finally:
        Stage.remove_event_handler(PROGRESS_EVENT, note)
    return found


def passes(reports):
    """For each verb, the counts that were reported, with the total last."""
    found = defaultdict(list)
    for _, message in reports:
        if match := re.match(r"(\w+) ([\d,]+) of ([\d,]+) [a-z]", message):
            verb, count, total = (text.replace(",", "") for text in match.groups())
            found[verb][-1:] = [int(count), int(total)]
    return found


def test_every_stage_moves_forward_and_counts_what_it_really_does(reports):
    assert len(reports) == len(NINE_JOBS) + 9
    for name, reported in reports.items():
        shares = [done for done, _ in reported]
        assert (shares[0], shares[-1], shares.count(1)) == (0, 1, 1), name
        assert shares == sorted(shares) and len(set(shares)) > 2, name
        for verb, (*counts, total) in passes(reported).items():
            assert counts == sorted(counts) and counts[-1] == total, (name, verb)
    [(ngrams,)] = query("output/model.sqlite", "SELECT count(*) FROM ngrams")
    exported = passes(reports["ExportSQLite"])
    assert exported["sorted"][-1] == exported["printed"][-1] == ngrams
    assert passes(reports["CompileModel"])["wrote"][-1] == ngrams
    totals = manifest("EndCounts")["facts"]["totals"]
    assert passes(reports["EndCounts"])["mapped"][-1] == totals["rows_read"]
    printing = [m for _, m in reports["ExportSQLite"] if m.startswith("printed")]
    sizes = [message.split(", ")[1] for message in printing[1:]]
    assert len(set(sizes)) == len(sizes) > 3


def test_a_tally_takes_its_rate_from_its_own_pass(monkeypatch):
    clock, said = iter([100, 100, 102, 104]), []
    monkeypatch.setattr("knflow.runtime.progress.time.monotonic", lambda: next(clock))
    tally = Tally(lambda *report: said.append(report), "wrote {} rows", 4000, (0.5, 1))
    tally.add(1000)
    tally.add(1000, 8_000_000)
    monkeypatch.undo()
    assert said == [
        (0.5, "wrote 0 of 4,000 rows (pass 2 of 2)"),
        (0.625, "wrote 1,000 of 4,000 rows, 500/s (pass 2 of 2)"),
        (0.75, "wrote 2,000 of 4,000 rows, 8.0 MB, 2.0 MB/s (pass 2 of 2)"),
    ]

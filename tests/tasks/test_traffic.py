"""A build writes each byte once: stages hold only their new columns, and the index is appended."""

import os
import sqlite3
from pathlib import Path

import pytest
from support import (
    SAMPLE,
    contents,
    failing_index,
    knflow_command,
    manifest,
    query,
    remade,
    runs,
    stage_folder,
    statuses,
)

import workflows
from knflow.formats.buckets import Buckets
from knflow.formats.sqlite import writer
from tasks.store import manifest as manifests
from tasks.store.manifest import Fingerprint

pytestmark = pytest.mark.cross_section


def test_only_the_counts_hold_the_ngrams():
    knflow_command("build", SAMPLE, "--partitions", 9)
    for name in ("TrigramStartCounts", "EndCounts", "MiddleCounts", "BigramPKN", "TrigramPKN"):
        stage = getattr(workflows, name)(corpus=SAMPLE, partitions=9)
        tables = [each.table() for key, each in stage.stored.records(Path()) if key >= 0]
        assert tables and all(getattr(table, "contexts", None) is None for table in tables)
        assert len(stage.to_frame()) == manifest(name)["records"]


def test_the_model_is_sorted_once_for_both_files(monkeypatch, sample_folder):
    sorts, fill = [], Buckets.fill
    monkeypatch.setattr(Buckets, "fill", lambda *given: sorts.append(fill(*given)))
    knflow_command("build", SAMPLE)
    assert len(sorts) == 1
    knflow_command("build", SAMPLE, "--output-dir", "small", "--quantize", 8)
    assert len(sorts) == 3
    assert contents("output") == contents("small") == contents(sample_folder)


@pytest.fixture
def exported():
    """The database of a build that stopped before its index."""
    with failing_index():
        knflow_command("build", SAMPLE, status=1)
    return stage_folder("ExportSQLite") / "ngrams.sqlite"


def test_the_index_is_added_to_the_same_file_and_hashed_by_itself(monkeypatch):
    with failing_index():
        knflow_command("build", SAMPLE, "--order", 9, status=1)
    exported = stage_folder("ExportSQLite") / "ngrams.sqlite"
    before, known, add_up = exported.stat(), [], manifests.sum_of_pieces
    monkeypatch.setattr(
        manifests, "sum_of_pieces", lambda *given: known.append(given[2]) or add_up(*given)
    )
    knflow_command("rerun")
    assert os.path.samestat(Path("output/model.sqlite").stat(), before)
    assert any(stop > first for first, stop, _ in known[0])
    published = Fingerprint(*manifest("BuildIndex")["published"]["model.sqlite"])
    assert published == Fingerprint.by_pieces(Path("output/model.sqlite"))


def test_a_stop_among_the_indexs_pages_loses_nothing(exported, monkeypatch, sample_folder):
    size, append_tree, before = exported.stat().st_size, writer.append_tree, runs()

    def append_and_stop(path, batches):
        append_tree(path, batches)
        with path.open("ab") as file:
            file.write(b"half a page")
        raise OSError("stopped")

    with monkeypatch.context() as patch:
        patch.setattr(writer, "append_tree", append_and_stop)
        knflow_command("rerun", status=1)
    assert exported.stat().st_size > size
    assert query(exported, "PRAGMA integrity_check") == [("ok",)]
    assert statuses()["ExportSQLite"]["status"] == "done"
    knflow_command("rerun")
    assert remade(before) == {"BuildIndex"}
    assert contents("output") == contents(sample_folder)
    assert query("output/model.sqlite", "PRAGMA integrity_check") == [("ok",)]
    sizes = {Path(folder, "model.sqlite").stat().st_size for folder in ("output", sample_folder)}
    assert len(sizes) == 1


def test_a_stop_just_before_publishing_loses_nothing(exported, monkeypatch, sample_folder):
    before = runs()
    with monkeypatch.context() as patch:
        patch.setattr("tasks.stages.model_files.hand_in", lambda *_: 1 / 0)
        knflow_command("rerun", status=1)
    knflow_command("rerun")
    assert remade(before) == {"BuildIndex"}
    assert contents("output") == contents(sample_folder)


def test_a_second_name_of_the_database_keeps_its_bytes(exported):
    os.link(exported, "backup.sqlite")
    before = exported.read_bytes()
    knflow_command("rerun")
    assert Path("backup.sqlite").read_bytes() == before


def test_a_database_that_grew_through_sqlite_is_made_again(exported):
    connection = sqlite3.connect(exported)
    connection.executescript("CREATE TABLE mine AS SELECT 1")
    connection.close()
    assert statuses()["ExportSQLite"]["status"] == "stale"

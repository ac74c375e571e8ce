"""How a job is shared among tasks, carried as lines and checked, without a cluster."""

import gzip
import json
import random
import zlib
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    NINE_JOBS,
    SAMPLE,
    SAMPLE_LINES,
    contents,
    knflow_command,
    luigi_command,
    manifest,
    posix_only,
    random_lines,
    stage_folder,
    write,
    write_lines,
)

import knflow
from knflow.errors import InputError, KnflowError
from knflow.estimate.counting import combine_counts, count_ngrams
from knflow.options import ReadOptions, RunOptions
from knflow.runtime.parallel import Budget
from knflow.text.corpus import lead_for
from knflow.text.sources import find_sources
from knflow.text.specials import END, FIRST_TOKEN
from knflow.text.splits import Split, SplitReader, refuse_mixed_encodings, splits_of
from tasks.jobs.ngram_counts import NgramCountsJob
from tasks.jobs.unigram_counts import UnigramCountsJob
from tasks.runners.containers import Container, task_budget
from tasks.runners.schedule import schedule_blocks, schedule_corpus
from tasks.store.manifest import Entry
from tasks.store.part_files import StoredRecord
from tasks.store.records import SUMMARY, Record, Role
from tasks.streaming import attempt, launcher, lines
from tasks.streaming.lines import FragmentProtocol, assembled, fragments_of, label_for


def hadoops_reducer(key, reducers):
    """HashPartitioner on a Text, with Java's 32-bit arithmetic."""
    code = 1
    for byte in key:
        code = (31 * code + byte) & 0xFFFFFFFF
    return (code & 0x7FFFFFFF) % reducers


@pytest.mark.parametrize("reducers", [1, 2, 3, 31, 100, 961, 13_000])
def test_each_partition_gets_a_reducer_of_its_own(reducers):
    labels = [label_for(reducer, reducers) for reducer in range(reducers)]
    assert [hadoops_reducer(label, reducers) for label in labels] == list(range(reducers))
    assert not any(set(label) & set(b"\t\r\n ") for label in labels)


def test_a_block_of_any_size_travels_in_lines_under_4_mb():
    chance, protocol = random.Random(1), FragmentProtocol()
    blocks = {key: chance.randbytes(size) for key, size in enumerate([0, 1, 1 << 20, 9_000_001])}
    sent = [
        protocol.write(b"label", fragment)
        for key, data in blocks.items()
        for fragment in fragments_of(key, Record.of_bytes(Role.COUNTS, 3, 7, data), str(key))
    ]
    assert max(map(len, sent)) < 4_000_000
    chance.shuffle(sent)
    arrived = [protocol.read(line)[1] for line in sent]
    assert {key: record.fetch() for key, record in assembled(arrived)} == blocks
    with pytest.raises(KnflowError, match="was lost"):
        list(assembled(each for each in arrived if each.place != 4))


def _as_counter(tables):
    found = Counter()
    for table in tables:
        rows = np.column_stack([table.spread(table.contexts), table.tokens]).tolist()
        for row, count in zip(rows, table.counts.tolist(), strict=True):
            found[tuple(row)] += count
    return found


@given(st.integers(0, 10_000), st.integers(2, 4), st.sampled_from([5, 50, 10_000]))
def test_combining_token_blocks_keeps_every_count(seed, order, room):
    chance, lead = random.Random(seed), lead_for(order)
    tables = []
    for _ in range(6):
        body = chance.choices([END, *range(FIRST_TOKEN, FIRST_TOKEN + 3)], k=30)
        tables += count_ngrams(np.array([END] * lead + body, np.int32), lead, order, True)
    combined = list(combine_counts(iter(tables), room))
    assert _as_counter(combined) == _as_counter(tables)
    if room == 10_000:
        assert len(combined) == len({table.n for table in tables})


def _read_in_splits(path, size, **options):
    readers = [
        SplitReader([split], ReadOptions(**options))
        for split in splits_of(find_sources([path])[0], size)
    ]
    texts = [b"".join(reader.chunks(1 << 20)).decode() for reader in readers]
    return [[line for line in text.splitlines() if line] for text in texts], readers


@given(st.integers(0, 10_000), st.integers(1, 60), st.sampled_from(["\n", "\r\n"]), st.booleans())
def test_each_line_belongs_to_exactly_one_split(seed, size, newline, is_ended):
    expected = random_lines(seed, 12, "天气好ab", longest=25)
    write("corpus.txt", newline.join(expected) + newline * is_ended)
    found, _ = _read_in_splits("corpus.txt", size)
    assert [line for split in found for line in split] == expected


@pytest.mark.parametrize("cut", range(1, 12))
def test_a_line_belongs_to_the_split_in_which_it_starts(cut):
    [source] = find_sources([write("corpus.txt", "aaa\nbbb\nccc\n")])
    first, second = (
        b"".join(SplitReader([Split(source, *ends)], ReadOptions()).chunks(100)).split()
        for ends in ((0, cut), (cut, 12))
    )
    assert first + second == [b"aaa", b"bbb", b"ccc"]
    assert len(first) == sum(start < cut for start in (0, 4, 8))


def test_a_split_with_little_text_takes_the_encoding_of_its_files_start():
    text = "這是一個測試，我們今天去學校讀書，然後回家吃飯。\n".encode("big5") * 50
    [source] = find_sources([write("corpus.txt", text + "鱷\n".encode("big5"))])
    reader = SplitReader([Split(source, len(text), source.size)], ReadOptions())
    assert b"".join(reader.chunks(100)).decode() == "鱷\n"


def test_the_splits_of_a_corpus_are_shared_out_by_their_size():
    [source] = find_sources([write("corpus.txt", "a\n" * 500_000)])
    small = replace(source, size=100_000)
    for sources, tasks in (([source], [1] * 4), ([small] * 5, [2, 2, 1])):
        schedule = schedule_corpus([sources], 250_000)
        assert [len(each.inputs) for each in schedule.assignments] == tasks
    # Three splits of 333 kB: the last of them leaves room in its task for 50 kB more.
    schedule = schedule_corpus([[source], [replace(source, size=50_000)]], 400_000)
    assert [len(each.inputs) for each in schedule.assignments] == [1, 1, 2]


def test_token_blocks_of_one_key_go_to_several_tasks_but_a_partition_goes_to_one():
    def tasks(role):
        entries = [Entry("part-00000", at * 100_000, 100_000, 0, role, 1, 7) for at in range(5)]
        blocks = [StoredRecord("/stage", entry) for entry in entries]
        schedule = schedule_blocks(UnigramCountsJob([]), blocks, 250_000)
        return [len(each.inputs) for each in schedule.assignments], schedule.shuffled

    assert tasks(Role.TOKEN_BLOCK) == ([2, 2, 1], [SUMMARY])
    assert tasks(Role.COUNTS) == ([5], [])


_TEXT = "".join(f"{line}\n" for line in SAMPLE_LINES[:300])
_RECORDS = "".join(json.dumps({"text": line}) + "\n" for line in SAMPLE_LINES[:300])


@pytest.mark.parametrize(
    ("name", "data", "is_cut"),
    [
        ("a.txt", _TEXT.encode("gb18030"), True),
        ("a.txt", _TEXT.encode("utf-8-sig"), True),
        ("a.jsonl", _RECORDS.encode(), True),
        ("a.txt", _TEXT.encode("utf-16"), False),
        ("a.csv", f"text\n{_TEXT}".encode(), False),
        ("no-suffix", gzip.compress(_TEXT.encode()), False),
        ("part-00000.deflate", zlib.compress(_TEXT.encode()), False),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_splits_give_what_the_whole_file_gives(name, data, is_cut):
    write(name, data)
    found, readers = _read_in_splits(name, len(data) // 3 + 1)
    assert [line for split in found for line in split] == SAMPLE_LINES[:300]
    assert sum(map(bool, found)) == (3 if is_cut else 1)
    refuse_mixed_encodings([each for reader in readers for each in reader.encodings])


def test_splits_that_disagree_on_the_encoding_are_refused():
    with pytest.raises(InputError, match="gb18030 in one part and big5 in another"):
        refuse_mixed_encodings([("a.txt", "gb18030"), ("b.txt", "utf-8"), ("a.txt", "big5")])


def test_a_jobs_markers_are_no_corpus_but_other_underscores_are():
    write("job/part-00000", "甲乙\n")
    write("job/part-00001.deflate", zlib.compress("丙丁\n".encode()))
    write("job/_SUCCESS", "ok\n")
    write("job/_temporary/0/part-00002", "半成品\n")
    write("notes/_draft.txt", "草稿\n")
    for corpus in ("job", "job/*", "job/**"):
        assert list(knflow.read_lines(corpus, "notes")) == ["甲乙", "丙丁", "草稿"]
    said = knflow_command("build", f"file://{Path('job').resolve()}").stderr
    assert "_SUCCESS" in said
    assert "_temporary" in said
    assert list(knflow.read_lines("job/_SUCCESS")) == ["ok"]


@pytest.mark.parametrize("runner", ["embedded", "inline"])
def test_every_job_is_held_against_the_manifests_of_its_inputs(runner):
    knflow_command("build", SAMPLE, "--runner", runner, "--partitions", 3, "--workers", 2)
    totals = {name: manifest(name)["facts"]["totals"] for name in NINE_JOBS}
    assert all(each["rows_sent"] == each["rows_received"] for each in totals.values())
    assert totals["TrigramCounts"]["rows_read"] == manifest("PrepareCorpus")["records"]
    assert totals["MiddleCounts"]["rows_read"] == manifest("EndCounts")["records"]
    stored = sum(each.stat().st_size for each in stage_folder("EndCounts").glob("part-*"))
    assert stored / 2 < totals["MiddleCounts"]["bytes_read"] <= stored
    if runner == "inline":  # These find their input partitioned as they need it.
        assert totals["BigramPKN"]["blocks_sent"] == totals["TrigramPKN"]["blocks_sent"] == 0


@pytest.mark.parametrize("fault", ["a lost assignment", "a lost block", "a repeated block"])
def test_a_job_that_loses_or_repeats_a_line_fails_and_keeps_nothing(fault, monkeypatch):
    flags = ["--runner", "inline", "--partitions", 3, "--workers", 2]
    with monkeypatch.context() as patch:
        run_map, send = NgramCountsJob.map_pairs, attempt.Attempt.send

        def skip_the_first(job, pairs, step_num=0):
            return run_map(job, [pair for pair in pairs if pair[1].number])

        def send_badly(self, key, record):
            sent = list(send(self, key, record))
            return [] if fault == "a lost block" else sent * 2

        if fault == "a lost assignment":
            patch.setattr(NgramCountsJob, "map_pairs", skip_the_first)
        else:
            patch.setattr(attempt.Attempt, "send", send_badly)
        said = knflow_command("build", SAMPLE, *flags, status=1).stderr
    assert "TrigramCounts failed" in said
    assert "so its result was not kept" in " ".join(said.split())
    assert not list(Path("output/stages").glob("TrigramCounts-*"))
    knflow_command("rerun")
    knflow_command("build", SAMPLE, "--output-dir", "embedded")
    assert contents("output") == contents("embedded")


def test_blocks_in_many_fragments_give_the_same_model(monkeypatch, sample_folder):
    monkeypatch.setattr(lines, "FRAGMENT_BYTES", 997)
    knflow_command("build", SAMPLE, "--runner", "inline", "--partitions", 4, "--workers", 2)
    assert contents("output") == contents(sample_folder)


def test_a_containers_memory_is_shared_between_java_and_python():
    for megabytes in (1024, 2048, 16384):
        container = Container(megabytes)
        properties, heap = container.properties(), container.heap_megabytes
        assert properties["mapreduce.reduce.memory.mb"] == str(megabytes)
        assert container.java_options("-Xmx9g -Dkept=1").endswith(f" -Dkept=1 -Xms128m -Xmx{heap}m")
        assert int(properties["mapreduce.task.io.sort.mb"]) < heap
        assert 400 <= container.budget.memory >> 20 <= megabytes - heap


@pytest.mark.parametrize(
    ("master", "given", "megabytes"),
    [
        ("local[*]", {}, 1024),  # Four tasks share 4G.
        ("local[8]", {}, 512),
        ("local[*]", {"task_memory": "1G"}, 1024 - 480 - 140),
        ("yarn", {}, 2048 - 480 - 140),
    ],
)
def test_no_task_of_sparks_takes_the_clients_whole_budget(master, given, megabytes, monkeypatch):
    settings = write("mrjob.conf", f'{{"runners": {{"spark": {{"spark_master": "{master}"}}}}}}')
    monkeypatch.setenv("MRJOB_CONF", str(settings))
    options = RunOptions.of({"runner": "spark", "memory": "4G", "workers": 4} | given)
    assert task_budget(options, Budget(4 << 30, 4)) == Budget(megabytes << 20, 1)


@posix_only
def test_a_task_with_other_code_names_both_versions(monkeypatch):
    monkeypatch.setattr(launcher, "installed_code", lambda: "0.9.0 (code 0)")
    said = knflow_command("build", SAMPLE, "--runner", "local", status=1).stderr
    assert f"it has {knflow.__version__} (code " in said and "the client 0.9.0 (code 0)" in said


def test_task_memory_and_not_the_clients_cores_sizes_the_partitions():
    write_lines("corpus.txt", ["甲乙丙丁戊己庚辛壬" * 100] * 9000)

    def partitions(folder, *flags):
        flags = ("--corpus", "corpus.txt", "--output-dir", folder, "--memory", "16G", *flags)
        luigi_command("TrigramStartCounts", *flags, "--local-scheduler")
        return len(manifest("TrigramStartCounts", folder)["files"])

    assert partitions("small", "--task-memory", "1G", "--workers", 1) > partitions(
        "large", "--task-memory", "8G", "--workers", 1
    )
    said = knflow_command("build", SAMPLE, "--task-memory", "500M", status=2).stderr
    assert "1G or more" in said

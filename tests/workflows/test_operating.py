import json
import os
import shutil
from pathlib import Path

import luigi
import pytest
from support import (
    NINE_JOBS,
    SAMPLE,
    contents,
    failing_index,
    knflow_command,
    knflow_json,
    remade,
    runs,
    stage_folder,
    statuses,
    write,
)

import knflow
import workflows
from tasks.parameters import TaskWithOptions
from workflows import STAGES, InduceClasses, RecurrentModel

FILES = {"ExportSQLite", "BuildIndex", "CompileModel"}
EVERYTHING = {"PrepareCorpus", *NINE_JOBS, *FILES}
AFTER_END_COUNTS = {"EndCounts", "MiddleCounts", "BigramPKN", "TrigramPKN", *FILES}


def build(*flags, **settings):
    return knflow_command("build", "corpus.txt", "--partitions", 4, *flags, **settings)


@pytest.fixture
def built():
    shutil.copy(SAMPLE, "corpus.txt")
    build()
    return runs()


def test_status_lists_every_stage(built):
    found = statuses()
    assert set(found) == EVERYTHING
    assert all(
        row["status"] == "done" and row["records"] and row["bytes"] and row["seconds"] >= 0
        for row in found.values()
    )
    assert "EndCounts" in knflow_command("status").stdout


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--memory", "1G", "--workers", 1, "--partitions", 9, "--runner", "inline"], set()),
        (["--smoothing", "katz"], {"BigramPKN", "TrigramPKN", *FILES}),
        (["--prune", 0, 1], {"BigramPKN", "TrigramPKN", *FILES}),
        (["--prune-entropy", 1e-5], {"PruneEntropy", *FILES}),
        (["--quantize", 8], {"CompileModel"}),
        (["--boundaries", "none"], EVERYTHING - {"PrepareCorpus"}),
        (["--min-count", 2], EVERYTHING - {"PrepareCorpus"}),
        (["--lowercase"], EVERYTHING),
        (["--errors", "skip"], EVERYTHING),
    ],
    ids=lambda value: " ".join(map(str, value)) if isinstance(value, list) else "",
)
def test_an_option_rebuilds_just_what_it_changes(built, flags, expected):
    build(*flags)
    assert remade(built) == expected


@pytest.mark.parametrize(
    ("stage", "option"),
    [(InduceClasses, "classes"), (RecurrentModel, "epochs"), (RecurrentModel, "hidden_size")],
)
def test_a_components_option_is_part_of_its_identity(stage, option):
    assert stage(**{option: 16}).identity != stage(**{option: 32}).identity


def test_no_attribute_of_a_stage_hides_an_option():
    for stage in STAGES.values():
        assert stage.get_params() == TaskWithOptions.get_params(), stage


def test_a_new_format_changes_the_identity_of_a_stage_and_what_follows(monkeypatch):
    def identities():
        return {name: getattr(workflows, name)().identity for name in EVERYTHING}

    before = identities()
    monkeypatch.setattr(workflows.EndCounts, "format_version", 2)
    assert {name for name, now in identities().items() if now != before[name]} == AFTER_END_COUNTS


def test_a_scheduler_can_tell_two_output_folders_apart():
    first, second = [workflows.BuildIndex(output_dir=name) for name in ("first", "second")]
    assert first.identity == second.identity
    assert first.task_id != second.task_id


@pytest.mark.parametrize("change", ["size", "time"])
def test_a_changed_corpus_is_noticed(built, change):
    status, text = Path("corpus.txt").stat(), Path("corpus.txt").read_bytes()
    write(
        "corpus.txt",
        text + b"x" if change == "size" else text.replace("天".encode(), "夭".encode()),
    )
    os.utime("corpus.txt", ns=(0, status.st_mtime_ns + (change == "time")))
    assert {row["status"] for row in statuses().values()} == {"stale"}
    knflow_command("rerun")
    assert remade(built) == EVERYTHING


@pytest.mark.parametrize("option", ["--vocab", "--tune", "--prune-vocab"])
def test_a_changed_file_behind_an_option_is_noticed(built, option):
    build(option, write("other.txt", "今天\n"))
    before = runs()
    build(option, write("other.txt", "今天天气\n"))
    assert "TrigramPKN" in remade(before)


def test_going_back_to_an_earlier_smoother_restores_its_model(built, sample_folder):
    build("--smoothing", "mle")
    before = runs()
    build()
    assert remade(before) == {"ExportSQLite", "BuildIndex", "CompileModel"}
    assert contents("output") == contents(sample_folder)


def test_rerun_redoes_a_stage_and_what_follows(built, sample_folder, monkeypatch):
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    knflow_command("rerun", "EndCounts", "--output-dir", "../output")
    assert remade(built, "../output") == AFTER_END_COUNTS
    assert contents("../output") == contents(sample_folder)


def test_rerun_remembers_the_options(built):
    build("--order", 2, "--smoothing", "katz")
    knflow_command("rerun", "bigramcounts")
    assert (knflow_json("info")["order"], knflow_json("info")["smoothing"]) == (2, "katz")
    assert "no TrigramPKN" in knflow_command("rerun", "TrigramPKN", status=2).stderr
    assert "Did you mean EndCounts?" in knflow_command("rerun", "EndCount", status=2).stderr


def test_a_new_plan_does_not_meet_the_old_partitions(built, sample_folder):
    """As after a crash between a remade UnigramCounts and the stages that follow it."""
    shutil.rmtree(stage_folder("UnigramCounts"))
    assert luigi.build(
        [workflows.UnigramCounts(corpus=["corpus.txt"], partitions=11)], local_scheduler=True
    )
    assert statuses()["TrigramCounts"]["status"] == "stale"
    build()
    assert remade(built) == EVERYTHING - {"PrepareCorpus"}
    assert contents("output") == contents(sample_folder)


@pytest.mark.cross_section
def test_a_failed_stage_shows_its_cause_and_is_rerun_alone():
    shutil.copy(SAMPLE, "corpus.txt")
    with failing_index():
        assert "BuildIndex failed" in build(status=1).stderr
    failed, before = statuses()["BuildIndex"], runs()
    assert failed["status"] == "failed"
    assert "No space left" in failed["cause"]
    assert "OSError: [Errno 28]" in Path(failed["log"]).read_text()
    knflow_command("rerun")
    assert remade(before) == {"BuildIndex"}
    assert {row["status"] for row in statuses().values()} == {"done"}


def test_stages_after_a_failure_wait():
    write("corpus.txt", "今天\n".encode() * 9 + b"\xff\n")
    build(status=1)
    found = statuses()
    assert "corpus.txt, line 10: not valid UTF-8" in found.pop("PrepareCorpus")["cause"]
    assert {row["status"] for row in found.values()} == {"waiting"}


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def miscount(path):
    path.write_text(json.dumps(json.loads(path.read_text()) | {"records": 1}))


@pytest.mark.parametrize(
    ("name", "harm", "message"),
    [
        ("part-00001", Path.unlink, "part-00001 is missing"),
        ("part-00001", lambda path: os.truncate(path, 40), "part-00001 is cut short"),
        ("part-summary", flip, "part-summary was altered"),
        ("manifest.json", flip, "manifest.json is missing or damaged"),
        ("manifest.json", miscount, "manifest.json is missing or damaged"),
    ],
)
def test_a_damaged_stage_is_found_named_and_rebuilt(built, sample_folder, name, harm, message):
    harm(stage_folder("EndCounts") / name)
    assert statuses()["EndCounts"]["status"] == "stale"
    assert message in statuses()["EndCounts"]["cause"]
    assert message in build().stderr
    assert remade(built) == AFTER_END_COUNTS
    assert contents("output") == contents(sample_folder)


def test_a_block_damaged_after_the_check_is_not_used(built):
    stored = workflows.EndCounts(corpus=["corpus.txt"]).stored
    records = stored.records(Path())
    flip(stored.folder / "part-summary")
    with pytest.raises(knflow.KnflowError, match="checksum"):
        records[0][1].table()


def test_a_deleted_model_is_made_again(built):
    Path("output/model.sqlite").unlink()
    build()
    assert remade(built) == {"ExportSQLite", "BuildIndex"}


def test_a_newer_manifest_is_refused(built):
    path = stage_folder("EndCounts") / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 99}))
    assert "Upgrade knflow" in build(status=1).stderr


def test_clean_removes_only_what_knflow_wrote_and_no_longer_uses(built):
    old = stage_folder("TrigramPKN")
    mine = [
        write(old / "notes.txt", "mine"),
        write("output/stages/Mine-0123456789ab/part-00000", "mine"),
    ]
    build("--smoothing", "katz")
    assert knflow_json("clean", "--dry-run") == []  # The earlier model is kept.
    build("--smoothing", "katz", "--keep", 1)
    before = runs()
    unused = knflow_json("clean", "--dry-run")
    assert {row["name"].split("-")[0] for row in unused} == {"BigramPKN", "TrigramPKN", *FILES}
    assert "Would free" in knflow_command("clean", "--dry-run").stdout
    assert runs() == before
    assert "Freed" in knflow_command("clean").stdout
    assert set(runs()) == set(before) - {row["name"] for row in unused}
    assert all(path.read_text() == "mine" for path in mine)
    assert list(old.iterdir()) == mine[:1]
    assert "Nothing to do" in build("--smoothing", "katz").stderr


def test_clean_frees_the_stages_of_a_model_that_is_no_longer_current(built):
    build("--smoothing", "katz", "--no-sqlite", "--keep", 1)
    freed = {row["name"].split("-")[0] for row in knflow_json("clean")}
    assert freed == {"BigramPKN", "TrigramPKN", *FILES}


def test_a_folder_gives_its_current_model(built):
    assert knflow.Model("output").path.name == "model.knm"
    build("--smoothing", "katz", "--no-sqlite")
    assert (
        knflow_json("predict", "我")[0]["probability"]
        == knflow.Model("output/model.knm").predict("我")[0].probability
    )
    knflow.train(["ab"]).save("output/model.sqlite")  # A newer file is not thereby current.
    assert knflow.Model("output").path.name == "model.knm"


def test_an_open_model_outlives_a_rebuild(built):
    models = [knflow.Model("output/model.sqlite"), knflow.Model("output/model.knm")]
    expected = knflow.Model("output").predict("今天天")[0].probability
    build("--smoothing", "mle")
    assert [model.predict("今天天")[0].probability for model in models] == pytest.approx(
        [expected] * 2
    )


@pytest.mark.parametrize("command", ["status", "rerun", "clean"])
def test_before_any_build(command):
    assert "nothing has been built" in knflow_command(command, status=1).stderr
    assert not Path("output").exists()

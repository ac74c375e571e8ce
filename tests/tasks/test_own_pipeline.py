"""The stages inside other people's Luigi graphs, under Luigi's own worker."""

import shutil
from pathlib import Path

import luigi
import pytest
from luigi.target import FileSystemTarget
from support import (
    SAMPLE_LINES,
    knflow_command,
    knflow_json,
    luigi_command,
    query,
    remade,
    runs,
    statuses,
    write,
    write_lines,
)

import knflow
from tasks.stage import Stage
from tasks.stages.counted import Counted
from workflows import BuildIndex, CompileModel, EndCounts, ExportSQLite, UnigramCounts

MINE = ["甲乙丙", "甲乙丁", "乙丙"]


@pytest.fixture(autouse=True)
def _mine():
    write_lines("mine.txt", MINE)


def run(*tasks, **settings):
    return luigi.build(tasks, local_scheduler=True, **settings)


def best_after(context, model="output"):
    return knflow.Model(model).predict(context, k=1)[0][0]


class Fetch(luigi.Task):
    text = luigi.Parameter(default="子丑寅")

    def output(self):
        return luigi.LocalTarget(f"fetched {self.text}.txt", format=luigi.format.UTF8)

    def run(self):
        with self.output().open("w") as file:
            file.write(f"{self.text}\n")


class YieldsAModel(luigi.Task):
    def output(self):
        return luigi.LocalTarget("answer.txt")

    def run(self):
        model = yield CompileModel(corpus="mine.txt")
        write("answer.txt", best_after("甲", model.path))


class FirstTokens(Stage):
    how_many = luigi.IntParameter()
    file_name = "tokens.txt"

    def requires(self):
        return [self.stage(UnigramCounts)]

    def make(self, work):
        tokens = Counted(self).unigrams.vocabulary.tokens[: self.how_many]
        write(work.folder / "tokens.txt", " ".join(tokens))
        work.keep("tokens.txt")


@pytest.mark.cross_section
def test_a_stage_as_a_dynamic_dependency():
    assert run(YieldsAModel())
    assert Path("answer.txt").read_text("utf-8") == "乙"


@pytest.mark.parametrize("workers", [1, 2])
def test_a_corpus_that_tasks_make(workers):
    task = BuildIndex(corpus=[Fetch(), "mine.txt"])
    assert not task.complete()
    assert run(task, workers=workers)
    assert (best_after("子"), best_after("甲")) == ("丑", "乙")
    before = runs()
    knflow_command("rerun", "BuildIndex")  # It knows the files, and nothing of Fetch.
    assert (remade(before), best_after("子")) == ({"BuildIndex"}, "丑")


@pytest.mark.parametrize("kind", [BuildIndex, ExportSQLite, CompileModel])
def test_a_targets_path_is_the_file(kind):
    target = kind(corpus="mine.txt").output()
    assert run(kind(corpus="mine.txt"))
    assert isinstance(target, FileSystemTarget)
    assert (target.folder / "manifest.json").is_file()
    assert knflow.Model(target.path).score("甲乙") == knflow.train(MINE).score("甲乙")
    if kind is not CompileModel:
        assert query(target.path, "SELECT count FROM ngrams WHERE context = '甲'") == [(2,)]


def test_a_subclass_with_a_parameter_of_its_own():
    tasks = [FirstTokens(corpus="mine.txt", how_many=n) for n in (1, 2)]
    assert run(*tasks)
    assert [Path(task.output()).read_text() for task in tasks] == ["<unk>", "<unk> <s>"]


@pytest.mark.parametrize("gone", ["output", "output/model.knm"])
def test_a_task_is_incomplete_once_its_files_are_gone(gone):
    task = CompileModel(corpus="mine.txt")
    assert run(task) and task.complete()
    shutil.rmtree(gone) if Path(gone).is_dir() else Path(gone).unlink()
    assert not task.complete()
    assert run(task) and best_after("甲") == "乙"


def test_a_run_from_python_is_the_last_build():
    knflow_command("build", write_lines("other.txt", SAMPLE_LINES[:9]), "--no-sqlite")
    assert run(CompileModel(corpus="mine.txt", order=2))
    found = statuses()
    assert {row["status"] for row in found.values()} == {"done"}
    assert "TrigramCounts" not in found


def test_two_models_in_one_folder_are_refused(caplog):
    assert not run(*(CompileModel(corpus="mine.txt", order=n) for n in (2, 3)))
    assert "Give each an output_dir" in caplog.text
    assert not Path("output/model.knm").exists()
    assert run(*(CompileModel(corpus="mine.txt", order=n, output_dir=str(n)) for n in (2, 3)))
    assert [knflow.Model(name).order for name in "23"] == [2, 3]


def test_a_bare_stage_requires_its_twin():
    assert run(EndCounts(corpus="mine.txt", order=2))
    assert CompileModel().deps() == [CompileModel(corpus="mine.txt", order=2)]
    assert run(CompileModel())
    assert (knflow.Model("output").order, best_after("甲")) == (2, "乙")


@pytest.mark.cross_section
def test_the_bare_command_keeps_the_users_model():
    knflow_command("build", "mine.txt", "--smoothing", "katz", "--partitions", 2)
    before = runs()
    said = luigi_command("BuildIndex").stderr
    assert "last build in output: --corpus mine.txt" in said and "--partitions 2" in said
    assert not remade(before)
    knflow_command("build", "--order", 2)
    info = knflow_json("info", "-m", "output/model.sqlite")
    assert (info["order"], info["smoothing"], best_after("甲")) == (2, "katz", "乙")


def test_the_sample_never_replaces_a_model_whose_record_is_lost():
    knflow_command("build", "mine.txt")
    shutil.rmtree("output/stages")
    assert "Name the corpus with --corpus" in knflow_command("build", status=2).stderr
    assert best_after("甲") == "乙"


def test_parallel_scheduling():
    luigi_command("BuildIndex", "--corpus", "mine.txt", "--parallel-scheduling")
    assert best_after("甲") == "乙"


def test_a_setting_for_one_stage_takes_effect_or_is_refused_by_name():
    arguments = ["--corpus", "mine.txt", "--TrigramPKN-smoothing", "katz"]
    assert "--TrigramPKN-smoothing" in luigi_command("CompileModel", *arguments, status=1).stderr
    assert not runs()
    luigi_command("TrigramPKN", *arguments)
    knflow_command("build", "--no-sqlite")
    assert knflow_json("info")["smoothing"] == "katz"
    write("luigi.cfg", "[UnigramCounts]\nmin_count=2\n")
    assert "[UnigramCounts] section" in luigi_command("CompileModel", status=1).stderr


@pytest.mark.parametrize("flag", ["--classes", "--epochs"])
def test_an_option_of_another_model_gets_a_warning(flag):
    said = knflow_command("build", "--corpus", "mine.txt", flag, 7, "--no-sqlite").stderr
    assert f"{flag} has no effect on an n-gram model" in said


def test_rerun_takes_the_option_that_a_failure_advises():
    write("bad.txt", "\n".join(SAMPLE_LINES).encode() + b"\n\xff\n")
    failed = knflow_command("build", "bad.txt", "--encoding", "utf-8", status=1)
    assert "--errors skip" in failed.stderr
    knflow_command("rerun", "--errors", "skip")
    assert best_after("今天天") == "气"


@pytest.mark.cross_section
def test_build_from_python():
    model = knflow.build([Fetch(), Path("mine.txt")], order=2, output_dir="two")
    assert (model.order, model.predict("子")[0][0]) == (2, "丑")
    assert {row["status"] for row in statuses("two").values()} == {"done"}
    with pytest.raises(knflow.InputError, match="absent"):
        knflow.build("absent.txt")
    with pytest.raises(knflow.OptionError, match="ordre"):
        knflow.build("mine.txt", ordre=2)

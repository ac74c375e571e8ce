"""A stage's Luigi target, and the folder behind it, which needs no stage."""

import pickle
from pathlib import Path

import luigi
import pytest
from support import write

from knflow import InputError, KnflowError
from tasks.store.stored_stage import StoredStage
from tasks.store.work import making
from tasks.store.workspace import Workspace
from workflows import CompileModel, UnigramCounts


def stored(name, *inputs):
    return StoredStage(Workspace("output"), f"{name}-0", inputs)


def make(stage):
    stage.workspace.stages.mkdir(parents=True, exist_ok=True)
    with making(stage, print) as work:
        write(work.folder / "result", "whole")
        work.keep("result")
    return stage


def test_a_result_is_valid_only_for_the_very_run_that_it_was_made_from():
    assert stored("First").problem() == "it has not been built"
    make(stored("Second", make(stored("First"))))
    assert stored("Second", stored("First")).problem() is None
    make(stored("First"))
    assert stored("Second", stored("First")).problem().startswith("First is to be rebuilt")


def test_damage_is_named_and_spoils_the_stages_after_it():
    make(stored("Second", make(stored("First"))))
    write("output/stages/First-0/result", "whale")
    second = stored("Second", first := stored("First"))
    assert (first.damage().endswith("result was altered"), second.damage()) == (True, None)
    with pytest.raises(KnflowError, match="Second cannot be read: First is to be rebuilt"):
        _ = second.manifest


def test_a_failed_attempt_leaves_the_earlier_result():
    run = make(stored("First")).manifest.run
    with pytest.raises(ZeroDivisionError), making(stored("First"), print) as work:
        write(work.folder / "result", "half")
        _ = 1 / 0
    assert stored("First").manifest.run == run
    assert [path.name for path in Path("output/stages").iterdir()] == ["First-0"]


def test_a_target_can_be_made_before_its_corpus():
    counts, model = (kind(corpus="a.txt").output() for kind in (UnigramCounts, CompileModel))
    assert not counts.exists() and "a.txt: no such file" in counts.problem()
    assert Path(str(counts)).name == "UnigramCounts-*"
    assert Path(model) == Path("output/model.knm").resolve()
    with pytest.raises(InputError):
        _ = counts.folder
    assert luigi.build([CompileModel(corpus=write("a.txt", "ab"))], local_scheduler=True)
    assert counts.exists() and pickle.loads(pickle.dumps(model)).exists()
    assert counts.part_files() == [f"{counts.path}/part-summary"]
    with model.open() as file:
        assert file.read() == Path("output/model.knm").read_bytes()
    for target, mode in ((model, "w"), (counts, "r")):
        with pytest.raises(KnflowError, match="cannot be opened"):
            target.open(mode)


@pytest.mark.parametrize("changed", [False, True])
def test_removing_a_target_takes_its_published_file_unless_that_was_changed(changed):
    task = CompileModel(corpus=write("a.txt", "ab"))
    assert luigi.build([task], local_scheduler=True)
    if changed:
        write("output/model.knm", "mine")
    task.output().remove()
    assert (task.output().folder.exists(), Path("output/model.knm").exists()) == (False, changed)
    assert UnigramCounts(corpus="a.txt").complete()

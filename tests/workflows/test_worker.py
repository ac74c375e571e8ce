"""knflow's worker: what it tells the scheduler, and its processes under each way to start them."""

import json
import multiprocessing
import pickle
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from rich.cells import cell_len
from support import (
    KNFLOW,
    NINE_JOBS,
    SAMPLE,
    contents,
    knflow_command,
    luigi_command,
    process,
    runs,
    starting_workers_by,
    write,
)

from knflow import ModelError, OptionError
from tasks.failures import for_the_dashboard
from tasks.session import Session
from tasks.store.workspace import Workspace
from workflows import BuildIndex, CompileModel, PrepareCorpus, UnigramCounts
from workflows.operating.messages import say
from workflows.operating.schedulers import SchedulerLink, find_scheduler
from workflows.operating.worker import BuildWorker

START_METHODS = multiprocessing.get_all_start_methods()


def work(*roots, scheduler=None, dashboard=None):
    scheduler = scheduler or SchedulerLink()
    with BuildWorker(scheduler, Session(), no_install_shutdown_handler=True) as worker:
        worker.session.dashboard = dashboard
        for root in roots:
            worker.add(root)
        assert Workspace(roots[0].output_dir).is_busy()
        assert worker.run() == worker.is_complete
    assert not Workspace(roots[0].output_dir).is_busy()
    return worker, scheduler


def cause_of(task, scheduler):
    return json.loads(scheduler.fetch_error(task_id=task.task_id)["error"])


def test_a_finished_build_still_has_its_whole_graph():
    root = CompileModel(corpus=write("a.txt", "ab"))
    assert work(root)[0].had_work
    worker, scheduler = work(root)
    assert (worker.had_work, worker.is_complete) == (False, True)
    graph = scheduler.dep_graph(task_id=root.task_id).values()
    assert {each["name"] for each in graph} == {"PrepareCorpus", *NINE_JOBS, "CompileModel"}
    assert {each["status"] for each in graph} == {"DONE"}


def test_a_failure_is_retried_at_once_and_its_cause_ends_with_the_command():
    root = UnigramCounts(corpus=write("a.txt", b"ab\n\xff"), encoding="utf-8", output_dir="a b")
    worker, scheduler = work(root, dashboard="http://127.0.0.1:9000/")
    *cause, command = cause_of(root.stage(PrepareCorpus), scheduler).splitlines()
    assert not worker.is_complete and "not valid UTF-8" in " ".join(cause)
    assert max(map(len, cause)) <= 66
    assert shlex.split(command) == [
        *("knflow", "rerun", "--output-dir", str(Path("a b").resolve())),
        *("--scheduler-host", "127.0.0.1", "--scheduler-port", "9000"),
    ]
    write("a.txt", "ab")
    assert work(root, scheduler=scheduler)[0].is_complete


def test_an_unexpected_error_leads_to_its_traceback(monkeypatch):
    monkeypatch.setattr(UnigramCounts, "make", lambda *_: 1 / 0)
    root = UnigramCounts(corpus=write("a.txt", "ab"))
    cause = cause_of(root, work(root)[1])
    assert cause.startswith("ZeroDivisionError: division by zero\nThe traceback is in")
    [log] = Path("output/stages/logs").glob("UnigramCounts*.log")
    assert log.name in cause.replace("\n", "") and "Traceback" in log.read_text()


def test_a_long_cause_in_wide_characters_fits_the_dashboards_box():
    cause = f"first {'很长的名字' * 20}\n{'more ' * 400}\nthe way out."
    lines = for_the_dashboard(cause, BuildIndex(corpus="never built").build, True).splitlines()
    assert (len(lines), max(map(cell_len, lines)) <= 66) == (12, True)
    assert "".join(lines).count("很长的名字") == 20
    assert lines[-1] == "the way out."  # `knflow rerun` would not be this build.


def test_two_models_are_refused_before_anything_runs():
    with pytest.raises(OptionError, match="are two models"):
        work(CompileModel(corpus=write("a.txt", "ab")), BuildIndex(corpus="a.txt", order=2))
    assert not runs()


@pytest.mark.parametrize("name", ["model.sqlite", "model.knm"])
def test_a_folder_in_a_models_place_is_refused_before_any_stage(name):
    Path("output", name).mkdir(parents=True)
    kind = BuildIndex if name == "model.sqlite" else CompileModel
    with pytest.raises(ModelError, match=f"{name} is a folder"):
        work(kind(corpus=SAMPLE))
    for said in (knflow_command("build", status=1), luigi_command(kind.__name__, status=1)):
        assert f"knflow: {Path('output', name)} is a folder" in said.stderr
        assert "space" not in said.stderr
    assert not runs()


def test_one_stage_of_an_unfinished_build_says_what_remains():
    knflow_command("build", write("a.txt", b"ab\n\xff"), "--encoding", "utf-8", status=1)
    write("a.txt", "ab")
    said = luigi_command("PrepareCorpus", "--corpus", "a.txt", "--encoding", "utf-8").stderr
    assert said.endswith("12 stages of the last build remain. `knflow rerun` finishes them.\n")
    said = luigi_command("BuildIndex").stderr
    assert said.endswith("1 stage of the last build remains. `knflow rerun` finishes it.\n")
    assert "remain" not in knflow_command("rerun").stderr


@pytest.mark.parametrize("command", ["build", "rerun", "compare"])
def test_the_flags_that_name_the_scheduler_beat_luigis_settings(command, port, monkeypatch):
    knflow_command("build", write("a.txt", "ab\nabc\n" * 40), "--no-sqlite")
    write("test.cfg", "[core]\nlocal_scheduler = true\nscheduler_url = http://127.0.0.1:1/\n")
    more = ["--smoothers", "kn", "--orders", 2] * (command == "compare")
    said = process(
        KNFLOW, command, "--scheduler-host", "127.0.0.1", "--scheduler-port", port, *more
    )
    assert f"no scheduler at http://127.0.0.1:{port}/" in said.stderr


def test_a_link_to_a_scheduler_survives_a_pickle_without_its_worker():
    _, link = work(UnigramCounts(corpus=write("a.txt", "ab")))
    assert len(pickle.loads(pickle.dumps(link)).task_list(status="DONE")) == 2
    with pytest.raises(OptionError, match="is no address"):
        find_scheduler(scheduler_host="http://127.0.0.1:port")


@pytest.mark.cross_section
@pytest.mark.parametrize("method", START_METHODS)
def test_two_workers_under_each_start_method(method, sample_folder):
    said = luigi_command("BuildIndex", "--workers", 2, env=starting_workers_by(method)).stderr
    assert "another build" not in said and "Warning" not in said
    for name in ("PrepareCorpus", *NINE_JOBS, "ExportSQLite", "BuildIndex"):
        assert said.count(f"\n{name} ") == 1, name
    assert contents("output") == contents(sample_folder)


def test_a_spawned_worker_fails_in_short_and_enters_the_users_own_context():
    environment = starting_workers_by("spawn")
    write(
        "starting/mine.py",
        "import contextlib\n@contextlib.contextmanager\ndef context(process):\n"
        "    open(process.task.task_family, 'w').close()\n    yield",
    )
    write("luigi.cfg", "[core]\nworkers = 2\n[worker]\ntask_process_context = mine.context\n")
    said = process(KNFLOW, "build", write("a.txt", "\n"), status=1, env=environment).stderr
    assert "knflow: PrepareCorpus failed: the corpus is empty" in said
    assert "Traceback" not in said and Path("PrepareCorpus").exists()


def test_luigis_own_worker_with_spawned_processes():
    script = """if True:
        import luigi, knflow
        from workflows import CompileModel
        if __name__ == "__main__":
            def build(*tasks): return luigi.build(tasks, local_scheduler=True, workers=2)
            assert not build(CompileModel(corpus="-", order=1), CompileModel(corpus="-", order=2))
            assert build(CompileModel(corpus="-", order=1))
            print(knflow.Model("output").predict()[0].token)
    """
    settings = {"env": starting_workers_by("spawn"), "input": "zzz"}
    done = process(sys.executable, write("mine.py", script), **settings)
    assert (done.stdout, "are two models" in done.stderr) == ("z\n", True)


def test_a_message_is_one_write_so_that_workers_lines_stay_whole(monkeypatch):
    writes = []
    monkeypatch.setattr("sys.stderr", SimpleNamespace(write=writes.append, flush=lambda: None))
    say("done")
    assert list(filter(None, writes)) == ["done\n"]

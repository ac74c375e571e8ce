"""A run's answers and locks, in its own process and in the workers that it starts."""

import io
import multiprocessing
import os
import pickle
import sys
import threading
from pathlib import Path

import luigi
import psutil
import pytest
from filelock import Timeout
from support import started, wait_for, write

from tasks.session import Session
from tasks.store.workspace import Workspace
from workflows import CompileModel, UnigramCounts

START_METHODS = multiprocessing.get_all_start_methods()


@pytest.fixture
def folder():
    return Workspace("output")


def test_a_session_keeps_what_it_learned_until_it_forgets():
    loose = UnigramCounts(corpus=write("a.txt", "ab"))
    stage = loose.in_session(session := Session())
    before = stage.identity
    write("a.txt", "abc")
    assert (stage == loose, stage.identity) == (True, before)
    assert loose.identity != before  # Luigi's own instance remembers nothing.
    assert pickle.loads(pickle.dumps(stage)).identity == before
    session.forget()
    assert stage.identity == loose.identity


def test_the_stages_that_one_leads_to_share_its_session():
    root = CompileModel(corpus="a.txt").in_session(session := Session())
    assert {stage.build.session for stage in [*root.graph(), *root.deps()]} == {session}
    assert CompileModel(corpus=root).corpus[0].build.session is not session


def test_a_pipe_is_read_once_and_not_forgotten(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"piped")))
    session = Session()
    [kept] = session.spec({"corpus": "-"}, None).corpus
    session.forget()
    assert session.spec({"corpus": "-", "order": 2}, None).corpus == (kept,)
    assert Path(kept).read_text() == "piped"


def test_a_lock_can_be_taken_again_only_by_its_own_session(folder):
    session = Session()
    assert not folder.is_busy()
    with session.locked(folder):
        with session.locked(folder), session.turn(folder), session.turn(folder):
            pass
        assert folder.is_busy()
        with pytest.raises(Timeout), Session().locked(folder, wait=False):
            pass
        with Session().turn(folder):  # As an assistant does.
            pass
    assert not folder.is_busy()


@pytest.mark.parametrize("lock", ["locked", "turn"])
def test_a_second_session_waits_says_so_and_asks_the_disk_again(folder, lock, caplog, monkeypatch):
    monkeypatch.setattr("tasks.session.log.propagate", True)
    second, answers = Session(), []
    second.once("question", lambda: "old")

    def build():
        with getattr(second, lock)(folder):
            answers.append(second.once("question", lambda: "new"))

    with getattr(Session(), lock)(folder):
        (thread := threading.Thread(target=build)).start()
        wait_for(lambda: "another build is using output" in caplog.text)
        assert not answers
    thread.join()
    assert answers == ["new"]


def test_temporary_folders_are_swept_unless_someone_may_be_using_them(folder):
    with Session().turn(folder), folder.scratch("running") as running, Session().locked(folder):
        assert running.exists()
    left = write("output/stages/.unfinished-killed.0/part", "")
    with Session().locked(folder):
        assert not left.exists()


def take_turn(session, folder, barrier):
    with session.locked(folder, wait=False), session.turn(folder):
        barrier.wait(60)


@pytest.mark.parametrize("method", START_METHODS)
def test_the_processes_of_one_run_share_its_lock(folder, method):
    context, session = multiprocessing.get_context(method), Session(concurrent_stages=2)
    both_inside = context.Barrier(2)
    with session.locked(folder):
        workers = [
            context.Process(target=take_turn, args=(session, folder, both_inside)) for _ in range(2)
        ]
        for each in workers:
            each.start()
        for each in workers:
            each.join()
        assert [each.exitcode for each in workers] == [0, 0]
        assert folder.is_busy()


@pytest.mark.parametrize("method", START_METHODS)
def test_a_worker_does_not_outlive_the_run_that_holds_the_lock(folder, method):
    script = f"""if True:
        import multiprocessing, os, pathlib, time
        from tasks.session import Session
        from tasks.store.workspace import Workspace
        def work(session):
            with session.turn(Workspace("output")):
                pathlib.Path(f"worker-{{os.getpid()}}").touch()
                time.sleep(120)
        if __name__ == "__main__":
            with (session := Session(concurrent_stages=2)).locked(Workspace("output")):
                context = multiprocessing.get_context("{method}")
                (worker := context.Process(target=work, args=[session])).start()
                worker.join()
    """
    with started(sys.executable, write("run.py", script)) as run:
        [mark] = wait_for(lambda: list(Path().glob("worker-*")))
        worker = psutil.Process(int(mark.name.partition("-")[2]))
        run.kill()
        wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
    wait_for(lambda: not folder.is_busy())


def test_piped_text_under_luigis_own_worker(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"abc\n")))
    tasks = [UnigramCounts(corpus="-"), CompileModel(corpus="-")]
    assert luigi.build(tasks, local_scheduler=True)
    assert list(tasks[0].to_frame()["token"][-3:]) == ["a", "b", "c"]
    assert len(os.listdir("output/stages/input")) == 1

"""Installing or importing knflow changes nothing for other code."""

import sys
from pathlib import Path

import pandas as pd
import pytest
from support import (
    IS_WINDOWS,
    LUIGI,
    ROOT,
    free_port,
    is_listening,
    process,
    started,
    wait_for,
    write,
)

pytestmark = pytest.mark.cross_section


def python(script, *arguments, **settings):
    return process(sys.executable, write("script.py", script), *arguments, **settings)


def test_pandas_reads_the_database_by_its_address(sample_folder):
    sql = "SELECT token FROM predictions WHERE context = '天天' AND rank = 1"
    assert pd.read_sql(sql, f"sqlite:///{sample_folder}/model.sqlite").token.tolist() == ["气"]


def test_a_plain_luigid_starts_with_our_settings(monkeypatch):
    monkeypatch.setenv("LUIGI_CONFIG_PATH", str(ROOT / "config" / "luigi.cfg"))
    luigid, port = f"{LUIGI}d", free_port()
    with started(luigid, "--address", "127.0.0.1", "--port", port, "--state-path", "state") as it:
        wait_for(lambda: is_listening(port) or it.poll() is not None)
        assert it.poll() is None, it.stderr.read()


def test_a_users_kernel_from_a_notebook_cell():
    script = """if True:
        import knflow, numba, numpy
        knflow.train(["ab"]).score("ab")
        cell = {}
        exec("def three(): return numpy.ones(3).sum()", {"numpy": numpy}, cell)
        print(numba.njit(cell["three"])())
    """
    assert python(script).stdout == "3.0\n"


def test_importing_and_building_leave_the_process_as_it_was():
    script = """if True:
        import csv, gc, logging, signal, sys, luigi, luigi.interface
        def state():
            settings = luigi.configuration.get_config()
            return (
                dict(vars(luigi.interface)), {s: dict(settings[s]) for s in settings.sections()},
                gc.get_threshold(), csv.field_size_limit(), logging.root.level,
                [logging.getLogger(name).handlers[:] for name in ("", "luigi-interface")],
                [signal.getsignal(each) for each in signal.valid_signals()],
            )
        before = state()
        import knflow, workflows
        knflow.build(sys.argv[1], sqlite=False)
        assert state() == before
    """
    python(script, write("table.csv", "id,text\n1,ab\n"), "--module", "workflows")


@pytest.mark.parametrize("name", ["tasks.py", "workflows.py"])
def test_a_script_beside_a_module_that_hides_ours(name):
    write(name, "")
    [line] = python("import knflow; knflow.build()", status=1).stderr.splitlines()
    assert str(Path(name).absolute()) in line and "Rename it" in line
    assert python("import knflow; print(knflow.train(['ab']).order)").stdout == "3\n"


def test_the_users_own_modules_do_not_get_in_the_way():
    """`python -m` puts the working folder first on the path, and `python -P -m` does not."""
    write("tasks.py", "raise SystemExit('the wrong module')")
    luigi = ["-m", "luigi", "--module", "workflows", "UnigramCounts", "--local-scheduler"]
    assert "the wrong module" in process(sys.executable, "-m", "tasks", status=1).stderr
    said = process(sys.executable, *luigi, status=1).stderr
    assert "tasks.py hides knflow's own package" in said
    assert "the wrong module" not in said
    process(sys.executable, "-P", *luigi, "--runner", "embedded" if IS_WINDOWS else "local")
    assert list(Path("output/stages").glob("UnigramCounts-*"))

"""The private names of Luigi and Numba that knflow relies on. A new release may change them."""

import importlib.metadata
import inspect
import re
import sys
from array import array
from pathlib import Path

import luigi
import luigi.interface
import numpy as np
import pytest
from packaging.requirements import Requirement
from support import ROOT, process, write

from knflow.runtime.kernels import direct, kernel
from tasks.luigi_compat import FlagParameter, dashboard_of, scheduled_with

pytestmark = pytest.mark.cross_section


def test_luigi_asks_a_parameter_how_to_parse_its_flag():
    class Listing(luigi.Task):
        words = FlagParameter()

    Listing.words.flag_settings = {"nargs": "+"}
    with luigi.cmdline_parser.CmdlineParser.global_instance(["Listing", "--words", "a", "b"]) as it:
        assert it.known_args.words == ["a", "b"]


def test_luigis_command_makes_its_factory_by_name():
    assert "_WorkerSchedulerFactory()" in inspect.getsource(luigi.interface._schedule_and_run)
    methods = {name for name in vars(luigi.interface._WorkerSchedulerFactory) if name[0] != "_"}
    assert methods == {"create_local_scheduler", "create_remote_scheduler", "create_worker"}


class Asking(luigi.Task):
    output_dir = luigi.Parameter()
    number = luigi.IntParameter()

    def complete(self):
        return False

    def run(self):
        self.found = dashboard_of(self), scheduled_with(self, Asking, Path.cwd())


def test_a_running_task_can_ask_its_scheduler_what_else_its_worker_has():
    here = [Asking(str(Path.cwd()), number) for number in range(3)]
    for run in (here[:2], here[2:]):
        assert luigi.build([*run, Asking("elsewhere", 9)], local_scheduler=True)
        assert [(url, set(tasks)) for url, tasks in (t.found for t in run)] == [
            (None, set(run))
        ] * len(run)


def test_a_kernel_loads_without_numba_and_sees_a_changed_step(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    program = """if True:
        import logging, sys
        from knflow.runtime.kernels import kernel
        from step import step
        logging.basicConfig(level="INFO", stream=sys.stdout, format="%(message).9s")
        print(kernel(lambda: step())(), "numba" in sys.modules)
    """
    write("kernel.py", program)

    def printed():
        return process(sys.executable, "-B", "kernel.py").stdout.split()

    for value in (1, 2):
        write(
            "step.py",
            f"from knflow.runtime.kernels import inlined\nstep = inlined(lambda: {value})",
        )
        assert printed() == ["compiling", str(value), "True"]
    assert printed() == ["2", "False"]
    for cached in tmp_path.glob("knflow/*.kernel"):
        cached.write_bytes(cached.read_bytes()[:-9] + b"?" * 9)
    assert printed() == ["compiling", "2", "True"]


@kernel
def _echo(number, real, flag, text, words, nested):
    table, (inner, column) = nested
    column[1] = table[1, 2]
    return number + inner, real * flag, len(text) + text[0], words[1] + table.shape[1]


@pytest.mark.parametrize("holds_gil", [False, True])
def test_numba_takes_arguments_and_gives_results_as_our_entry_points_expect(holds_gil):
    table, written = np.arange(12, dtype=np.int16).reshape(3, 4), np.zeros(4, np.float32)
    given = (-(2**40), 0.25, True, "é", array("q", [5, 6]), (table.T, (1, written[::2])))
    function = direct(_echo, *given) if holds_gil else _echo
    assert function(*given) == (1 - 2**40, 0.25, 2 + 0xC3, 6 + 3)
    assert written.tolist() == [0, 0, 9, 0]
    with pytest.raises(OverflowError):
        function(2**70, *given[1:])
    with pytest.raises(TypeError):
        function(*given[:3], None, *given[4:])


def test_no_other_module_uses_a_private_name_that_is_not_knflows():
    sources = [p for name in ("knflow", "tasks", "workflows") for p in (ROOT / name).rglob("*.py")]
    texts = {path: path.read_text(encoding="utf-8") for path in sources}
    ours = set(re.findall(r"(?:def |self\.)(_\w+)", "".join(texts.values())))
    public = {"_exit", "_replace", "_asdict", "_fields"}  # Of os, and of named tuples.
    found = {
        path.name
        for path, text in texts.items()
        if set(re.findall(r"[\w)]\.(_[a-zA-Z]\w*)", text)) - ours - public
    }
    assert found == {"luigi_compat.py", "numba_compat.py", "streaming.py"}  # The last is mrjob's.


@pytest.mark.parametrize("name", ["luigi", "numba"])
def test_the_version_has_a_bound(name):
    required = [each for each in importlib.metadata.requires("knflow") if "extra" not in each]
    ours = [Requirement(each) for each in required if each.startswith(name)]
    assert ours and not any("99" in each.specifier for each in ours)

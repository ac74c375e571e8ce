"""The private names of Luigi and Numba that knflow relies on. A new release may change them."""

import argparse
import ast
import importlib.metadata
import inspect
import os
import sys

import luigi
import luigi.interface
import luigi.worker
import pytest
from support import ROOT, process, write

from tasks.luigi_compat import FlagParameter, run_memory

pytestmark = pytest.mark.cross_section


def test_luigi_asks_a_parameter_how_to_parse_its_flag():
    class Listing(luigi.Task):
        words = FlagParameter()
        words.flag_settings = {"nargs": "+"}

    with luigi.cmdline_parser.CmdlineParser.global_instance(["Listing", "--words", "a", "b"]) as it:
        assert isinstance(it.known_args, argparse.Namespace)
        assert it.known_args.words == ["a", "b"]


def test_luigis_command_makes_its_factory_by_name():
    assert "_WorkerSchedulerFactory()" in inspect.getsource(luigi.interface._schedule_and_run)
    methods = {name for name in vars(luigi.interface._WorkerSchedulerFactory) if name[0] != "_"}
    assert methods == {"create_local_scheduler", "create_remote_scheduler", "create_worker"}


def test_a_workers_heartbeat_lasts_as_long_as_its_run():
    for _ in range(2):
        with luigi.worker.Worker(no_install_shutdown_handler=True):
            assert run_memory() == {}
            run_memory()["seen"] = True
            assert run_memory() == {"seen": True}
        assert run_memory() == {}


def test_numba_loads_kernels_quickly_and_sees_a_changed_step():
    kernel = """if True:
        import logging, sys
        from knflow.jit import kernel
        from step import step
        logging.basicConfig(level="INFO", stream=sys.stdout, format="compiled")
        @kernel
        def answer():
            return step()
        print(answer(), "numba.np.linalg" in sys.modules, answer.targetoptions["_nrt"])
    """
    write("kernel.py", kernel)

    def printed():
        return process(sys.executable, "-B", "kernel.py").stdout.split()

    for value in (1, 2):
        write("step.py", f"from knflow.jit import inlined\nstep = inlined(lambda: {value})")
        os.utime("step.py", (value, value))
        assert printed() == ["compiled", str(value), "True", "False"]
    assert printed() == ["2", "False", "False"]


def test_no_other_module_uses_a_private_name_of_another_object():
    allowed = {"self", "cls", "os"}  # os._exit is documented.
    sources = [p for name in ("knflow", "tasks", "workflows") for p in (ROOT / name).rglob("*.py")]
    found = {
        path.name
        for path in sources
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Attribute)
        and node.attr.startswith("_")
        and not node.attr.startswith("__")
        and ast.unparse(node.value) not in allowed
        and f"self.{node.attr}" not in path.read_text(encoding="utf-8")
        and node.attr not in ("_replace", "_asdict", "_fields")  # A named tuple's public methods.
    }
    assert found == {"luigi_compat.py", "numba_compat.py"}


@pytest.mark.parametrize("name", ["luigi", "numba"])
def test_the_version_has_a_bound(name):
    [requirement] = [r for r in importlib.metadata.requires("knflow") if r.startswith(name)]
    assert "<" in requirement

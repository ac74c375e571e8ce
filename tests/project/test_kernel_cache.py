"""The cache of kernels' machine code: what its key covers, whom it trusts, and warming it."""

import os
import shutil
import sys
from pathlib import Path

import numba
import pytest
from support import KNFLOW, SAMPLE, posix_only, process, write

pytestmark = pytest.mark.cross_section
PROGRAM = """if True:
    import logging, sys, numpy
    from knflow.runtime.kernels import kernel
    logging.basicConfig(level="INFO", format="%(message)s")
    SIZE = numpy.int64(sys.argv[1])
    exec(sys.argv[2])
    print(kernel(lambda: SIZE)(), kernel(lambda: 0)(), "numba" in sys.modules)
"""


@pytest.fixture(autouse=True)
def _own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))


def compiles(size=1, before="", **variables):
    done = process(sys.executable, write("a.py", PROGRAM), size, before, env=os.environ | variables)
    assert done.stdout.split()[:2] == [str(size), "0"]
    return done.stdout.split()[2] == "True"


def test_the_key_covers_numpys_scalars_and_the_compilers_versions():
    assert [compiles(1), compiles(1), compiles(2)] == [True, False, True]
    assert compiles(1, "import llvmlite; llvmlite.__version__ += '.1'")
    version = Path(numba.__file__).with_name("_version.py").read_bytes().decode()
    write("other/numba/__init__.py", "print(1, 0, True); raise SystemExit")
    write("other/numba/_version.py", version)
    assert not compiles(1, PYTHONPATH="other")
    write("other/numba/_version.py", version.replace(numba.__version__, "9.9"))
    assert compiles(1, PYTHONPATH="other")


@pytest.mark.slow
def test_code_for_the_baseline_serves_any_processor_but_not_the_reverse():
    assert compiles(1, NUMBA_CPU_NAME="generic")
    other = "import llvmlite.binding as llvm; llvm.get_host_cpu_name = lambda: 'another'"
    assert [compiles(1), compiles(1, other), compiles(2)] == [False, False, True]
    assert compiles(2, NUMBA_CPU_NAME="generic")


@posix_only
@pytest.mark.parametrize("fault", ["folder", "file", "owner"])
def test_no_kernel_is_loaded_from_where_another_user_could_write(fault):
    assert [compiles(), compiles()] == [True, False]
    if fault == "owner" and os.geteuid():
        pytest.skip("only root can give a folder away")
    if fault == "owner":
        os.chown("cache/knflow", 54321, -1)
    for path in {"folder": [Path("cache/knflow")], "file": Path().rglob("*.kernel")}.get(fault, []):
        path.chmod(0o757)
    assert [compiles(), compiles()] == [True, False]


def test_plain_numba_takes_over_from_a_loader_that_fails():
    fault = "import llvmlite.binding as llvm, numba; del llvm.ObjectFileRef"
    done = process(sys.executable, write("a.py", PROGRAM), 7, fault)
    assert done.stdout.split()[:2] == ["7", "0"]
    assert done.stderr.count("so plain Numba runs them") == 1


@pytest.mark.slow
def test_after_a_portable_warm_up_the_usual_work_compiles_nothing(data):
    process(KNFLOW, "warm-up", "--portable")
    shutil.copyfile(data / "ptb" / "train.txt", "words.txt")
    for arguments in (
        ["build", SAMPLE],
        ["score", SAMPLE],
        ["build", "words.txt", "--unit", "word", "--order", 5],
        ["perplexity", "words.txt"],
        ["predict", "new york", "--complete"],
        ["convert", "output", "a.arpa"],
        ["convert", "a.arpa", "a.bin"],
        ["score", "words.txt", "-m", "a.bin"],
    ):
        assert "compiling" not in process(KNFLOW, *arguments).stderr, arguments

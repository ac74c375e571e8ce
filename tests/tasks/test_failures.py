"""The cause of a job's failure is found in what its task printed, and leads to advice."""

import sys

import pytest
from support import process

from tasks.runners.failures import advice_for, cause_in


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("1 / 0", "ZeroDivisionError: division by zero"),
        ("raise Exception('boom')", "Exception: boom"),
        ("next(iter([]))", "StopIteration"),
        ("import subprocess as s; raise s.TimeoutExpired('x', 1)", "subprocess.TimeoutExpired: "),
    ],
)
def test_any_exception_is_a_cause(code, cause):
    printed = process(sys.executable, "-c", code, status=1).stderr
    assert cause_in(f"a line of the log\n{printed}another\n").startswith(cause)
    assert advice_for(cause) is None


def test_a_python_without_knflow_leads_to_its_option():
    printed = process(sys.executable, "-I", "-S", "-c", "import knflow", status=1).stderr
    assert "--worker-python" in advice_for(cause_in(printed))

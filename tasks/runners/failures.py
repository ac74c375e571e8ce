"""Find the cause of a job's failure in what its tasks printed."""

import re

_TRACEBACK = re.compile(
    r"Traceback \(most recent call last\):\n(?:[ \t].*\n|\n)+?"
    r"[ \t]*((?:\w+\.)*\w*(?:Error|Exception|Exit|Interrupt)\b.*|^(?:\w+\.)*[A-Z]\w*(?:: .*)?$)",
    re.MULTILINE,
)
_INPUT_ERROR = re.compile(r"^knflow\.errors\.InputError: (.*)", re.MULTILINE | re.DOTALL)

# What a cluster says about a wrong option, and the way out.
_ADVICE = {
    "more than the supported max container|Invalid resource request": (
        "Pass a --task-memory that the cluster's containers can have."
    ),
    "unknown queue|non-leaf queue": "Pass a --queue that the cluster has.",
    "No module named '(knflow|tasks|mrjob)'|ended with status 12[67]": (
        "Pass a --worker-python that is on every node, and that has knflow installed."
    ),
}


def advice_for(cause: str) -> str | None:
    """Return the way out, if this cause of a job's failure points to one of knflow's options."""
    return next((advice for sign, advice in _ADVICE.items() if re.search(sign, cause)), None)


def cause_in(text: str) -> str | None:
    """Return the exception of the last Python traceback in `text`, or None if there is none.

    Py4J's exceptions are passed over, since Spark raises those to report another.
    """
    causes = [cause for cause in _TRACEBACK.findall(text) if not cause.startswith("py4j.")]
    return causes[-1].strip() if causes else None


def input_error_in(text: str) -> str | None:
    """Return the whole message of the InputError in what a task printed, or None."""
    found = _INPUT_ERROR.search(text)
    return found[1].strip() if found else None

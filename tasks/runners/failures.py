"""Find the cause of a job's failure in what its tasks printed."""

import re

from tasks.streaming.launcher import MISMATCH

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
    "(?s)AM Container.*running .*beyond .*memory limit": (
        "Raise yarn.app.mapreduce.am.resource.mb in mrjob.conf."
    ),
    "(?i)beyond .*memory limit|exceeding .*memory limit|OutOfMemoryError": (
        "Pass a larger --task-memory, or more --partitions."
    ),
    "Timed out after": "Raise mapreduce.task.timeout in mrjob.conf.",
    MISMATCH: "Install the client's knflow for --worker-python, on every node or in its archive.",
    "environment/bin/python.*(not found|No such file|Permission denied)": (
        "The archive of --worker-python has no Python that runs there. venv-pack holds only a link "
        "to one, which every node must have. Pack a whole environment with conda-pack."
    ),
    "No module named '(knflow|tasks|mrjob)'": (
        "Pass a --worker-python that has knflow installed, and in an archive not with -e."
    ),
    "ended with status 12[67]": "Pass a --worker-python that is on every node, or an archive.",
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


def cause_of_job(printed: dict[str, str], diagnostics: dict[str, str]) -> str:
    """Return why a job's last attempt failed, given what attempts printed and what Hadoop says.

    Hadoop's word counts if YARN killed the task, or if the task could leave nothing.
    """
    last = next(reversed(diagnostics or printed), "")
    said, own = diagnostics.get(last, ""), printed.get(last, "")
    if re.search("memory limit|Timed out after", said):
        return said
    lines = (own or next(reversed(printed.values()), "")).strip().splitlines()
    return cause_in("\n".join(lines)) or " ".join(lines[:1] + lines[1:][-3:]) or said


def input_error_in(text: str) -> str | None:
    """Return the whole message of the InputError in what a task printed, or None."""
    found = _INPUT_ERROR.search(text)
    return found[1].strip() if found else None

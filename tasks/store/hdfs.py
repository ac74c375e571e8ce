"""HDFS, through the `hadoop fs` command.

Each call starts a JVM, so callers ask for much at once.
"""

import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import IO, Any, TypeVar

from knflow.errors import InputError, KnflowError
from knflow.text.sources import Source, is_hidden
from tasks.store.manifest import Fingerprint

_LISTED = re.compile(r"-\S+\s+\S+\s+\S+\s+\S+\s+(\d+) (\d{4}-\d\d-\d\d \d\d:\d\d) (.+)")
_BELIEVED_SECONDS = 30
Answer = TypeVar("Answer")
_answers: dict[tuple[Any, str], tuple[float, Any]] = {}


def recent(ask: Callable[[str], Answer], pattern: str, anew: bool = False) -> Answer:
    """Return `ask(pattern)`, or unless `anew`, its answer from within the last half minute.

    A Luigi worker asks dozens of times whether stages are complete, and each listing takes seconds.
    """
    asked, answer = _answers.get((ask, pattern), (None, None))
    if anew or asked is None or time.monotonic() - asked > _BELIEVED_SECONDS:
        answer = ask(pattern)
        _answers[ask, pattern] = (time.monotonic(), answer)
    return answer  # type: ignore[return-value]


def forget_answers() -> None:
    _answers.clear()


def is_hdfs(path: str) -> bool:
    return path.startswith("hdfs://")


@cache
def hadoop_command() -> str:
    home = os.environ.get("HADOOP_HOME")
    found = (home and shutil.which("hadoop", path=os.path.join(home, "bin"))) or shutil.which(
        "hadoop"
    )
    if not found:
        raise KnflowError(
            "this needs Hadoop, and there is no `hadoop` command. Install Hadoop 3 and set "
            "HADOOP_HOME, or try it on one machine: python -m tasks.single_node --help"
        )
    require_java("Hadoop")
    return found


def require_java(purpose: str) -> None:
    home = os.environ.get("JAVA_HOME")
    if not shutil.which("java", path=os.path.join(home, "bin") if home else None):
        raise KnflowError(
            f"{purpose} needs Java, and there is none. Install Java 17, or set JAVA_HOME."
        )


def _failure(arguments: tuple[str, ...], errors: str) -> KnflowError:
    lines = [line for line in errors.splitlines() if line.strip() and not line[0].isspace()]
    return KnflowError(
        f"`hadoop fs {arguments[0]}` failed: {(lines or ['no reason given'])[-1]}\n"
        "Check that HDFS is running, and that HADOOP_CONF_DIR names its configuration."
    )


def fs(*arguments: str, missing_ok: bool = False) -> str:
    done = subprocess.run(
        [hadoop_command(), "fs", *arguments],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
    )
    if done.returncode and not (missing_ok and "No such file or directory" in done.stderr):
        raise _failure(arguments, done.stderr)
    return done.stdout


def literal(path: str) -> str:
    """`hadoop fs` takes every path for a glob."""
    return re.sub(r"([*?\[\]{}\\])", r"\\\1", path)


def remove(pattern: str) -> None:
    fs("-rm", "-r", "-f", "-skipTrash", pattern)


@contextmanager
def cat(*paths: str) -> Iterator[IO[bytes]]:
    """The bytes of files, one after another. The reader may stop early."""
    with tempfile.TemporaryFile() as errors:
        command = [hadoop_command(), "fs", "-cat", *map(literal, paths)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors) as process:
            assert process.stdout
            try:
                yield process.stdout
                finished = not process.stdout.read(1)
                if finished and process.wait():
                    errors.seek(0)
                    raise _failure(("-cat",), errors.read().decode(errors="replace"))
            finally:
                process.kill()


@cache
def absolute(folder: str) -> str:
    """The full hdfs:// address of a folder, which is made if need be."""
    fs("-mkdir", "-p", folder)
    if is_hdfs(folder):
        return folder
    if not folder.startswith("/"):  # It is in the home of the user who has just made it.
        folder = f"/user/{fs('-ls', '-d', folder).split()[2]}/{folder}"
    return fs("-df", folder).splitlines()[1].split()[0] + folder


def fingerprints(pattern: str) -> dict[str, Fingerprint]:
    """The size and HDFS's own checksum of each file that a glob matches, by its full address."""
    sizes = [_LISTED.fullmatch(line) for line in fs("-ls", pattern, missing_ok=True).splitlines()]
    sums = [line.split("\t") for line in fs("-checksum", pattern, missing_ok=True).splitlines()]
    checksums = {fields[0]: fields[2] for fields in sums if len(fields) > 2}
    return {m[3]: Fingerprint(int(m[1]), checksums.get(m[3], "")) for m in sizes if m}


def find_hdfs_sources(pattern: str) -> list[Source]:
    listing = map(_LISTED.fullmatch, fs("-ls", "-R", pattern, missing_ok=True).splitlines())
    paths = {match[3]: int(match[1]) for match in listing if match}
    paths = {
        path: size for path, size in paths.items() if not is_hidden(path.removeprefix(pattern))
    }
    if not paths:
        raise InputError(f"{pattern}: no such file or folder on HDFS. Check the name.")
    times = fs("-stat", "%Y", *map(literal, paths)).split()  # -ls has only the minute.
    return [
        Source(path, partial(cat, path), size, int(modified), named=path == pattern)
        for (path, size), modified in zip(paths.items(), times, strict=True)
    ]

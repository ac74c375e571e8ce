"""What the benchmarks share: their data, KenLM's programs, and the measuring of whole processes."""

import argparse
import lzma
import os
import resource
import shlex
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

KNFLOW, LUIGI = (
    shlex.quote(str(Path(sys.executable).parent / name)) for name in ("knflow", "luigi")
)
BUILD_INDEX = f"{LUIGI} --module workflows BuildIndex --local-scheduler"
BUILD = f"{KNFLOW} build --local-scheduler"
COMPILE = f"{BUILD} --no-sqlite"


@dataclass(frozen=True)
class Usage:
    """This is what a command cost: its wall time, and its peaks of memory and disk in bytes."""

    seconds: float
    memory: int  # The most that the process and its descendants held at once.
    disk: int
    written: int  # All the bytes that it sent to files, even to those that it deleted.

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.memory >> 20} MiB"


def _family(pid: int) -> Iterator[int]:
    """Yield the ids of a process and its descendants. psutil would read every process for this."""
    yield pid
    with suppress(OSError):
        for thread in os.listdir(f"/proc/{pid}/task"):
            for child in Path(f"/proc/{pid}/task/{thread}/children").read_text().split():
                yield from _family(int(child))


def tree_memory(root: psutil.Process, counts: Callable[[psutil.Process], bool] = bool) -> int:
    """Add up the resident bytes of the processes in `root`'s tree that `counts` accepts."""
    total = 0
    for pid in _family(root.pid):
        with suppress(psutil.Error):
            if counts(each := psutil.Process(pid)):
                total += each.memory_info().rss
    return total


def _written_by_children() -> int:
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_oublock * 512


def measure(command: str) -> Usage:
    """Run a shell command in the working folder, and return its time and its peaks.

    Every 20 ms it samples the resident memory of the process tree, and the growth of the whole file
    system. If the command fails, the benchmark exits.
    """
    os.sync()  # An earlier run's writes are not this one's to pay for.
    memory, disk, used = 0, 0, shutil.disk_usage(".").used
    before = _written_by_children()
    with tempfile.TemporaryFile() as errors:
        started = time.perf_counter()
        process = psutil.Popen(
            ["bash", "-o", "pipefail", "-c", command], stdout=errors, stderr=errors
        )
        while process.poll() is None:
            memory = max(memory, tree_memory(process))
            disk = max(disk, shutil.disk_usage(".").used - used)
            time.sleep(0.02)
        seconds = time.perf_counter() - started
        if process.returncode:
            errors.seek(0)
            raise SystemExit(f"{command} failed:\n{errors.read().decode(errors='replace')[-2000:]}")
    return Usage(seconds, memory, disk, _written_by_children() - before)


def summary(runs: list[Usage]) -> Usage:
    """Return the median time of several runs, with their highest peaks."""
    return Usage(
        statistics.median(r.seconds for r in runs),
        max(r.memory for r in runs),
        max(r.disk for r in runs),
        max(r.written for r in runs),
    )


def timed(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def kenlm_program(name: str) -> str | None:
    found = shutil.which(name, path=os.environ.get("KENLM_BIN")) or shutil.which(name)
    return found and shlex.quote(found)


def arguments(description: str | None, *parts: str, runs: int = 3) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, default=Path("../shared/data"), help="the corpora")
    parser.add_argument("--scratch", type=Path, help="a folder to work in, and to keep")
    parser.add_argument("--runs", type=int, default=runs, help="how often to time each side")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="some parts alone")
    found = parser.parse_args()
    if not found.data.is_dir():
        parser.error(f"there is no folder {found.data}; see docs/performance.md for the corpora")
    found.data = found.data.resolve()
    return found


@contextmanager
def working_in(scratch: Path | None) -> Iterator[None]:
    with tempfile.TemporaryDirectory() as temporary:
        (folder := scratch or Path(temporary)).mkdir(exist_ok=True)
        os.chdir(folder)
        yield


def lines_of(path: Path) -> list[str]:
    return path.read_text(encoding="utf-8").removesuffix("\n").split("\n")


def corpus(data: Path, name: str) -> Path:
    """Return a corpus's training text as one plain file in the working folder, made only once."""
    if not (path := Path(f"{name}.txt")).exists():
        packed = sorted((data / name).glob("*.xz"))
        with path.open("wb") as file:
            file.writelines(lzma.decompress(each.read_bytes()) for each in packed)
            file.write(b"" if packed else (data / name / "train.txt").read_bytes())
    return path


def spaced(path: Path, unit: str = "char") -> Path:
    """Return a copy of the text with spaces between its tokens, as KenLM needs it.

    lmplz refuses a literal <unk>, so that is renamed.
    """
    if not (copy := Path(f"{path.parent.name}{path.stem}.{unit}.spaced")).exists():
        with path.open(encoding="utf-8") as lines, copy.open("w", encoding="utf-8") as file:
            for words in filter(None, (line.replace("\ufeff", "").split() for line in lines)):
                tokens = "".join(words) if unit == "char" else words
                file.write(" ".join(tokens).replace("<unk>", "<UNKNOWN>") + "\n")
    return copy

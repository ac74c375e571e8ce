"""On the single-node Hadoop: a build beside an earlier release's, and the client's share of one."""

import os
import shlex
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import psutil

from benchmarks.measuring import BUILD_INDEX, arguments, corpus, measure, timed, working_in
from knflow.runtime.machine import format_bytes
from tasks.graph import TrigramPKN
from tasks.runners.single_node import SingleNode
from tasks.stage import graph_of
from tasks.store import hdfs
from tasks.store.java import calling_java
from workflows.operating.running import run_stages

RELEASE = "5ad738b"  # 1.0.0
_ROOT = Path(__file__).resolve().parents[1]


def beside_the_release(node: SingleNode, text: Path, runs: int) -> None:
    """Time the same Hadoop build with release 1.0.0 and with this checkout, in turn."""
    Path("release").mkdir(exist_ok=True)
    archive = subprocess.run(
        ["git", "archive", RELEASE], cwd=_ROOT, capture_output=True, check=True
    )
    subprocess.run(["tar", "-x", "-C", "release"], input=archive.stdout, check=True)
    hdfs.upload(text, address := f"{node.hdfs}/{text.name}")
    commands = {}
    for name, code in (("1.0.0", Path("release").resolve()), ("now", _ROOT)):
        # Each side's tasks must import its own code, whose kernels one local build compiles.
        (python := Path(f"python-{name}").resolve()).write_text(
            f'#!/bin/sh\nPYTHONPATH={shlex.quote(str(code))} exec {sys.executable} "$@"\n'
        )
        python.chmod(0o755)
        build = f"PYTHONPATH={shlex.quote(str(code))} {BUILD_INDEX} --output-dir {name}"
        measure(f"{build} --corpus {text} --runner local")
        commands[name] = f"{build} --corpus {address} --runner hadoop --worker-python {python}"
    for flags in ["", "--partitions 2"] * runs:
        seconds = {}
        for name, command in commands.items():
            shutil.rmtree(name)
            seconds[name] = measure(f"{command} {flags}").seconds
        said = ", ".join(f"{name} {value:.0f} s" for name, value in seconds.items())
        ratio = seconds["now"] / seconds["1.0.0"]
        print(f"{flags or 'with the defaults'}: {said}; ratio {ratio:.2f}", flush=True)


def task_seconds(counters: dict[str, dict[str, int]]) -> float:
    """Return how long a job's map and reduce tasks ran, added up."""
    names = (f"Total time spent by all {side} tasks (ms)" for side in ("map", "reduce"))
    return sum(counters["Job Counters"].get(name, 0) for name in names) / 1000


def _client_usage(node: SingleNode) -> tuple[float, int, int]:
    """Return the processor seconds of this process and its JVM, and HDFS bytes read and written."""
    own = [psutil.Process(), *(p for p in psutil.Process().children() if p not in node.processes)]
    with calling_java("count") as java:
        counted = java["org.apache.hadoop.fs.FileSystem"].getGlobalStorageStatistics().get("hdfs")
        read, written = counted.getLong("bytesRead"), counted.getLong("bytesWritten")
    return sum(sum(each.cpu_times()[:2]) for each in own), read, written


def clients_share(node: SingleNode, text: Path) -> None:
    """Print what the client itself computes, reads and writes in a Hadoop build of TrigramPKN.

    It is measured on a tenth of the text and on all of it, to show how it grows with the corpus.
    """
    tenth, sample = Path("tenth.txt"), Path("first.txt")
    with text.open("rb") as lines, tenth.open("wb") as copy:
        copy.writelines(line for number, line in enumerate(lines) if number % 10 == 0)
    sample.write_text("今天天气\n", encoding="utf-8")  # Its build loads the client's code.
    for path in (sample, tenth, text):
        hdfs.upload(path, address := f"{node.hdfs}/{path.name}")
        stage = TrigramPKN(corpus=address, runner="hadoop", output_dir=f"output-{path.stem}")
        root = stage.stage("UnigramCounts") if path is sample else stage
        before = _client_usage(node)
        seconds = timed(partial(run_stages, [root], local_scheduler=True, quiet=True))
        cpu, read, written = (b - a for a, b in zip(before, _client_usage(node), strict=True))
        if path is sample:
            continue
        made = {each.name: each.stored.manifest for each in graph_of([stage])}
        print(
            f"{format_bytes(path.stat().st_size)}, {made['UnigramCounts'].records:,} distinct "
            f"tokens: {seconds:.0f} s in all. The client: {cpu:.1f} s of processor, read "
            f"{format_bytes(int(read))}, wrote {format_bytes(int(written))}",
            flush=True,
        )
        for name, manifest in made.items():
            counters = manifest.facts["counters"]
            shuffled = counters["Map-Reduce Framework"].get("Reduce shuffle bytes", 0)
            print(
                f"  {name}: {manifest.records:,} rows, {format_bytes(manifest.size)} in "
                f"{len(manifest.remote_files)} parts, shuffled {format_bytes(shuffled)}, "
                f"{manifest.seconds:.0f} s, of tasks {task_seconds(counters):.0f} s"
            )


def main() -> None:
    given = arguments(__doc__, "release", "client", runs=1)
    with working_in(given.scratch), SingleNode(Path("hadoop")) as node:
        os.environ.update(node.environment)
        if "release" in given.only:
            beside_the_release(node, corpus(given.data, "news"), given.runs)
        if "client" in given.only:
            clients_share(node, corpus(given.data, "large"))


if __name__ == "__main__":
    main()

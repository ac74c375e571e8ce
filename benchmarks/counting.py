"""Pairs, stripes and stripes with a combiner beside knflow's blocks, on real Hadoop."""

import os
import secrets
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.cluster import task_seconds
from benchmarks.measuring import arguments, corpus, timed, tree_memory, working_in
from benchmarks.strategies.combined import CombinedStripes
from benchmarks.strategies.pairs import Pairs
from benchmarks.strategies.stripes import Stripes
from tasks.graph import TrigramCounts
from tasks.runners.single_node import SingleNode
from tasks.runners.streaming import streaming_arguments
from tasks.runners.yarn import Job
from tasks.stages.counted import Counted
from tasks.store import hdfs
from tasks.store.records import Role
from workflows.operating.running import run_stages

JOBS: dict[str, Any] = {"pairs": Pairs, "stripes": Stripes, "combined": CombinedStripes}
_REDUCERS = 2


@contextmanager
def watching(node: SingleNode) -> Iterator[list[int]]:
    """Yield a list that gets the memory of all YARN containers together, every quarter second."""
    samples, done, manager = [0], threading.Event(), node.processes[-1]

    def watch() -> None:
        while not done.wait(0.25):
            samples.append(tree_memory(manager, lambda each: each.pid != manager.pid))

    (thread := threading.Thread(target=watch)).start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()


def report(name: str, seconds: float, counters: dict[str, Any], memory: int) -> None:
    tasks = task_seconds(counters)
    shuffled = counters["Map-Reduce Framework"]["Reduce shuffle bytes"]
    print(
        f"{name}: {seconds:.1f} s, of tasks {tasks:.1f} s, "
        f"shuffled {shuffled / 1e6:.1f} MB, containers {memory >> 20} MiB",
        flush=True,
    )


def blocks(node: SingleNode, text: Path) -> Counter[str]:
    """Run knflow's TrigramCounts on Hadoop, print its cost, and return its counts.

    The stages before it are timed apart.
    """
    shutil.rmtree("output", ignore_errors=True)
    stage = TrigramCounts(corpus=text, runner="hadoop", partitions=_REDUCERS)
    before = timed(partial(run_stages, stage.requires(), local_scheduler=True, quiet=True))
    with watching(node) as samples:
        run_stages([stage], local_scheduler=True, quiet=True)
    made = stage.stored.manifest
    report("blocks", made.seconds, made.facts["counters"], max(samples))
    print(f"  before it, PrepareCorpus and UnigramCounts: {before:.1f} s")
    tokens = ["", "^", "$", *Counted(stage).unigrams.vocabulary.tokens[3:]]
    found = Counter[str]()
    for _, record in stage.stored.records(Path("output")):
        if record.role == Role.COUNTS:
            table = record.table()
            for (a, b), c, count in zip(
                table.spread(table.contexts).tolist(),
                table.tokens.tolist(),
                table.counts.tolist(),
                strict=True,
            ):
                found[tokens[a] + tokens[b] + tokens[c]] += count
    return found


def textbook(node: SingleNode, name: str, source: str) -> Counter[str]:
    """Run the strategy `name` on Hadoop, print its cost, and return its counts.

    It is submitted as knflow's own jobs are.
    """
    output = f"{node.hdfs}/{secrets.token_hex(4)}"
    flags = [
        "--runner=hadoop",
        f"--python-bin={shlex.quote(sys.executable)}",
        f"--cmdenv=PYTHONPATH={Path(__file__).resolve().parents[1]}",
        f"--jobconf=mapreduce.job.reduces={_REDUCERS}",
        "--no-bootstrap-mrjob",
        "--no-conf",
        f"--output-dir={output}",
    ]
    job, found = JOBS[name]([*flags, source]), Counter[str]()
    with tempfile.TemporaryDirectory() as links, watching(node) as samples:
        started = time.perf_counter()
        running = Job(streaming_arguments(job, Path(links)))
        while running.progress():
            time.sleep(0.1)
    report(name, time.perf_counter() - started, running.counters(), max(samples))
    parts = [bytes(hdfs.read(f.address, 0, f.size)) for f in hdfs.matching(f"{output}/part-*")]
    for key, value in job.parse_output(parts):
        found.update(
            {key: value} if name == "pairs" else {key + token: n for token, n in value.items()}
        )
    return found


def main() -> None:
    given = arguments(__doc__, *JOBS)
    with working_in(given.scratch), SingleNode(Path("hadoop")) as node:
        os.environ.update(node.environment)
        text = corpus(given.data, "news")
        Path("tiny.txt").write_text("今天天气\n", encoding="utf-8")
        subprocess.run([node.command, "fs", "-put", "-f", text, "tiny.txt", "/"], check=True)
        print("What Hadoop takes for a job of one line:")
        textbook(node, "pairs", f"{node.hdfs}/tiny.txt")
        print("On news:")
        expected = blocks(node, text)
        for name in given.only:
            if textbook(node, name, f"{node.hdfs}/{text}") != expected:
                raise SystemExit(f"{name} and blocks have different counts")
        print(f"All have the same {len(expected):,} trigrams and counts.")


if __name__ == "__main__":
    main()

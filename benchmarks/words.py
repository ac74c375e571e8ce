"""Converting and querying a model of a million words beside KenLM: english at order 5."""

import statistics
import subprocess
import sys
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import knflow
import knflow.kenlm as stand_in
from benchmarks.measuring import (
    BUILD,
    KNFLOW,
    arguments,
    corpus,
    kenlm_program,
    lines_of,
    measure,
    summary,
    timed,
    working_in,
)
from benchmarks.querying import chain_scores, each_of, race

# Per file of knflow's side: the file of KenLM's side, and the arguments that make that.
FILES = {
    "output/model.knm": ("probing.bin", "probing"),
    "probing.bin": ("probing.bin", "probing"),
    "trie.bin": ("trie.bin", "trie"),
    "small.bin": ("small.bin", "-a 255 -q 8 trie"),
}


def process_race(name: str, ours: str, theirs: str, runs: int) -> None:
    """Run two commands in turn, and print their costs and the median of KenLM's time over ours."""
    pairs = [(measure(ours), measure(theirs)) for _ in range(runs)]
    own, peer = (summary(list(side)) for side in zip(*pairs, strict=True))
    ratio = statistics.median(b.seconds / a.seconds for a, b in pairs)
    print(f"{name}: knflow {own}; KenLM {peer}; ratio {ratio:.2f}", flush=True)


def converting(runs: int) -> None:
    """Time conversions of model.arpa beside build_binary, and entropy pruning alone, in 1G."""
    program = f"{kenlm_program('build_binary')} -S 1G -T ."
    for target, flags, theirs in (
        ("ours.knm", "--memory 1G", "probing"),
        ("ours.bin", "--memory 1G", "probing"),
        ("ours.bin", "--memory 1G --layout trie", "trie"),
    ):
        process_race(
            f"ARPA to {target} {flags}, against {theirs}",
            f"{KNFLOW} convert model.arpa {target} {flags}",
            f"{program} {theirs} model.arpa theirs.bin",
            runs,
        )
    pruning = f"{KNFLOW} convert output ours.knm --prune-entropy 1e-7 --memory 1G"
    print(f"--prune-entropy with --memory 1G: {measure(pruning)}")


def first_answer(runs: int) -> None:
    """Time `knflow predict` from each file, in turn with a process that only imports NumPy."""
    for name in ("model.knm", "model.sqlite"):
        commands = (
            f"{KNFLOW} predict 'of the' -m output/{name}",
            f"{sys.executable} -c 'import numpy'",
        )
        calls = [
            partial(subprocess.run, each, shell=True, check=True, capture_output=True)
            for each in commands
        ]
        pairs = [list(map(timed, calls)) for _ in range(runs)]
        ours, numpy = map(statistics.median, zip(*pairs, strict=True))
        print(f"a first answer from {name}: {ours:.3f} s; importing NumPy: {numpy:.3f} s")


def all_scores(model: Any, lines: list[str]) -> None:
    for line in lines:
        list(model.full_scores(line))


def querying(name: str, other: str, test: Path, lines: list[str], runs: int) -> None:
    """Time knflow on the file `name` beside KenLM on `other`, once their total scores agree."""
    kenlm, words = import_module("kenlm"), " ".join(lines).split()
    ours, same, theirs = knflow.Model(name), stand_in.Model(name), kenlm.Model(other)
    if abs(sum(ours.score_many(lines)) / sum(map(theirs.score, lines)) - 1) > 1e-5:
        raise SystemExit(f"{name} and {other} disagree")
    print(f"{name}, against {other}:")
    loop = partial(each_of, theirs.score, lines)
    for what, own, peer in (
        ("score_many", partial(ours.score_many, lines), loop),
        ("Model.score", partial(each_of, ours.score, lines), loop),
        ("kenlm score", partial(each_of, same.score, lines), loop),
        ("full_scores", partial(all_scores, same, lines), partial(all_scores, theirs, lines)),
    ):
        race(f"  {what}, per line", own, peer, len(lines), runs)
    chains = (
        partial(chain_scores, stand_in, same, words),
        partial(chain_scores, kenlm, theirs, words),
    )
    race("  BaseScore", *chains, len(words), runs)
    race(
        "  open and score one line",
        lambda: stand_in.Model(name).score(lines[0]),
        lambda: kenlm.Model(other).score(lines[0]),
        1,
        runs,
    )
    script = f"{sys.executable} -c \"import {{}} as k; k.Model('{{}}').score('of the')\""
    process_race(
        "  the same in a new process",
        script.format("knflow.kenlm", name),
        script.format("kenlm", other),
        runs,
    )
    process_race(
        "  knflow perplexity, against query",
        f"{KNFLOW} perplexity {test} -m {name}",
        f"{kenlm_program('query')} -v summary {other} < {test}",
        runs,
    )


def main() -> None:
    given = arguments(__doc__, "convert", "first-answer", *FILES)
    if not (kenlm_program("build_binary") and kenlm_program("query") and find_spec("kenlm")):
        raise SystemExit("KenLM's module or programs are missing, so there is nothing to compare.")
    with working_in(given.scratch):
        measure(f"{BUILD} {corpus(given.data, 'english')} --order 5 --unit word")
        if not Path("model.arpa").exists():
            measure(f"{KNFLOW} convert output model.arpa")
        if "convert" in given.only:
            converting(given.runs)
        if "first-answer" in given.only:
            first_answer(3 * given.runs)
        test = given.data / "english" / "test.txt"
        lines = lines_of(test) + lines_of(test.with_name("dev.txt"))
        for name in filter(FILES.__contains__, given.only):
            other, flags = FILES[name]
            if not Path(other).exists():
                measure(f"{kenlm_program('build_binary')} -T . {flags} model.arpa {other}")
            querying(name, other, test, lines, 2 * given.runs + 1)


if __name__ == "__main__":
    main()

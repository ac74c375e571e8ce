"""Build time and memory beside KenLM: whole processes, in turn, from text on disk to a file."""

import json
import os
import re
import shutil
import statistics
import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.measuring import (
    BUILD,
    BUILD_INDEX,
    COMPILE,
    KNFLOW,
    Usage,
    arguments,
    corpus,
    kenlm_program,
    measure,
    spaced,
    summary,
    timed,
    working_in,
)


@dataclass(frozen=True)
class Race:
    """This is one build to time on both sides. `ways` names the files that knflow is to make.

    KenLM's side is timed once per round, and each of knflow's ways is compared with that time.
    """

    corpus: str
    order: int
    unit: str
    test: str
    ways: tuple[str, ...]


BOTH = "both files"  # The default build.
RACES = {
    "large": Race("large", 3, "char", "news/test.txt", ("model.knm", "model.sqlite")),
    "english": Race("english", 5, "word", "english/test.txt", (BOTH, "model.knm", "model.sqlite")),
    "news": Race("news", 5, "char", "news/test.txt", ("model.knm",)),
    "ptb": Race("ptb", 5, "word", "ptb/test.txt", ("model.knm",)),
    "lmplz": Race("news", 5, "char", "news/test.txt", ("model.arpa",)),
    "lmplz-english": Race("english", 5, "word", "english/test.txt", ("model.arpa",)),
}


def fresh(command: str) -> Usage:
    """Measure a command that starts from an empty output folder."""
    shutil.rmtree("output", ignore_errors=True)
    Path("output").mkdir()
    return measure(command)


def kenlm_side(race: Race, text: Path) -> str | None:
    """Return the command for KenLM's side of a race, or None if its programs are missing.

    It is KenLM's quickest way: the vocabulary is sized ahead, and lmplz is piped into build_binary,
    unless the race is to an ARPA file.
    """
    lmplz = kenlm_program("lmplz")
    build_binary = kenlm_program("build_binary")
    words = 1_000_000 if race.corpus == "english" else 20_000
    estimate = (
        f"{lmplz} -o {race.order} -S 2G -T . --vocab_estimate {words} --discount_fallback < {text}"
    )
    ending = (
        "> kenlm.model"
        if race.ways == ("model.arpa",)
        else f"| {build_binary} /dev/stdin kenlm.model"
    )
    return f"{estimate} {ending}" if lmplz and build_binary and kenlm_program("query") else None


def kenlm_perplexity(test: Path) -> float:
    command = f"{kenlm_program('query')} -v summary kenlm.model < {test}"
    printed = subprocess.run(command, shell=True, capture_output=True, text=True, check=True).stdout
    return float(re.findall(r"including OOVs:\s*(\S+)", printed)[0])


def perplexity(model: Path, test: Path) -> float:
    """Return a model's perplexity from a process of its own, as loading may take much memory."""
    command = f"{KNFLOW} perplexity {test} -m {model} --json"
    printed = subprocess.run(command, shell=True, capture_output=True, check=True).stdout
    return float(json.loads(printed)["perplexity"])


def floor(text: Path, size: int) -> float:
    """Time merely reading the text, and writing and syncing so many bytes to a new file."""

    def copy() -> None:
        text.read_bytes()
        with Path("floor").open("wb") as file:
            file.writelines([bytes(1 << 21)] * (size >> 21))
            os.fsync(file.fileno())

    seconds = timed(copy)
    Path("floor").unlink()
    return seconds


def traffic(text: Path, usage: Usage) -> str:
    """Describe the bytes that the last build wrote, and the time of merely writing as many."""
    kept = sum(path.stat().st_size for path in Path("output").glob("model.*"))
    return (
        f"wrote {usage.written / 1e6:,.0f} MB, {usage.written / kept:.2f} times the model's "
        f"{kept / 1e6:,.0f} MB; floor {floor(text, usage.written):.2f} s"
    )


def stage_shares(total: float) -> str:
    """Describe each stage's share of a build that took `total` seconds, the largest first."""
    manifests = [
        json.loads(path.read_text()) for path in Path("output").glob("stages/*/manifest.json")
    ]
    shares = {each["stage"]: each["seconds"] / total for each in manifests}
    shares["the rest"] = 1 - sum(shares.values())
    return ", ".join(
        f"{name} {share:.0%}" for name, share in sorted(shares.items(), key=lambda p: -p[1])
    )


def run(race: Race, data: Path, runs: int) -> None:
    """Time both sides in turn, `runs` times, and print the median of KenLM's time over knflow's.

    It exits if the two models' perplexities differ by more than one part in 100,000.
    """
    text, test = corpus(data, race.corpus), data / race.test
    options = f"--order {race.order} --unit {race.unit} --memory 2G"
    commands = {
        BOTH: f"{BUILD} {text} {options}",
        "model.knm": f"{COMPILE} {text} {options}",
        "model.sqlite": f"{BUILD_INDEX} --corpus {text} {options}",
        "model.arpa": (
            f"{KNFLOW} lmplz -o {race.order} -S 2G -T . "
            f"< {spaced(text, race.unit)} > output/model.arpa"
        ),
    }
    peer = kenlm_side(race, spaced(text, race.unit))
    if not peer:
        print("KenLM's programs are neither on PATH nor in KENLM_BIN, so knflow is timed alone.")
    theirs, ours, notes = [], {way: list[Usage]() for way in race.ways}, {}
    for number in range(runs):
        theirs += [measure(peer)] if peer else []
        for way in race.ways:
            ours[way].append(fresh(commands[way]))
            if number == runs - 1:
                notes[way] = traffic(text, ours[way][-1])
                found = perplexity(Path("output", "" if way == BOTH else way), test)
                if peer and abs(found / kenlm_perplexity(spaced(test, race.unit)) - 1) > 1e-5:
                    raise SystemExit(f"the two models of {race.corpus} disagree")
                notes[way] += f"; {stage_shares(ours[way][-1].seconds)}"
    for way, found_runs in ours.items():
        print(f"{race.corpus}, order {race.order}, to {way}: knflow {summary(found_runs)}", end="")
        if peer:
            ratios = [a.seconds / b.seconds for a, b in zip(theirs, found_runs, strict=True)]
            span = f"{min(ratios):.1f} to {max(ratios):.1f}"
            print(
                f"; KenLM {summary(theirs)}; ratio {statistics.median(ratios):.1f} "
                f"({span}); they agree",
                end="",
            )
        print(f"\n  {notes[way]}", flush=True)


def skewed_corpora() -> list[Path]:
    """Write two corpora that are hard to partition evenly, and return their paths.

    One has 60 million characters, of which half are the same one. The other has one line, 3 million
    times.
    """
    random = np.random.default_rng(0)
    points = random.integers(0x4E00, 0x6000, (1_500_000, 41), np.uint32)
    points[random.random(points.shape) < 0.5], points[:, -1] = ord("的"), 10
    Path("one-token.txt").write_text(points.tobytes().decode("utf-32-le"), encoding="utf-8")
    Path("one-line.txt").write_text(
        "今天天气很好，我们一起去公园散步吧。\n" * 3_000_000, encoding="utf-8"
    )
    return [Path("one-token.txt"), Path("one-line.txt")]


def memory(data: Path) -> None:
    """Print the time, peak memory and peak disk of builds under budgets of 1G and 2G."""
    large, news = corpus(data, "large"), corpus(data, "news")
    cases = [(large, order, budget) for order in (3, 5) for budget in ("1G", "2G")]
    for text, order, budget in [*cases, *((text, 5, "1G") for text in [news, *skewed_corpora()])]:
        files = " --no-sqlite" if order == 5 and text != news else ""
        usage = fresh(f"{BUILD} {text} --order {order} --memory {budget}{files}")
        print(
            f"{text}, order {order}, --memory {budget}{files}: {usage}, "
            f"disk {usage.disk >> 20} MiB",
            flush=True,
        )


def main() -> None:
    given = arguments(__doc__, "first-run", *RACES, "memory")
    with working_in(given.scratch):
        if "first-run" in given.only:
            shutil.rmtree("kernels", ignore_errors=True)
            command = f"NUMBA_CACHE_DIR=kernels {BUILD}"
            print(
                f"the sample, with no kernels compiled: {fresh(command)}; again: {fresh(command)}"
            )
        for unit in ("char", "word"):  # So that no race pays for compiling.
            fresh(f"{BUILD} --order 5 --unit {unit}")
        for name in filter(RACES.__contains__, given.only):
            run(RACES[name], given.data, given.runs)
        if "memory" in given.only:
            memory(given.data)


if __name__ == "__main__":
    main()

"""The files that a comparison needs: test text, training text, and nested samples of that."""

import json
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
import xxhash

from knflow.errors import InputError
from knflow.options import ReadOptions
from knflow.query.documents import lines_where
from knflow.text.decoding import count_lines
from knflow.text.reader import Reader
from knflow.text.sources import find_sources
from tasks.build import Build

SHARES = (1 / 16, 1 / 8, 1 / 4, 1 / 2)  # The samples' sizes, for the learning curve.
TEST_SHARE = 0.1
_MAX_TEST_BYTES = 4 << 20


@dataclass(frozen=True)
class Splits:
    """This names a comparison's text files, and says how much test text is also trained on."""

    test: Path
    train: Path | None  # None if the whole corpus is for training.
    samples: list[Path]  # One per share.
    test_lines: int
    leaked_lines: int  # Test lines that the training text has too.


def _write(build: Build, test: Reader | None, seed: int, files: dict[str, Path]) -> None:
    """Deal the corpus's lines into `files`, in one pass.

    Without a `test` reader, each line is held out with the probability TEST_SHARE, or less if that
    would give more than about _MAX_TEST_BYTES of the files as they are stored. One draw per line
    decides all the samples, so each sample contains the smaller ones.
    """
    reader = Reader(build.sources, build.options.only(ReadOptions), unit=build.options.unit)
    random = np.random.default_rng(seed)
    test_share = min(
        TEST_SHARE, _MAX_TEST_BYTES / max(sum(source.size for source in build.sources), 1)
    )
    with ExitStack() as stack:
        opened = {name: stack.enter_context(path.open("wb")) for name, path in files.items()}
        opened["test"].writelines(test.chunks() if test else [])
        for chunk in reader.chunks():
            sample_draws, test_draws = random.random((2, count_lines(chunk)))
            training = test_draws >= (0 if test else test_share)
            if not test:
                opened["test"].write(lines_where(chunk, ~training))
                opened["train"].write(lines_where(chunk, training))
            for number, share in enumerate(SHARES):
                opened[f"sample{number}"].write(
                    lines_where(chunk, training & (sample_draws < share))
                )


def make_splits(build: Build, test: str | None, seed: int) -> Splits:
    """Write the test text, the training text and its samples, unless they are there already.

    `test` names the user's test text. Without it, lines are drawn out of the corpus by `seed`. The
    files are kept in the output folder, so that a second comparison reuses its stages. Raises
    InputError if the test text is empty.
    """
    reading, workspace = build.options.only(ReadOptions), build.workspace
    tests = build.option_files(test)
    described = json.dumps([build.signatures, build.file_signature(test), asdict(reading), seed])
    prefix = f"split-{xxhash.xxh3_64_hexdigest(described.encode())}"
    names = ["test"] if test else ["test", "train"]
    names += [f"sample{number}" for number in range(len(SHARES))]
    files = {name: workspace.inputs / f"{prefix}-{name}" for name in names}
    if test == "-" or not all(map(Path.exists, files.values())):
        with workspace.scratch("split") as scratch:
            reader = Reader(tests, reading, unit=build.options.unit) if test else None
            _write(build, reader, seed, {name: scratch / name for name in names})
            workspace.inputs.mkdir(exist_ok=True)
            for name, path in files.items():
                (scratch / name).replace(path)
    lines = list(filter(None, map(bytes.strip, files["test"].read_bytes().splitlines())))
    if not lines:
        raise InputError("there is no text to test on. Pass --test with a file that has some.")
    training = (
        Reader(build.sources, reading, unit=build.options.unit)
        if test
        else Reader(find_sources([str(files["train"])]), ReadOptions("raw"))
    )
    unseen = set(lines)
    for chunk in training.chunks():
        unseen.difference_update(map(bytes.strip, chunk.splitlines()))
    samples = [path for name, path in files.items() if name.startswith("sample")]
    leaked = sum(line not in unseen for line in lines)
    return Splits(files["test"], files.get("train"), samples, len(lines), leaked)

"""Halve the wait of the first build, by compiling its later kernels on another core.

Numba compiles on one thread. So while the build compiles the kernels that count, a second process
writes a tiny model in each format, which leaves the kernels of the last stages in the cache.
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from knflow.runtime import kernel_cache, machine


@contextmanager
def compiling_ahead(file_names: list[str]) -> Iterator[None]:
    """Compile the kernels that write these model files in another process, during the block.

    It does so only if the kernel cache is empty and there is a second core. The process is killed
    when the block ends.
    """
    with ExitStack() as stack:
        if file_names and machine.cores() > 1 and kernel_cache.is_empty():
            folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            command = [sys.executable, "-P", "-m", __name__, *(f"{folder}/{n}" for n in file_names)]
            quiet = subprocess.DEVNULL
            with suppress(OSError):  # The build then compiles everything by itself.
                helper = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)
                stack.enter_context(helper)
                stack.callback(helper.kill)
        yield


def _write_tiny_models(paths: list[str]) -> None:
    """Write a made-up trigram model to each path, only so that its writer's kernels compile."""
    import numpy as np

    from knflow.estimate.partitioned import Partitioned
    from knflow.estimate.plan import Plan
    from knflow.estimate.tables import Level
    from knflow.formats.conversion import write_ngram_model
    from knflow.formats.info import ModelInfo
    from knflow.formats.parts import ModelParts
    from knflow.options import ConvertOptions, TextOptions
    from knflow.runtime.parallel import Budget
    from knflow.text.vocabulary import Vocabulary

    vocabulary = Vocabulary.of(bytes([letter]) for letter in range(ord("a"), ord("z")))
    log10s, ones = np.full(len(vocabulary), -1, np.float32), np.ones(len(vocabulary), np.int64)
    unigrams = Level.of_unigrams(log10s, ones, ones)

    def load(partition: int, n: int) -> Level:
        """Return a level of one context, with every token after it."""
        context, continuations = np.full((1, n - 1), 3, np.int32), ones if n < 3 else None
        return Level(
            context, unigrams.sizes, unigrams.tokens, log10s, log10s[:1], ones, continuations
        )

    levels = Partitioned(unigrams, [len(ones)] * 3, Plan.balanced(ones, 1), load)
    model = ModelParts.of(ModelInfo([], TextOptions(), counted=True), vocabulary, levels)
    for path in paths:
        write_ngram_model(model, Path(path), ConvertOptions(), Budget.of(workers=1))


if __name__ == "__main__":
    _write_tiny_models(sys.argv[1:])

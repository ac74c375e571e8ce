"""A Hugging Face tokenizer as the unit: its speed, and a trigram beside distilgpt2."""

import statistics
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tokenizers
from huggingface_hub import hf_hub_download

import knflow
from benchmarks.measuring import arguments, corpus, lines_of, timed, working_in
from knflow.options import ReadOptions, TextOptions
from knflow.text.corpus import token_blocks
from knflow.text.reader import Reader
from knflow.text.sources import find_sources

TOKENIZERS = ("openai-community/gpt2", "google-bert/bert-base-uncased", "openai/whisper-tiny")
_BATCH = 10_000


def by_the_library(tokenizer: Any, path: Path) -> None:
    """Read a file, and get the ids of its lines with the library's quickest call."""
    lines = path.read_text(encoding="utf-8").split("\n")
    encode = getattr(tokenizer, "encode_batch_fast", tokenizer.encode_batch)
    for at in range(0, len(lines), _BATCH):
        _ = [each.ids for each in encode(lines[at : at + _BATCH], add_special_tokens=False)]


def by_knflow(file: str, path: Path) -> None:
    """Read a file into token blocks, as PrepareCorpus does."""
    reader = Reader(find_sources([path]), ReadOptions())
    text = TextOptions("tokenizer", tokenizer=file)
    for _ in token_blocks(reader.chunks(4 << 20), text, reader.report, workers=2):
        pass


def loaded(file: str) -> Any:
    tokenizer: Any = tokenizers.Tokenizer.from_file(file)
    return tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer


def speed(path: Path, runs: int) -> None:
    for name in TOKENIZERS:
        file = hf_hub_download(name, "tokenizer.json")
        sides = partial(by_the_library, loaded(file), path), partial(by_knflow, file, path)
        times = [list(map(timed, sides)) for _ in range(runs + 1)][1:]
        theirs, ours = map(statistics.median, zip(*times, strict=True))
        print(f"{name}: {theirs:.2f} s by the library, {ours:.2f} s by knflow: {theirs / ours:.2f}")


def rows(path: Path, runs: int) -> None:
    file = hf_hub_download(TOKENIZERS[0], "tokenizer.json")
    model = knflow.build(path, unit="tokenizer", tokenizer=file, sqlite=False, local_scheduler=True)
    tokenizer, lines = loaded(file), path.read_text(encoding="utf-8").split("\n")[:2560]
    given = [tokenizer.encode(line).ids[:8] for line in lines]
    model.distribution_over_ids(given[:1])  # The first call loads the tokenizer.
    for size in (1, 16, 256):

        def work(size: int = size) -> None:
            for at in range(0, len(given), size):
                model.distribution_over_ids(given[at : at + size])

        seconds = statistics.median(timed(work) for _ in range(runs))
        each = seconds / len(given) * 1000
        print(f"{len(model.vocabulary):,} tokens seen, {size} rows a call: {each:.3f} ms a row")


def interpolated(path: Path) -> None:
    """Train on eight lines in ten, fit the weight on the ninth, and test on the tenth."""
    import torch
    from transformers import AutoModelForCausalLM

    name, lines = "distilbert/distilgpt2", lines_of(path)
    file, neural = (
        hf_hub_download(name, "tokenizer.json"),
        AutoModelForCausalLM.from_pretrained(name),
    )
    train = [line for number, line in enumerate(lines) if number % 10 < 8]
    model, tokenizer = knflow.train(train, unit="tokenizer", tokenizer=file), loaded(file)
    end = tokenizer.token_to_id("<|endoftext|>")

    def both(line: str) -> Any:
        """Return the probability of each token and of the end, under the two models."""
        ids = [*tokenizer.encode(line).ids, end]
        ours = model.distribution_over_ids([ids[:k] for k in range(len(ids))], eos_id=end)
        with torch.no_grad():
            theirs = neural(torch.tensor([[end, *ids[:-1]]])).logits[0].softmax(-1).numpy()
        return np.array([each[np.arange(len(ids)), ids] for each in (ours, theirs)])

    def perplexity(probabilities: Any, weight: float) -> float:
        return float(np.exp(-np.log([weight, 1 - weight] @ probabilities).mean()))

    dev, test = (np.hstack(list(map(both, lines[start::10]))) for start in (8, 9))
    best = min(np.arange(1, 20) / 20, key=partial(perplexity, dev))
    for label, weight in (("distilgpt2", 0), ("the trigram", 1), (f"{best} of the trigram", best)):
        print(f"{label}: perplexity {perplexity(test, weight):.1f}")


def main() -> None:
    given = arguments(__doc__, "speed", "rows", "interpolated")
    print(f"tokenizers {tokenizers.__version__}")
    with working_in(given.scratch):
        english = corpus(given.data, "english")
        if "speed" in given.only:
            speed(english, given.runs)
        if "rows" in given.only:
            rows(english, given.runs)
        if "interpolated" in given.only:
            interpolated(given.data / "speech" / "train.txt")


if __name__ == "__main__":
    main()

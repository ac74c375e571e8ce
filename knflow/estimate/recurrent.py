"""Define and train a small LSTM language model. This module needs PyTorch."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from knflow.runtime.arrays import Ids, Integers
from knflow.runtime.files import publish
from knflow.text.specials import BEGIN, END

HiddenState = tuple[Tensor, Tensor] | None
CHECKPOINT_SECONDS = 30.0
# Where the processor computes in it, bfloat16 halves the training time. The weights stay float32.
_HAS_BFLOAT16 = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
_STREAMS, _STEPS = 32, 35  # The corpus is read as so many streams, so many tokens at a time.
_PEAK_RATE, _WARM_UP, _DECAY, _DROPOUT, _CLIP = 6e-3, 0.03, 0.1, 0.35, 0.25


class Network(nn.Module):
    """The network is one LSTM layer, whose state runs across sentences.

    The output layer shares the embedding's weights (Press and Wolf, 2017). It never predicts <s>,
    nor </s> without `boundaries`. `size` is the number of tokens in the vocabulary.
    """

    def __init__(self, size: int, hidden: int, boundaries: bool) -> None:
        super().__init__()
        self.embedding = nn.Embedding(size, hidden)
        self.lstm = nn.LSTM(hidden, hidden)
        self.bias = nn.Parameter(torch.zeros(size))
        nn.init.uniform_(self.embedding.weight, -0.1, 0.1)
        self._barred = torch.zeros(size)
        self._barred[[BEGIN] if boundaries else [BEGIN, END]] = -math.inf

    def _drop(self, values: Tensor) -> Tensor:
        """Apply dropout in training, with one mask for all steps (Gal and Ghahramani, 2016)."""
        if not self.training:
            return values
        return values * nn.functional.dropout(torch.ones_like(values[:1]), _DROPOUT)

    def forward(self, ids: Tensor, state: HiddenState) -> tuple[Tensor, HiddenState]:
        """Return the logits of the token after each of `ids`, and the LSTM's new state.

        `ids` is (steps, streams), and the logits are (steps, streams, vocabulary).
        """
        outputs, state = self.lstm(self._drop(self.embedding(ids)), state)
        logits = nn.functional.linear(
            self._drop(outputs), self.embedding.weight, self.bias + self._barred
        )
        return logits, state


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed PyTorch for a block, and then give the program its own random state back."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        yield


class Training:
    """This trains a `Network` on the stream `ids`, whose unigram counts are `counts`.

    It can stop and resume from a checkpoint. Each step is seeded, so the result is the same.
    """

    def __init__(self, ids: Ids, counts: Integers, hidden: int, epochs: int) -> None:
        self._ignored = -1 if counts[END] else END
        with _seeded(0):
            self.network = Network(len(counts), hidden, boundaries=bool(counts[END]))
        with torch.no_grad():
            self.network.bias.copy_(torch.from_numpy(np.log((counts + 1) / counts.sum())))
        self._optimiser = torch.optim.AdamW(
            self.network.parameters(), weight_decay=_DECAY, fused=True
        )
        streams = max(min(_STREAMS, len(ids) // _STEPS), 1)
        stream = torch.from_numpy(np.append(np.int32(END), ids))
        length = len(ids) // streams
        self._data = stream[: streams * length + 1].unfold(0, length + 1, length).T
        self._per_epoch = math.ceil(length / _STEPS)
        self.step, self.steps = 0, epochs * self._per_epoch
        self._state: HiddenState = None

    def _take_step(self) -> float:
        """Train on the next window of every stream, and return the mean loss in nats."""
        start, done = self.step % self._per_epoch * _STEPS, (self.step + 0.5) / self.steps
        self._optimiser.param_groups[0]["lr"] = _PEAK_RATE * min(done / _WARM_UP, 1 - done)
        window = self._data[start : start + _STEPS + 1].long()
        with torch.autocast("cpu", torch.bfloat16, enabled=_HAS_BFLOAT16):
            logits, state = self.network(window[:-1], self._state if start else None)
        self._state = (state[0].detach().float(), state[1].detach().float())
        loss = nn.functional.cross_entropy(
            logits.float().flatten(0, 1), window[1:].flatten(), ignore_index=self._ignored
        )
        self._optimiser.zero_grad()
        if not loss.isnan():  # It is when a window has nothing to predict.
            loss.backward()
            nn.utils.clip_grad_norm_(self.network.parameters(), _CLIP)
            self._optimiser.step()
        self.step += 1
        return float(loss.detach())

    def _save(self, path: Path, scratch: Path) -> None:
        """Write a checkpoint in `scratch`, and then move it to `path`."""
        tensors = {f"network.{name}": value for name, value in self.network.state_dict().items()}
        for index, moments in self._optimiser.state_dict()["state"].items():
            tensors |= {f"optimiser.{index}.{name}": value for name, value in moments.items()}
        tensors |= {"state": torch.stack(self._state or ()), "step": torch.tensor(self.step)}
        save_file(tensors, scratch / path.name)
        publish(scratch / path.name, path)

    def resume(self, path: Path) -> int:
        """Load a checkpoint and return its step, or return 0 if it is missing or unreadable."""
        try:
            tensors = load_file(path)
        except (OSError, SafetensorError):
            return 0  # There is none, or it is damaged: start from the beginning.
        self.step = int(tensors.pop("step"))
        self._state = tuple(tensors.pop("state"))
        weights, moments = {}, dict[int, dict[str, Tensor]]()
        for key, value in tensors.items():
            owner, _, name = key.partition(".")
            if owner == "network":
                weights[name] = value
            else:
                index, _, name = name.partition(".")
                moments.setdefault(int(index), {})[name] = value
        self.network.load_state_dict(weights)
        self._optimiser.load_state_dict({**self._optimiser.state_dict(), "state": moments})
        return self.step

    def run(
        self, checkpoint: Path, scratch: Path, workers: int, report: Callable[[float, str], None]
    ) -> None:
        """Take the remaining steps on `workers` threads.

        It saves to `checkpoint` after each epoch, and every CHECKPOINT_SECONDS. Every 20 steps, it
        calls `report` with the share that is done and a line about the training perplexity.
        """
        usual_threads = torch.get_num_threads()
        torch.set_num_threads(workers)
        torch.set_flush_denormal(True)
        saved, losses = time.monotonic(), []
        try:
            while self.step < self.steps:
                with _seeded(self.step):
                    losses.append(self._take_step())
                if len(losses) == 20:
                    epoch = (self.step - 1) // self._per_epoch + 1
                    perplexity = np.exp(np.nanmean(losses))
                    report(
                        self.step / (self.steps + 1),
                        f"epoch {epoch}, training perplexity {perplexity:.0f}",
                    )
                    losses.clear()
                if (
                    time.monotonic() - saved > CHECKPOINT_SECONDS
                    or self.step % self._per_epoch == 0
                ):
                    self._save(checkpoint, scratch)
                    saved = time.monotonic()
        finally:
            torch.set_flush_denormal(False)
            torch.set_num_threads(usual_threads)

"""Save, open and query a recurrent model. This module needs PyTorch."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from knflow.estimate.recurrent import HiddenState, Network
from knflow.formats.info import ModelInfo, check_version, damaged
from knflow.query.scorers.base import Scorer, Session, as_stream
from knflow.runtime.arrays import Floats, Ids
from knflow.runtime.thresholds import threshold
from knflow.text.specials import END, UNK
from knflow.text.vocabulary import Vocabulary

VERSION = 1
_PIECE = threshold(512, 7)


class RecurrentScorer(Scorer):
    """This scorer runs an LSTM whose state carries on from one sentence to the next.

    A text always starts after </s>, so `bos` has no effect.
    """

    adapts = True

    def __init__(self, network: Network, vocabulary: Vocabulary, info: ModelInfo) -> None:
        self._network = network.eval()
        self._vocabulary = vocabulary
        self.info = info

    def save(self, path: Path) -> None:
        """Write the weights, the vocabulary and the model's facts to one safetensors file."""
        words = torch.frombuffer(bytearray(self._vocabulary.data), dtype=torch.uint8)
        facts = json.dumps({"version": VERSION, "info": self.info.as_json()})
        save_file({**self._network.state_dict(), "words": words}, path, {"knflow": facts})

    @classmethod
    def open(cls, path: Path) -> Self:
        """Read a file that `save` wrote. Raises ModelError if it is damaged or too new."""
        try:
            with safe_open(path, "pt") as file:
                facts = json.loads(file.metadata()["knflow"])
                check_version(path, facts["version"], VERSION)
                tensors = {name: file.get_tensor(name) for name in list(file.keys())}
            info = ModelInfo.from_json(facts["info"])
            vocabulary = Vocabulary(tensors.pop("words").numpy().tobytes())
            hidden = tensors["embedding.weight"].shape[1]
            network = Network(len(vocabulary), hidden, info.text.boundaries == "sentence")
            network.load_state_dict(tensors)
            if not all(tensor.isfinite().all() for tensor in network.parameters()):
                raise ValueError("a value is not a number")
        except (SafetensorError, LookupError, TypeError, ValueError, RuntimeError) as error:
            raise damaged(path, error) from None
        return cls(network, vocabulary, info)

    @property
    def vocabulary(self) -> Vocabulary:
        return self._vocabulary

    def _log10s(self, inputs: Ids, state: HiddenState) -> tuple[Floats, HiddenState]:
        """Return a row with the log10 distribution after each input, and the new state."""
        with torch.inference_mode():
            logits, state = self._network(torch.from_numpy(inputs).long()[:, None], state)
            return logits[:, 0].log_softmax(1).numpy() / math.log(10), state

    def session(self) -> Session:
        state: HiddenState = None
        last = END

        def score(ids: Ids, bos: bool) -> Floats:
            nonlocal state, last
            stream = np.append(np.int32(last), np.maximum(ids, UNK))
            scores = np.empty(len(ids))
            for start in range(0, len(ids), _PIECE):
                piece = stream[start : start + _PIECE + 1]
                log10s, state = self._log10s(piece[:-1], state)
                scores[start : start + _PIECE] = log10s[np.arange(len(log10s)), piece[1:]]
            last = stream[-1]
            return scores

        return score

    def score(self, ids: Ids, bos: bool) -> Floats:
        return self.session()(ids, bos)

    def distribution(self, history: Sequence[int]) -> Floats:
        stream, state = np.append(np.int32(END), as_stream(history)), None
        with torch.inference_mode():
            if len(stream) > 1:
                before = self._network.embedding(torch.from_numpy(stream[:-1]).long()[:, None])
                _, state = self._network.lstm(before)
        return self._log10s(stream[-1:], state)[0][0].astype(np.float64)

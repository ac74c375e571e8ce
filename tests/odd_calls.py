"""Call every public function with odd values: python odd_calls.py SEED CALLS. Print each fault.

A call may return, or raise one of knflow's errors. It is printed first, so that a crash names it.
"""

import inspect
import logging
import random
import sys
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd

import knflow
from knflow import kenlm

LINES = ["今天天气很好", "我们今天去公园", "the cat sat"] * 5
ODD = [
    *(None, True, False, 0, 1, -1, 2, 50256, -(2**63), 2**64, 10**400),
    *(0.0, 2.0, 0.5, -0.5, 1e300, float("nan"), float("inf"), 2j, Decimal("2.5"), Fraction(4, 2)),
    *(np.int8(3), np.uint64(2), np.float32(0.5), np.float16(2), np.True_, np.str_("今天"), pd.NA),
    *("", " ", "2", "\0", "\n", "\ud800", "\udcff", "</s>", "<s> <s>", "今" * 300, b"", b"\xff"),
    *([], [None], ["今", "天"], ["今天", 5], [["a"]], (2.0,), {"text": ["a"]}, {"a"}, range(3)),
    *(np.array([1, 2]), np.array(["今", "天"]), np.zeros((2, 2)), np.array(2), bytearray(b"a")),
    *(pd.DataFrame({"text": LINES}), pd.Series(LINES), Path("missing"), Path(), object(), len),
]
COSTLY = {"n", "max_tokens", "epochs", "workers", "partitions"}  # A huge one is taken at its word.
OPTIONS = {
    "train": ["unit", "smoothing", "discount", "prune", "min_count", "vocab", "lowercase", "tune"],
    "build": ["order", "unit", "memory", "quantize", "prune_entropy"],
    "read_lines": ["format", "encoding", "text_field", "errors"],
    "select_documents": ["unit", "lowercase"],
}


def calls(chance):
    """Each public function by name, with sound values for the arguments that need one."""
    paths = ["fast.knm", "small.knm", "model.sqlite", "probing.binary", "trie.binary", "mix.json"]
    model, path = knflow.Model(chance.choice(paths)), chance.choice(paths[:-1])
    theirs, state = kenlm.Model(path), kenlm.State()
    kenlm.Model(chance.choice(paths[:-1])).BaseScore(kenlm.State(), "天", state)
    sound = {"model": model, "text": "今天", "token": "天", "pinyin": "jintian", "k": 2}
    sound |= dict.fromkeys(["lines", "documents", "pool"], LINES)
    sound |= {"sentence": "今 天", "word": "天", "state": kenlm.State(), "in_state": state}
    sound |= {"out_state": kenlm.State(), "source": "fast.knm", "path": path}
    sound |= {"hypotheses": [{"id": 1, "text": "今天", "score": 0}], "models": [model]}
    own = {
        "save": {"path": "saved.knm"},
        "convert": {"target": "converted.knm"},
        "select_documents": {"target": LINES},
        "mix": {"weights": [1]},
        "filter_documents": {"threshold": 9},
        "build": {"corpus": "corpus.txt", "local_scheduler": True, "sqlite": False},
    }
    found = [getattr(knflow, name) for name in knflow.__all__]
    found = [f for f in found if inspect.isfunction(f)] + [knflow.Model, knflow.Cache, kenlm.Model]
    for each in (model, theirs):
        methods = inspect.getmembers(each, inspect.ismethod)
        found += [method for name, method in methods if name[0] != "_" or name == "__contains__"]
    for function in found:
        parameters, name = inspect.signature(function).parameters.values(), function.__name__
        named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        given = {p.name: sound.get(p.name) for p in named if p.default is p.empty}
        given |= {"path": path} if name in ("Model", "create_app") else own.get(name, {})
        yield function, given, [p.name for p in named] + OPTIONS.get(name, [])


def prepare():
    model = knflow.train(LINES)
    Path("corpus.txt").write_text("\n".join(LINES), encoding="utf-8")
    for name in ("fast.knm", "model.sqlite", "probing.binary"):
        model.save(name)
    model.save("small.knm", quantize=4)
    model.save("trie.binary", layout="trie")
    knflow.mix(["fast.knm"], weights=[1, 1], cache=[knflow.Cache()]).save("mix.json")


def main(seed, count):
    logging.disable()
    prepare()
    chance, done = random.Random(seed), 0
    while done < count:
        for function, given, names in calls(chance):
            for name in [*names, *["paths"] * (function is knflow.read_lines)]:
                odd = chance.choice(ODD)
                if name in COSTLY and isinstance(odd, int | float) and abs(odd) > 9:
                    continue
                arguments = given | {name: odd}
                first = [arguments.pop("paths", "corpus.txt")] * (function is knflow.read_lines)
                print(shown := f"{function.__qualname__} {name}={odd!a:.60}", flush=True)
                is_kenlms = function.__module__ == "knflow.kenlm"  # Its errors are KenLM's.
                allowed = (TypeError, ValueError) if is_kenlms else ()
                done += 1
                try:
                    result = function(*first, **arguments)
                    list(result) if isinstance(result, Iterator) else None
                except (knflow.KnflowError, *allowed) as error:
                    if "damaged" in str(error):
                        print(f"FAULT {shown}: {error!a:.200}")
                except Exception as error:
                    print(f"FAULT {shown}: {error!a:.200}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

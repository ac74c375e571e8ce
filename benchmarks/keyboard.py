"""A keyboard: the accuracy of pinyin as it is typed, the time of a key, and the keys saved."""

import random
import re
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path

import jieba
import numpy as np
import pypinyin

import knflow
from benchmarks.measuring import COMPILE, arguments, corpus, lines_of, measure, timed, working_in
from knflow.options import TextOptions
from knflow.text.cleaning import rewrite_chunk
from knflow.text.tokenizer import tokenize_and_number
from tasks.settings.paths import SAMPLE

Clause = tuple[str, list[str]]  # Its text, and its syllables.
CANDIDATES = 5


def built(name: str, flags: str) -> knflow.Model:
    measure(f"{COMPILE} {flags} --output-dir {name}")
    return knflow.Model(name)


def clauses(lines: Iterable[str], count: int) -> list[Clause]:
    """Draw clauses of 5 to 20 characters, with the syllables that pypinyin gives them."""
    pieces = (each for line in lines for each in re.split("[，。！？；]", "".join(line.split())))
    found = list(dict.fromkeys(each for each in pieces if re.fullmatch("[一-鿿]{5,20}", each)))
    return [(text, pypinyin.lazy_pinyin(text)) for text in random.Random(0).sample(found, count)]


def dev_set(data: Path) -> list[Clause]:
    """Return the clauses that fitted the decoder's weights. Most are unlike the model's text."""
    return [
        *clauses(lines_of(data / "peoples-daily" / "dev.txt"), 150),
        *clauses(lines_of(SAMPLE), 500),
        *clauses(knflow.read_lines(data / "sogou"), 400),
    ]


def shared_set(data: Path) -> list[Clause]:
    texts, inputs = (lines_of(data / "pinyin" / f"{name}.txt") for name in ("expected", "input"))
    return list(zip(texts, map(str.split, inputs), strict=True))


def essays(data: Path) -> list[Clause]:
    """Return 500 clauses of the corrected essays of SIGHAN 2015."""
    lines = lines_of(data / "spelling" / "sighan2015.tsv")
    return clauses((line.split("\t")[1] for line in lines), 500)


def _half_typed(syllables: list[str], chance: random.Random) -> list[str]:
    return [*syllables[:-1], syllables[-1][: max(len(syllables[-1]) // 2, 1)]]


def _abbreviated(syllables: list[str], chance: random.Random) -> list[str]:
    return [each[0] if chance.random() < 1 / 3 else each for each in syllables]


FORMS: dict[str, Callable[[list[str], random.Random], list[str]]] = {
    "whole": lambda syllables, chance: syllables,
    "half-typed end": _half_typed,
    "a third as initials": _abbreviated,
}


def accuracy(model: knflow.Model, cases: list[Clause], form: str, joint: str = " ") -> str:
    """Describe how many characters and whole clauses the best decoding gets right.

    The syllables are typed in one of the FORMS, with `joint` between them.
    """
    chance, characters, sentences = random.Random(0), 0, 0
    for text, syllables in cases:
        found = knflow.decode_pinyin(model, joint.join(FORMS[form](syllables, chance)))[0].text
        characters += sum(ours == meant for ours, meant in zip(found, text, strict=False))
        sentences += found == text
    total = sum(len(text) for text, _ in cases)
    return f"{characters / total:.1%} of characters, {sentences / len(cases):.1%} of sentences"


def milliseconds(seconds: Sequence[float]) -> str:
    median, high, highest = np.percentile(seconds, [50, 99, 100]) * 1000
    return f"median {median:.2f} ms, 99th percentile {high:.2f} ms, most {highest:.1f} ms"


def key_times(model: knflow.Model, cases: list[Clause]) -> list[float]:
    """Type each clause without spaces, and return the seconds for each letter's candidates."""
    typed = ("".join(syllables) for _, syllables in cases)
    prefixes = [letters[:size] for letters in typed for size in range(1, len(letters) + 1)]
    return [timed(partial(knflow.pinyin_candidates, model, each)) for each in prefixes]


def _keys_for(model: knflow.Model, word: str, syllables: list[str], context: str) -> int:
    """Count letters until the word is shown, a key for each further page, and one to pick it."""
    letters = "".join(syllables)
    for size in range(1, len(letters) + 1):
        k = CANDIDATES if size < len(letters) else 10 * CANDIDATES
        shown = knflow.pinyin_candidates(model, letters[:size], k=k, context=context)
        if (word, "") in shown:
            return size + 1 + shown.index(knflow.Candidate(word, "")) // CANDIDATES
    if len(word) == 1:
        return len(letters) + 10
    return sum(
        _keys_for(model, character, [syllable], context + word[:at])
        for at, (character, syllable) in enumerate(zip(word, syllables, strict=True))
    )


def saved_on_pinyin(model: knflow.Model, cases: list[Clause]) -> float:
    """Return the share of keys that the candidates save a typist who goes word by word.

    Without them, a word costs its letters and one key more.
    """
    used = plain = 0
    for text, syllables in cases:
        for word, start, stop in jieba.tokenize(text) if len(text) == len(syllables) else ():
            used += _keys_for(model, word, syllables[start:stop], text[:start])
            plain += len("".join(syllables[start:stop])) + 1
    return 1 - used / plain


def saved_on_words(model: knflow.Model, lines: list[str]) -> tuple[float, list[float]]:
    """Return the share of keys that word completion saves, and the seconds of each call.

    The typist picks a word as soon as it is shown. That costs one key, and types its space too.
    """
    saved, seconds = 0, []
    for line in lines:
        pattern = r"\w+(?:[-'.]\w+)*" if model.info.text.unit == "prose" else r"\S+"
        for word in re.finditer(pattern, line):
            for end in range(word.start(), word.end()):
                started = time.perf_counter()
                shown = model.complete(line[max(end - 120, 0) : end], CANDIDATES, bos=end <= 120)
                seconds.append(time.perf_counter() - started)
                if word[0] in [each.token for each in shown]:
                    saved += word.end() - end - 1 + line.startswith(" ", word.end())
                    break
    return saved / sum(map(len, lines)), seconds


def pinyin(data: Path) -> None:
    daily = corpus(data, "peoples-daily")
    both, shared = f"{corpus(data, 'news')} {daily}", shared_set(data)
    model = built("characters", f"{both} --order 5")
    print(f"the first call: {timed(partial(knflow.decode_pinyin, model, 'a')):.1f} s")
    for name, cases in (("dev", dev_set(data)), ("shared", shared), ("essays", essays(data))):
        for form in FORMS:
            print(f"{name}, {form}: {accuracy(model, cases, form)}")
        print(f"{name}, {form}, no spaces: {accuracy(model, cases, form, '')}", flush=True)
    print(f"a key: {milliseconds(key_times(model, shared[::2]))}")
    others = {
        "People's Daily alone": built("daily", f"{daily} --order 5"),
        "--unit jieba, order 3": built("jieba", f"{both} --unit jieba"),
        "order 1": built("unigram", f"{both} --order 1"),
    }
    for name, other in others.items():
        print(f"shared, whole, {name}: {accuracy(other, shared, 'whole')}")
    for name, each in (("order 5", model), ("order 1", others["order 1"])):
        print(f"keys saved, {name}: {saved_on_pinyin(each, shared[::2]):.1%}", flush=True)


def english(data: Path) -> None:
    text, lines = corpus(data, "english"), lines_of(data / "english" / "test.txt")[::20]
    chunk = text.read_bytes()[: 8 << 20]
    chunk = chunk[: chunk.rindex(b"\n") + 1]
    for unit in ("word", "prose"):
        options = TextOptions(unit)

        def tokenise(options: TextOptions = options) -> None:
            tokenize_and_number(rewrite_chunk(chunk, options), options)

        seconds = min(timed(tokenise) for _ in range(5))
        print(f"--unit {unit} tokenises {len(chunk) / seconds / 1e6:.0f} MB/s on one core")
        for order in (1, 3):
            model = built(f"{unit}-{order}", f"{text} --unit {unit} --order {order}")
            model.complete("a")
            model.complete("a ")
            share, times = saved_on_words(model, lines)
            print(
                f"  order {order}, {model.info.ngrams[0]:,} words: {share:.1%} of keys saved; "
                f"{milliseconds(times)}",
                flush=True,
            )


def main() -> None:
    given = arguments(__doc__, "pinyin", "english")
    with working_in(given.scratch):
        if "pinyin" in given.only:
            pinyin(given.data)
        if "english" in given.only:
            english(given.data)


if __name__ == "__main__":
    main()

"""Models over a Hugging Face tokenizer's tokens, and distributions over a tokenizer's own ids."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import knflow_command, required, write, write_lines

import knflow
from knflow.options import TextOptions
from knflow.text.cleaning import rewrite_chunk
from knflow.text.subword_splitters import spelled

LINES = [
    "The cat sat on the mat.",
    "The cat  ran to the café, and sat.",
    "A dog\tsat on the  mat\u00a0too.",
    "  今天天气很好 🙂 ␠ today.",
    "The dog ran to the cat.",
] * 3
UNSEEN = ["The zebra sat on the cat.", "A café ran 🙂"]
REAL = ["openai-community/gpt2", "google-bert/bert-base-uncased", "openai/whisper-tiny"]


def own_tokenizer():
    """Its tokens have spaces in them, and it would pad, truncate and add a special token."""
    merges = [["h", "e"], ["t", "he"], ["the", " "], [" ", "the "], [" ", " "], ["a", "t"]]
    tokens = ["<unk>", "<s>", "</s>", *sorted(set("".join(LINES))), "z", *map("".join, merges)]
    start = {"id": "<s>", "ids": [1], "tokens": ["<s>"]}
    sequence = [
        {"SpecialToken": {"id": "<s>", "type_id": 0}},
        {"Sequence": {"id": "A", "type_id": 0}},
    ]
    described = {
        "version": "1.0",
        "truncation": {
            "direction": "Right",
            "max_length": 4,
            "strategy": "LongestFirst",
            "stride": 0,
        },
        "padding": {"strategy": {"Fixed": 64}, "direction": "Right", "pad_to_multiple_of": None}
        | {"pad_id": 0, "pad_type_id": 0, "pad_token": "<unk>"},
        "added_tokens": [],
        "normalizer": None,
        "pre_tokenizer": None,
        "post_processor": {"type": "TemplateProcessing", "single": sequence}
        | {
            "pair": [*sequence, {"Sequence": {"id": "B", "type_id": 1}}],
            "special_tokens": {"<s>": start},
        },
        "decoder": {"type": "Fuse"},
        "model": {"type": "BPE", "unk_token": "<unk>", "merges": merges}
        | {"vocab": {token: at for at, token in enumerate(tokens)}},
    }
    return write("own/tokenizer.json", json.dumps(described))


class Library:
    """The tokenizer as its own library gives it, in either release."""

    def __init__(self, file):
        plain = json.loads(Path(file).read_bytes()) | {"padding": None, "truncation": None}
        loaded = required("tokenizers").Tokenizer.from_str(json.dumps(plain))
        self.file, self.own = file, loaded.compile() if hasattr(loaded, "compile") else loaded
        self.size = self.own.get_vocab_size()

    def ids(self, text):
        return self.own.encode(text, add_special_tokens=False).ids

    def numbers(self, text):
        """The text as words that no format can get wrong. knflow takes <unk> as its own."""
        tokens = ((each, self.own.id_to_token(each)) for each in self.ids(text))
        return " ".join(token if token == "<unk>" else str(each) for each, token in tokens)


@pytest.fixture(params=["own", *(pytest.param(name, marks=pytest.mark.slow) for name in REAL)])
def library(request):
    if request.param == "own":
        return Library(own_tokenizer())
    return Library(required("huggingface_hub").hf_hub_download(request.param, "tokenizer.json"))


@pytest.mark.cross_section
def test_tokens_survive_every_format(library):
    write("folder/tokenizer.json", Path(library.file).read_bytes())
    flags = ["--unit", "tokenizer", "--tokenizer", "folder"]
    knflow_command("build", write_lines("train.txt", LINES), *flags)
    write("folder/model.safetensors", "It is no part of the tokenizer.")
    assert "Nothing to do" in knflow_command("rerun").stderr
    twin = knflow.train(map(library.numbers, LINES), unit="word")
    texts = LINES + UNSEEN
    expected = twin.score_many(map(library.numbers, texts))
    for name in ("model.arpa", "model.bin", "model.counts"):
        knflow.convert("output", name)
    knflow.convert("model.arpa", "small.knm", layout="small")
    knflow_command("build", "model.counts", *flags, "--output-dir", "counted")
    models = [knflow.Model("model.bin", tokenizer="folder")]
    Path("folder/tokenizer.json").unlink()
    names = ["output/model.knm", "output/model.sqlite", "model.arpa", "small.knm", "counted"]
    rows = [library.ids(text)[:4] for text in texts]
    for model in [*models, *map(knflow.Model, names)]:
        model = pickle.loads(pickle.dumps(model))
        assert model.score_many(texts) == approx(expected, abs=1e-3)
        assert list(map(model.score, texts)) == approx(expected, abs=1e-3)
        assert len(model.vocabulary) == len(twin.vocabulary)
        np.testing.assert_allclose(
            model.distribution_over_ids(rows), models[0].distribution_over_ids(rows), rtol=1e-4
        )


@pytest.mark.slow
def test_a_binary_without_its_tokenizer_warns_and_a_mixture_is_brief():
    file = required("huggingface_hub").hf_hub_download(REAL[0], "tokenizer.json")
    (model := knflow.train(LINES, unit="tokenizer", tokenizer=file)).save("model.bin")
    assert "--tokenizer" in knflow_command("score", "-m", "model.bin", input="a").stderr
    with pytest.raises(knflow.ModelError, match="another tokenizer") as error:
        knflow.mix([model, knflow.train(LINES)], weights=[1, 1])
    assert len(str(error.value)) < 300


def test_generate_gives_plain_text(library):
    line = "the cat  sat on a mat at the café, today."
    model = knflow.train([line], 8, unit="tokenizer", tokenizer=library.file)
    whole = library.own.decode(library.ids(line))
    for prompt in ("", "the cat", "the cat "):
        assert knflow.generate(model, prompt, top_k=1) == [whole]
    model = knflow.train(LINES, 2, unit="tokenizer", tokenizer=library.file)
    sampled = "".join(knflow.generate(model, n=30, seed=0, temperature=3))
    assert not any(sign in sampled for sign in ("Ġ", "\ufffd", "<unk>", "␉"))


def slow_distribution(model, tokens, row, eos_id, unknown_id=None):
    """The rule of `distribution_over_ids`, a token at a time."""
    ours = dict(zip(model.vocabulary, model.distribution([tokens[k] for k in row]), strict=True))
    unknown, end = ours.pop("<unk>"), ours.pop("</s>", 0)
    unseen = [k for k, token in enumerate(tokens) if token not in ours and k != eos_id]
    found = np.array([ours.pop(token, 0) for token in tokens], float)
    found[unseen] = unknown / len(unseen)
    if eos_id is not None:
        found[eos_id] += end
    if unknown_id is not None:
        found[unknown_id] += sum(ours.values())
    return found / found.sum()


@pytest.mark.parametrize(
    "options", [{}, {"smoothing": "add-k"}, {"boundaries": "none", "min_count": 4, "order": 4}]
)
def test_a_distribution_over_ids_follows_its_rule(library, options):
    model = knflow.train(LINES, unit="tokenizer", tokenizer=library.file, **options)
    tokens = [spelled(library.own.id_to_token(k)) for k in range(library.size)]
    rows = [library.ids(text)[:k] for text in (LINES[1], UNSEEN[0]) for k in (0, 1, 3, 6)]
    for eos_id in (None, 2, library.ids("The")[-1]):
        plain = [row for row in rows if eos_id not in row]
        found = model.distribution_over_ids(plain, eos_id=eos_id)
        assert found.shape == (len(plain), library.size)
        assert found.sum(axis=1) == approx(1, abs=1e-12)
        expected = [slow_distribution(model, tokens, row, eos_id) for row in plain]
        np.testing.assert_allclose(found, expected, rtol=1e-5)
    if not options:  # In a row, it starts a new sentence.
        first, second = model.distribution_over_ids([rows[1], [*rows[3], 2, *rows[1]]], eos_id=2)
        assert (first == second).all()


def test_a_distribution_over_sentencepieces_ids():
    library = required("sentencepiece")
    library.SentencePieceTrainer.train(
        sentence_iterator=iter(LINES[:3]), model_prefix="sp", vocab_size=27, minloglevel=2
    )
    processor = library.SentencePieceProcessor(model_file="sp.model")
    model = knflow.train(LINES, unit="sentencepiece", tokenizer="sp.model")
    tokens, rows = processor.id_to_piece(list(range(27))), [[], processor.encode("The cat")]
    found = model.distribution_over_ids(rows, eos_id=2)
    np.testing.assert_allclose(
        found, [slow_distribution(model, tokens, r, 2, 0) for r in rows], 1e-5
    )
    assert (model.distribution_over_ids([[1, *rows[1]]], eos_id=2) == found[1]).all()


def test_rows_may_be_arrays_and_bad_ones_are_refused():
    model = knflow.train(LINES, unit="tokenizer", tokenizer=own_tokenizer())
    mixture = knflow.mix([model, model], weights=[1, 1])
    assert mixture.distribution_over_ids(np.array([[5, 6]])) == approx(
        model.distribution_over_ids([(5, 6)])
    )
    assert len(model.distribution_over_ids([])) == 0
    for rows in ([5, 6], [[-1]], [[10**6]], [[1.5]], ["text"], [[[1]]], [[1, [2]]], "text", None):
        with pytest.raises(knflow.OptionError):
            model.distribution_over_ids(rows)
    with pytest.raises(knflow.OptionError, match="no id -100"):
        model.distribution_over_ids([[]], eos_id=-100)
    with pytest.raises(knflow.ModelError, match="--unit tokenizer"):
        knflow.train(LINES).distribution_over_ids([[1]])


@given(st.lists(st.text("the a\t\r\0␠🙂", max_size=30), max_size=12))
def test_each_line_is_split_by_itself(lines):
    library = Library(own_tokenizer())
    options = TextOptions("tokenizer", tokenizer=str(library.file))
    found = rewrite_chunk("".join(f"{line}\n" for line in lines).encode(), options).decode()
    assert [[part.split() for part in line.split("\r")] for line in found.split("\n")[:-1]] == [
        [
            [spelled(library.own.id_to_token(k)) for k in library.ids(part)]
            for part in line.split("\r")
        ]
        for line in lines
    ]


def test_a_tokenizers_own_vocabulary_can_be_listed():
    file = own_tokenizer()
    model = knflow.train(LINES[:1], unit="tokenizer", tokenizer=file, vocab=file)
    assert len(model.vocabulary) == Library(file).size - 1  # All but <s>.


@pytest.mark.parametrize(
    "content", [None, '{"model": 1}', '{"vocab": ', '{"model": {"type": "X"}}']
)
def test_a_wrong_tokenizer_is_named(content):
    write("folder/" + ("tokenizer.json" if content else "vocab.txt"), content or "a")
    flags = ["--unit", "tokenizer", "--tokenizer", "folder"]
    said = knflow_command("build", write_lines("train.txt", LINES), *flags, status=1).stderr
    assert str(Path("folder", "tokenizer.json")) in said and "Traceback" not in said

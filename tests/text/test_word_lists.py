"""Lists of tokens, as --vocab and --prune-vocab take them."""

import gzip
import json

import pandas as pd
import pytest
from support import knflow_command, write, write_lines

import knflow

LINES = ["the cat sat", "the dog sat", "a cat ran"]
WORDS = ["the", "cat", "sat"]
FRAME = pd.DataFrame({"word": WORDS, "count": [2, 2, 2]})
FORMS = {
    "a.csv": FRAME.to_csv(),
    "b.csv": FRAME.to_csv(index=False, header=False),
    "c.csv": FRAME["word"].to_csv(index=False),
    "excel.csv": "\ufeff" + FRAME.to_csv(index=False, sep=";", lineterminator="\r\n"),
    "quoted.csv": FRAME[["count", "word"]].to_csv(index=False, quoting=1),
    "quoted-column.csv": FRAME["word"].to_csv(index=False, quoting=1),
    "quoted.txt": FRAME.to_csv(index=False, quoting=1),
    "titled.csv": "sep=;\nMy words\n \n" + FRAME[["count", "word"]].to_csv(index=False, sep=";"),
    "series.csv": pd.Series(WORDS).to_csv(index=False),
    "uniq.txt": "".join(f"     12 {word}\n" for word in WORDS),
    "jieba.txt": "".join(f"{word} 12 n\n" for word in WORDS),
    **{f"{each}.json": FRAME.to_json(orient=each) for each in ("split", "index", "table")},
    "a.tsv": FRAME.to_csv(sep="\t").encode("utf-16"),
    "a.csv.gz": gzip.compress(FRAME.to_csv().encode(), mtime=0),
    "unnamed": FRAME.to_csv(index=False),
    "row.csv": ",".join(WORDS),
    "list.json": json.dumps(WORDS, indent=1),
    "ids.json": json.dumps({word: k for k, word in enumerate(WORDS)}),
    "by-id.json": json.dumps(dict(enumerate(WORDS))),
    "pairs.json": json.dumps([[word, 2] for word in WORDS]),
    "tokenizer.json": json.dumps({"version": "1", "model": {"vocab": dict.fromkeys(WORDS, 1)}}),
    "columns.json": FRAME.to_json(),
    "records.json": FRAME.to_json(orient="records"),
    "a.jsonl": FRAME.to_json(orient="records", lines=True),
}


def listed(name, content, **options):
    return set(knflow.train(LINES, unit="word", vocab=write(name, content), **options).vocabulary)


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_same_vocabulary(name):
    assert listed(name, FORMS[name]) == {*WORDS, "<unk>", "</s>"}


@pytest.mark.parametrize("first", ["[UNK]", '"', "{", ",", "1,000", "word", "[]", "a;b"])
def test_a_plain_list_may_start_like_another_form(first):
    assert listed("a.txt", "\n".join([first, *WORDS])) == {first, *WORDS, "<unk>", "</s>"}


@pytest.mark.parametrize("flag", ["--vocab", "--prune-vocab"])
def test_a_list_that_matches_almost_nothing_is_refused_by_name(flag):
    corpus, other = write_lines("corpus.txt", LINES), write_lines("other.txt", ["chat", "chien"])
    done = knflow_command("build", corpus, "--unit", "word", flag, other, status=1)
    assert "other.txt covers only 0.0%" in done.stderr


def test_broken_json_is_not_taken_for_plain_text():
    with pytest.raises(knflow.InputError, match="not valid JSON"):
        listed("a.json", '["the", "cat",]')


def test_the_report_gives_the_share_of_unk():
    corpus, words = write_lines("corpus.txt", LINES), write_lines("words.txt", WORDS)
    done = knflow_command("build", corpus, "--unit", "word", "--vocab", words)
    assert "33.33% of the tokens are <unk>" in " ".join(
        done.output.split()
    )  # dog, a and ran, of 9.

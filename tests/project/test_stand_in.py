"""The distribution knflow-kenlm, installed where there is no KenLM, and where there is one."""

import json
import os
import random
import shutil
import sys
from pathlib import Path

import pytest
from pytest import approx
from stand_in import on_path, with_stand_in
from support import process, required, write, write_lines, zipped

import knflow

pytestmark = pytest.mark.slow

# The calls of DeepSpeech's generate_lm.py, and then those of NeMo's train_kenlm.py.
RECIPE = """
set -eo pipefail
gzip < text.txt > lower.txt.gz
lmplz --order 3 --temp_prefix . --memory 85% --text lower.txt.gz --arpa lm.arpa --prune 0 0 1 \\
    --discount_fallback
printf 'a\\ncab\\nbad\\ndab' | filter single model:lm.arpa lm_filtered.arpa
build_binary -a 255 -q 8 -v trie lm_filtered.arpa lm.binary
cat text.txt | lmplz -o 3 --arpa nemo.tmp.arpa --discount_fallback --prune 0
build_binary trie nemo.tmp.arpa nemo.kenlm
query -v summary nemo.kenlm < text.txt
"""
DECODER = """
import json, kenlm, numpy, pyctcdecode
logits = numpy.log(numpy.random.default_rng(0).dirichlet([0.3] * 7, 40) + 1e-9)
found = {"module": kenlm.Model.__module__}
for name in ("lm.arpa", "lm.binary", "nemo.kenlm"):
    decoder = pyctcdecode.build_ctcdecoder([*"abcde ", ""], name, ["a", "cab", "bad"], alpha=1.5)
    found[name] = {b[0]: float(b[-1]) for b in decoder.decode_beams(logits, beam_prune_logp=-30)}
print(json.dumps(found))
"""
DATATROVE = """
import json, sys, kenlm
from datatrove.data import Document
from datatrove.pipeline.stats import CCNetPerplexityStats
assert kenlm.Model.__module__ == "knflow.kenlm"
step = CCNetPerplexityStats("stats", "own", "en", groups_to_compute=["summary"])
done = step.run(Document(text, text) for text in sys.argv[1:])
print(json.dumps([each.metadata["ccnet_perplexity_own_en"] for each in done]))
"""


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    for module in ("pyctcdecode", "kenlm"):
        required(module)
    return with_stand_in(tmp_path_factory.mktemp("stand-in"))


def test_speech_recipes_and_pyctcdecode_run_unchanged(programs):
    chance, words = random.Random(0), ["a", "cab", "bad", "dab", "add", "bead", "ace"]
    lines = [" ".join(chance.choices(words, range(7, 0, -1), k=6)) for _ in range(200)]
    write_lines("text.txt", lines)
    printed = process("bash", "-c", RECIPE, env=on_path(programs)).stdout
    real = required("kenlm").Model("nemo.kenlm")
    assert float(printed.split()[3]) == approx(10 ** (-sum(map(real.score, lines)) / 1400), 1e-5)
    assert "ace" not in Path("lm_filtered.arpa").read_text()
    ours, theirs = (
        json.loads(process(python, "-c", DECODER).stdout)
        for python in (programs / "python", sys.executable)
    )
    assert (ours.pop("module"), theirs.pop("module")) == ("knflow.kenlm", "kenlm")
    assert min(map(len, theirs.values())) > 5
    assert ours == {name: approx(beams, abs=1e-3) for name, beams in theirs.items()}


def test_a_program_that_requires_kenlm_installs_and_datatrove_runs(web):
    for module in ("datatrove", "tldextract"):
        required(module)
    python = with_stand_in(Path("environment").resolve(), "stand-in/as-kenlm") / "python"
    about = "Metadata-Version: 2.1\nName: needy\nVersion: 1\nRequires-Dist: kenlm>=0.2\n"
    files = {
        "METADATA": about,
        "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n",
        "RECORD": "",
    }
    wheel = zipped({f"needy-1.dist-info/{name}": text for name, text in files.items()})
    process(python, "-m", "pip", "install", "--no-index", write("needy-1-py3-none-any.whl", wheel))

    lines = ["the cat sat on the mat", "the dog ran to the cat", "a cat ran"] * 20
    required("sentencepiece").SentencePieceTrainer.train(
        sentence_iterator=iter(lines), model_prefix="own", vocab_size=20, minloglevel=2
    )
    model = knflow.train(lines, 5, unit="sentencepiece", tokenizer="own.model", normalize="ccnet")
    model.save("own.bin")
    for name, file in (("en.arpa.bin", "own.bin"), ("en.sp.model", "own.model")):
        web.files[f"edugp/kenlm/resolve/main/own/{name}"] = Path(file).read_bytes()
    hub = os.environ | {"HF_ENDPOINT": web.url, "HF_HOME": str(Path("hub").resolve())}
    texts = ["The cat ran to the mat", "tam eht no tac"]
    found = json.loads(process(python, "-c", DATATROVE, *texts, env=hub).stdout)
    assert found == [approx(model.perplexity([text]), abs=0.051) for text in texts]


def test_a_real_module_is_not_shadowed(programs):
    real = Path(required("kenlm").__file__)
    script = "import sys; sys.path += sys.argv[1:]; import kenlm; print(kenlm.Model.__module__)"

    def answering(*folders, **more):
        return process(programs / "python", "-c", script, *folders, env=on_path(**more)).stdout

    assert answering(real.parent) == "kenlm\n"
    assert answering(real.parent, KNFLOW_STAND_IN="always") == "knflow.kenlm\n"
    [packages] = programs.parent.glob("lib/*/site-packages")
    (packages / real.name).symlink_to(real)
    try:
        assert answering() == "kenlm\n"
    finally:
        (packages / real.name).unlink()


def test_a_real_program_is_not_shadowed(programs):
    (compiled := Path("kenlm").resolve()).mkdir()
    shutil.copy(shutil.which("echo"), compiled / "lmplz")  # Any compiled program of that name.
    assert process("lmplz", "-h", env=on_path(programs, compiled)).stdout == "-h\n"
    forced = on_path(programs, compiled, KNFLOW_STAND_IN="always")
    assert "knflow lmplz" in process("lmplz", "-h", env=forced).stdout

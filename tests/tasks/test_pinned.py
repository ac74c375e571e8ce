"""What dashboards, scripts and output folders know a stage by. A release must not change it.

pinned.json holds what knflow 1.1.0 gives for each request below.
"""

import json
import shutil
from pathlib import Path

import luigi
import pytest
from support import SAMPLE_LINES, knflow_command, posix_only, runs, write

from workflows import STAGES

PINNED = json.loads(Path(__file__).with_name("pinned.json").read_text(encoding="utf-8"))


class Nightly(luigi.Task):
    day = luigi.IntParameter()

    def output(self):
        return luigi.LocalTarget(f"/data/day {self.day}.txt")


REQUESTS = {
    "plain": ("BuildIndex", {"corpus": "/data/news.txt"}, {}),
    "bare": ("BuildIndex", {}, {}),
    "bare, with an option": ("EndCounts", {"order": 4}, {}),
    "a preset": ("CompileModel", {"corpus": "/data/a", "config": "sogou-trigram"}, {}),
    "no settings": ("BuildIndex", {"config": "none"}, {"knflow": {"order": "5"}}),
    "odd names": ("PrepareCorpus", {"corpus": ["/data/我 的.txt", '/data/"$HOME" `id`']}, {}),
    "a task": ("TrigramPKN", {"corpus": [Nightly(7), "/data/more.txt"], "smoothing": "kn"}, {}),
    "a pipe": ("UnigramCounts", {"corpus": "-", "vocab": "/data/words"}, {}),
    "a cluster": (
        "ExportARPA",
        {"corpus": "hdfs:///news/*", "runner": "hadoop", "task_memory": "3G", "queue": "night"},
        {},
    ),
    "many options": (
        "FivegramPKN",
        {"corpus": "/a", "order": 5, "prune": [0, 1, 1], "lowercase": True, "threads": 2},
        {},
    ),
    "luigi.cfg": ("BuildIndex", {"order": 2}, {"knflow": {"corpus": "/a", "min-count": "2"}}),
    "luigi.cfg, with no corpus": ("BuildIndex", {}, {"knflow": {"order": "4"}}),
    "luigi.cfg, with a file": ("BuildIndex", {"corpus": "/a"}, {"knflow": {"config": "my.toml"}}),
    "a stage's section": ("BigramPKN", {"corpus": "/a", "order": 3}, {"BigramPKN": {"order": "2"}}),
}
BUILDS = [
    "",
    "--order 1 --smoothing laplace",
    "--order 5 --prune 0 0 1 --quantize 8",
    "--order 9 --unit word --lowercase --errors skip",
    "--smoothing kn --discount 0.5 --boundaries none --min-count 2 --prune-entropy 1e-5",
]
TEXT = "".join(f"{line}\n" for line in SAMPLE_LINES[:40])


def as_the_dashboard_shows(name, luigi_settings):
    """The task's id, and the "Command to re-run" that Luigi's page makes of its parameters."""
    family, options, sections = REQUESTS[name]
    luigi_settings(sections)
    task = STAGES[family](output_dir="/models/news", **options)
    texts = task.to_str_params().items()
    flags = [f"--{k.replace('_', '-')} {json.dumps(v, ensure_ascii=False)}" for k, v in texts]
    return [task.task_id, " ".join(["luigi --module", task.task_module, family, *flags])]


def folders_of(flags):
    """Piped text is known by its content, so these names are the same on every machine."""
    shutil.rmtree("output", ignore_errors=True)
    knflow_command("build", "-", *flags.split(), input=TEXT)
    return sorted(runs())


@posix_only  # The ids hold paths.
@pytest.mark.cross_section
@pytest.mark.parametrize("name", REQUESTS)
def test_task_ids_and_rerun_commands(name, luigi_settings):
    assert as_the_dashboard_shows(name, luigi_settings) == PINNED["tasks"][name]


@pytest.mark.parametrize("flags", BUILDS)
def test_folder_names(flags):
    assert folders_of(flags) == PINNED["folders"][flags]


def identities_of_other_stages():
    text = str(write(f"stages/input/stdin-{'0' * 16}", TEXT))
    names = ["TuneSmoother", "ExportARPA", "InduceClasses", "ClassModel", "RecurrentModel"]
    files = dict.fromkeys(["corpus", "tune", "vocab", "prune_vocab"], text)
    return {name: STAGES[name](**files).identity for name in names}


def test_the_hashes_of_the_other_stages():
    assert identities_of_other_stages() == PINNED["identities"]

"""A stage is its parameters."""

import pickle
import sys
from dataclasses import fields
from pathlib import Path

import luigi
import pytest
from hypothesis import given
from hypothesis import strategies as st
from luigi.task_register import Register
from support import process

from knflow.options import Options
from tasks.parameters import as_parameters
from tasks.stage import Stage
from workflows import STAGES, BuildIndex, CompileModel


class Download(luigi.Task):
    year = luigi.IntParameter(default=2024)

    def output(self):
        return luigi.LocalTarget(f"news {self.year}.txt")


def travelled(task):
    """The task as another worker rebuilds it: from text, and from a pickle."""
    texts, pickled = task.to_str_params(), pickle.dumps(task)
    Register.clear_instance_cache()
    return [type(task).from_str_params(texts), pickle.loads(pickled)]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"order": 4},
        {"corpus": "my text.txt"},
        {"corpus": ["a b.txt", "c,d.txt", '["e"]', "$HOME", "-x"], "output_dir": "my models"},
        {"corpus": [Download(2023), "more.txt"], "smoothing": "kn", "discount": 0.5},
        {"corpus": "a", "prune": [0, 1, 1], "memory": "500M", "threads": 1, "lowercase": True},
        {"corpus": "hdfs:///news/*", "runner": "hadoop", "text_field": "the body"},
        {"config": "sogou-trigram"},
    ],
    ids=str,
)
@pytest.mark.cross_section
def test_parameters_survive_text_and_pickle(options):
    task = BuildIndex(**options)
    for copy in travelled(task):
        assert (copy.task_id, copy.param_kwargs) == (task.task_id, task.param_kwargs)


@given(st.lists(st.text(min_size=1).filter(lambda s: s.strip() and "\0" not in s), min_size=1))
def test_any_file_names_survive(names):
    task = CompileModel(corpus=[f"/{name}" for name in names])
    assert [copy.corpus for copy in travelled(task)] == [task.corpus] * 2


def test_every_option_is_a_parameter_of_every_stage():
    names = set(as_parameters(dict.fromkeys(each.name for each in fields(Options))))
    assert all(names <= set(dict(stage.get_params())) for stage in STAGES.values())


def test_only_what_differs_from_the_default_is_shown():
    task = BuildIndex(corpus="a.txt", order=3, smoothing="katz")
    assert task.to_str_params() == {
        "corpus": str(Path("a.txt").absolute()),
        "output_dir": str(Path("output").absolute()),
        "smoothing": "katz",
    }


def test_tuning_knobs_are_no_part_of_a_tasks_id():
    plain = BuildIndex(corpus="a.txt")
    assert BuildIndex(corpus="a.txt", memory="1G", partitions=7).task_id == plain.task_id
    assert BuildIndex(corpus="b.txt").task_id != plain.task_id


def test_making_a_task_touches_no_file():
    script = """if True:
        import os, sys
        from workflows import STAGES
        touched, stat = [], os.stat
        os.stat = lambda path, **more: touched.append(path) or stat(path, **more)
        watched = ("open", "os.listdir", "os.scandir", "os.mkdir")
        sys.addaudithook(lambda event, more: event in watched and touched.append(more[0]))
        for kind in STAGES.values():
            for given in ({}, {"corpus": "absent.txt", "vocab": "absent"}, {"config": "a.toml"}):
                kind.from_str_params(kind(**given).to_str_params())
        print([path for path in touched if not str(path).endswith((".py", ".pyc", "smoothers"))])
    """
    assert process(sys.executable, "-c", script).stdout == "[]\n"


def test_a_parameter_cannot_hide_a_method():
    with pytest.raises(TypeError, match=r"would hide Stage\.options"):
        type("Hiding", (Stage,), {"options": luigi.Parameter()})

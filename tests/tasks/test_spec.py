"""From flags, files and the last build to the one value that describes a build."""

import dataclasses
import json
import os
import pickle
import shutil
from pathlib import Path

import pytest
from support import KNFLOW, LUIGI, SAMPLE, knflow_command, knflow_json, process, write

from knflow import KnflowError, OptionError
from tasks.settings.last_build import LastBuild, scheduler_flags
from tasks.spec import BuildSpec, output_folder, resolve


def here(name):
    return str(Path(name).absolute())


@pytest.fixture
def built():
    flags = ["--order", 4, "--smoothing", "kn", "--discount", 0.5, "--prune", 0, 0, 1, 1]
    knflow_command("build", write("a.txt", "abc\nabd\n"), *flags, "--no-sqlite")


def test_a_spec_is_frozen_and_the_same_after_a_pickle_in_another_folder(monkeypatch):
    spec = resolve({"corpus": ["a.txt", "/b.txt"], "vocab": "words", "prune": [0, 1]})
    assert spec.corpus == (here("a.txt"), os.path.abspath("/b.txt"))
    assert (spec.options.vocab, spec.options.output_dir) == (here("words"), here("output"))
    assert spec.relative == {here("a.txt"), here("words")}
    with pytest.raises(dataclasses.FrozenInstanceError):
        spec.corpus = ()
    assert not os.listdir()
    monkeypatch.chdir("..")
    for copy in (pickle.loads(pickle.dumps(spec)), BuildSpec.of(spec.values())):
        assert (copy, hash(copy), copy.relative) == (spec, hash(spec), spec.relative)


def test_flags_beat_a_toml_file_which_beats_luigis_settings(luigi_settings):
    luigi_settings({"knflow": {"corpus": "a", "order": 5, "min-count": 5, "smoothing": "katz"}})
    write("my.toml", "order = 4\nmin_count = 4\n")
    options = resolve({"order": 2}, "my.toml").options
    assert (options.order, options.min_count, options.smoothing) == (2, 4, "katz")
    assert resolve({"corpus": "b"}, "none").options.order == 3


def test_the_toml_file_that_luigis_settings_name_gives_way_to_another(luigi_settings):
    write("usual.toml", 'order = 4\noutput_dir = "usual"\n')
    write("other.toml", "lowercase = true\n")
    luigi_settings({"knflow": {"corpus": "a", "config": "usual.toml"}})
    assert (resolve({}).options.order, output_folder(None)) == (4, here("usual"))
    assert (resolve({}, "other.toml").options.order, output_folder("b")) == (3, here("b"))


def test_a_new_folder_gets_the_sample_but_has_nothing_to_rerun():
    spec = resolve({})
    assert (spec.corpus, spec.is_by_default, spec.last_build) == ((str(SAMPLE),), True, None)
    with pytest.raises(KnflowError, match="nothing has been built in output"):
        resolve({}, rerun=True)


def test_the_last_build_gives_the_options_that_a_change_does_not_rule_out(built):
    spec = resolve({"order": 2, "smoothing": "katz"})
    assert (spec.corpus, spec.last_build.sqlite) == ((here("a.txt"),), False)
    assert (spec.options.prune, spec.options.discount) == ((0, 0), None)
    assert resolve({}).options.discount == 0.5


def test_a_new_corpus_starts_afresh_except_in_a_rerun(built):
    assert resolve({"corpus": "b.txt"}).options.order == 3
    spec = resolve({"corpus": "b.txt"}, rerun=True)
    assert (spec.corpus, spec.options.order) == ((here("b.txt"),), 4)


def test_only_an_edit_of_luigis_settings_changes_the_last_build(luigi_settings):
    luigi_settings({"knflow": {"order": 5, "min_count": 1}})
    knflow_command("build", write("a.txt", "abc"), "--order", 2, "--no-sqlite")
    luigi_settings({"knflow": {"min_count": 2}})
    assert (resolve({}).options.order, resolve({}).options.min_count) == (2, 2)
    assert resolve({}, rerun=True).options.min_count == 1


def test_a_corpus_that_was_named_relatively_moves_with_its_folder(built):
    Path("moved").mkdir()
    for name in ("a.txt", "output"):
        shutil.move(name, "moved")
    assert resolve({"output_dir": "moved/output"}).corpus == (here("moved/a.txt"),)


@pytest.mark.parametrize(
    "text", ["", "[]", '{"options": {}}', '{"options": 1, "roots": 2}', "\xff"]
)
def test_a_damaged_record_is_no_last_build(text):
    write("output/stages/last-build.json", text.encode("latin-1"))
    assert LastBuild.read("output") is None


@pytest.mark.parametrize(
    ("url", "flags"),
    [
        ("http://localhost:9000/", "--scheduler-host localhost --scheduler-port 9000"),
        ("http://[::1]:9000", "--scheduler-host ::1 --scheduler-port 9000"),
        ("https://me:secret@example.org/luigi", "--scheduler-host https://example.org/luigi"),
    ],
)
def test_the_flags_that_name_a_scheduler(url, flags):
    assert scheduler_flags(url) == flags.split()


def test_a_bad_option_is_refused():
    with pytest.raises(OptionError, match="4 thresholds"):
        resolve({"corpus": "a", "prune": [0, 0, 0, 0]})


COMMANDS = {
    "knflow": [KNFLOW, "build", "--no-sqlite"],
    "luigi": [LUIGI, "--module", "workflows", "CompileModel"],
}


@pytest.mark.cross_section
@pytest.mark.parametrize("command", COMMANDS)
def test_the_section_in_luigis_toml(command, port):
    write("100% mine.txt", "abcd\nabce\n")
    settings = f"""[core]\nscheduler_host = "127.0.0.1"\nscheduler_port = {port}
        [knflow]\ncorpus = ["100% mine.txt"]\norder = 2\nprune = [0, 1]\nlowercase = true"""
    environment = os.environ | {"LUIGI_CONFIG_PARSER": "toml", "LUIGI_CONFIG_PATH": "luigi.toml"}
    write("luigi.toml", settings)
    assert f":{port}/" in process(*COMMANDS[command], env=environment).stderr
    info = knflow_json("info")
    assert (info["order"], info["text"]["lowercase"], info["options"]["prune"]) == (2, True, [0, 1])
    assert json.loads(Path("output/stages/last-build.json").read_text())["options"]["corpus"] == [
        here("100% mine.txt")
    ]
    write("luigi.toml", f"{settings}\nordr = 2")
    failed = process(*COMMANDS[command], env=environment, status=1 + (command == "knflow"))
    assert "luigi.toml, [knflow]: there is no option 'ordr'" in failed.stderr


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    ("section", "setting", "advice"),
    [
        ("knflow", "corpus = 100%.txt", "corpus has a %. Write %%"),
        ("knflow", "corpus = ${NOT_SET_ANYWHERE}/a", "corpus names an environment variable"),
        ("core", "scheduler_url = http://a/b%20c", "scheduler_url has a %. Write %%"),
        ("CompileModel", "vocab = %(words)s", "vocab has a %. Write %%"),
    ],
)
def test_a_percent_sign_in_luigi_cfg_gets_one_line(command, section, setting, advice):
    write("luigi.cfg", f"[{section}]\n{setting}\n")
    [line] = process(*COMMANDS[command], status=1 + (command == "knflow")).stderr.splitlines()
    assert line.startswith(f"knflow: luigi.cfg, [{section}]: {advice}")


def test_a_doubled_percent_sign_is_one(luigi_settings):
    luigi_settings({"knflow": {"corpus": "100%%.txt"}})
    assert resolve({}).corpus == (here("100%.txt"),)

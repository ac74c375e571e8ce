"""What the command says to someone who does not know it yet."""

import re
import shlex

import pytest
from support import SAMPLE_LINES, knflow_command, knflow_json, write, write_lines


def sections(*command):
    text = knflow_command(*command, "--help").stdout
    found = re.findall(r"(?m)^(\S.*):\n((?:  .*\n)+)", text)
    return {title: re.findall(r"(?m)^  (\S+?),? ", body) for title, body in found}


def test_commands_and_options_are_listed_in_groups():
    commands = sections()
    assert list(commands) == ["Options", "Build", "Query", "Convert", "Apply"]
    assert "predict" in commands["Query"]
    options = sections("build")
    assert "--unit" in options["From text to tokens"]
    assert "--smoothing" in options["Estimating the model"]
    assert max(map(len, options.values())) < 15
    assert "--unit" in sections("score")["A model from another toolkit"]
    assert "--encoding" in sections("score")["Reading files"]


@pytest.mark.parametrize(
    ("arguments", "close", "far"),
    [
        (["{}"], ("predcit", "predict"), "frobnicate"),
        (["build", "--smoothing", "{}"], ("kats", "katz"), "banana"),
        (["rerun", "{}"], ("EndCount", "EndCounts"), "Breakfast"),
        (["build", "--config", "{}.toml"], ("ordr", "order"), "colour"),
    ],
)
def test_only_a_close_name_is_proposed(arguments, close, far, sample_folder):
    def refusal(name):
        write(f"{name}.toml", f"{name} = 3")
        folder = ["--output-dir", sample_folder] if "rerun" in arguments else []
        return knflow_command(*(a.format(name) for a in arguments), *folder, status=2).stderr

    assert f"id you mean {close[1]}?" in refusal(close[0])
    assert "you mean" not in refusal(far)


def test_compare_ends_with_a_command_that_builds_the_best_model():
    corpus = write_lines("my text.txt", SAMPLE_LINES)
    flags = ["--orders", 1, 2, "--smoothers", "mle,katz,modified-kn", "--min-count", 2]
    flags += ["--lowercase"]
    *_, reason, command = knflow_command("compare", corpus, *flags).stdout.splitlines()
    best = knflow_json("compare", corpus, *flags)[0]
    assert reason.startswith(f"Recommended: {best['model']} at order {best['order']}.")
    assert "is the lowest. A higher order may be better still." in reason
    assert "--lowercase" in shlex.split(command)
    knflow_command(*shlex.split(command)[1:])
    info = knflow_json("info")
    assert (info["smoothing"], len(info["ngrams"])) == (best["model"], best["order"])
    assert (info["input"]["lines"], info["options"]["min_count"]) == (len(SAMPLE_LINES), 2)


@pytest.mark.parametrize(
    ("command", "flag", "offered"),
    [("build", "--ordr", "--order"), ("build", "--colour", None), ("pinyin", "--zzz", None)],
)
def test_only_a_close_option_is_offered(command, flag, offered):
    said = knflow_command(command, flag, status=2).stderr.partition("Did you mean")[2]
    assert offered in said if offered else not said

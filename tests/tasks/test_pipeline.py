import json
import os
from pathlib import Path

import luigi
import pytest
from pytest import approx
from support import (
    KNFLOW,
    NINE_JOBS,
    ROOT,
    SAMPLE,
    SAMPLE_LINES,
    contents,
    knflow_command,
    knflow_json,
    luigi_command,
    posix_only,
    process,
    query,
    random_lines,
    remade,
    runs,
    views,
    write,
    write_lines,
)
from twins import NaiveModel

import knflow
import workflows
from knflow.options import SMOOTHERS
from tasks.stage import graph_of


@pytest.mark.cross_section
def test_the_users_own_command_twice():
    first = luigi_command("BuildIndex").stderr
    assert "no scheduler at" in first
    assert f"The model is in {Path('output', 'model.sqlite')}" in first
    assert "Try: knflow predict" in first
    assert "Warning" not in first
    assert remade({}) == {"PrepareCorpus", *NINE_JOBS, "ExportSQLite", "BuildIndex"}
    assert process(KNFLOW, "predict", "今天天").stdout.startswith("气\t")
    before = runs()
    assert "Nothing to do" in luigi_command("BuildIndex", "--memory", "1G").stderr
    assert runs() == before


def test_luigi_runs_a_stage_by_name_with_only_what_it_lacks():
    luigi_command("EndCounts", "--corpus", SAMPLE, "--prune", "0", "1", "--lowercase")
    assert remade({}) == {
        "PrepareCorpus",
        "UnigramCounts",
        "TrigramCounts",
        "BigramCounts",
        "EndCounts",
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["BuildIndex", "--corpus", "nowhere.txt"], "nowhere.txt: no such file"),
        (["BuildIndex", "--corpus", "empty.txt"], "PrepareCorpus failed: the corpus is empty"),
        (["BuildIndex", "--smoothing", "knn"], "did you mean kn?"),
        (["FivegramCounts"], "Pass --order 5"),
    ],
)
def test_luigi_fails_with_a_short_message(arguments, message):
    write("empty.txt", "\n \n")
    errors = luigi_command(*arguments, status=1).stderr
    assert message in errors
    assert "Traceback" not in errors


def test_the_graph_is_that_of_the_design():
    stages = graph_of([workflows.BuildIndex()])
    assert {stage.name: {each.name for each in stage.requires()} for stage in stages} == {
        "PrepareCorpus": set(),
        "UnigramCounts": {"PrepareCorpus"},
        "TrigramCounts": {"PrepareCorpus", "UnigramCounts"},
        "BigramCounts": {"TrigramCounts"},
        "TrigramStartCounts": {"TrigramCounts"},
        "BigramStartCounts": {"BigramCounts"},
        "EndCounts": {"TrigramCounts", "BigramCounts"},
        "MiddleCounts": {"EndCounts"},
        "BigramPKN": {"BigramCounts", "BigramStartCounts", "EndCounts", "MiddleCounts"},
        "TrigramPKN": {"TrigramCounts", "TrigramStartCounts", "BigramPKN"},
        "ExportSQLite": {"TrigramPKN"},
        "BuildIndex": {"ExportSQLite"},
    }
    assert {stage.name for stage in stages if hasattr(stage, "job")} == set(NINE_JOBS)


def test_stages_run_under_a_users_own_luigi_build(sample_folder):
    assert luigi.build([workflows.BuildIndex(corpus=[SAMPLE], order=3)], local_scheduler=True)
    assert contents("output") == contents(sample_folder)


def assert_as_trained(lines, **options):
    """The graph, in many partitions, against the same steps in one."""
    flags = [
        f"--{k.replace('_', '-')}={' '.join(map(str, v)) if isinstance(v, tuple) else v}"
        for k, v in options.items()
    ]
    knflow_command("build", write_lines("corpus.txt", lines), "--partitions", 25, *flags)
    trained = knflow.train(lines, **options)
    trained.save("trained.sqlite")
    for model in (knflow.Model("output/model.knm"), knflow.Model("output/model.sqlite")):
        assert model.to_frame().equals(trained.to_frame())
        assert model.score_many(["abcabz", "ha"]) == trained.score_many(["abcabz", "ha"])
    for view in (
        "predictions",
        "fast_predictions",
        *["start_counts", "middle_counts"] * (not trained.info.pruned),
    ):
        assert sorted(query("output/model.sqlite", f"SELECT * FROM {view}")) == sorted(
            query("trained.sqlite", f"SELECT * FROM {view}")
        )


@pytest.mark.parametrize("order", range(1, 9))
@pytest.mark.parametrize("boundaries", ["sentence", "none"])
def test_every_order(order, boundaries):
    assert_as_trained(
        random_lines(order, 150, "aaaaabcdefghijklmno"), order=order, boundaries=boundaries
    )


@pytest.mark.parametrize(
    "options",
    [
        *({"smoothing": name} for name in SMOOTHERS),
        {"prune": (0, 1, 2)},
        {"prune": (40, 40)},
        {"prune": (0, 999)},
        {"prune_entropy": 1e-4},
        {"prune_entropy": 1e-4, "prune": (40,)},
        {"prune_vocab": "words.txt"},
        {"vocab": "words.txt"},
        {"tune": "dev.txt"},
        {"tune": "dev.txt", "smoothing": "jelinek-mercer"},
    ],
    ids=str,
)
def test_every_smoother_and_kind_of_pruning(options):
    write_lines("dev.txt", random_lines(9, 40))
    write_lines("words.txt", "abdz")
    assert_as_trained(random_lines(0, 150), order=4, **options)


@pytest.mark.parametrize("lines", [["a"], ["今天天气很好"], ["ab"] * 500])
@pytest.mark.parametrize("boundaries", ["sentence", "none"])
def test_tiny_corpora(lines, boundaries):
    assert_as_trained(lines, order=3, boundaries=boundaries)
    model = knflow.Model("output")
    assert sum(model.probability(token, lines[0]) for token in model.vocabulary) == approx(1)


@pytest.mark.parametrize(
    "flags",
    [
        ["--workers", 1],
        ["--workers", 5],
        ["--partitions", 1],
        ["--partitions", 300],
        ["--memory", "400M"],
    ],
    ids=str,
)
def test_the_same_model_however_the_work_is_cut(sample_folder, flags):
    knflow_command("build", SAMPLE, *flags)
    assert contents("output") == contents(sample_folder)
    assert knflow.Model("output").to_frame().equals(knflow.Model(sample_folder).to_frame())


@pytest.mark.parametrize("runner", ["inline", pytest.param("local", marks=pytest.mark.slow)])
@pytest.mark.cross_section
@posix_only
def test_mrjobs_own_runners_give_the_same_model(sample_folder, runner):
    knflow_command("build", SAMPLE, "--runner", runner, "--partitions", 3, "--workers", 1)
    assert contents("output") == contents(sample_folder)


@pytest.mark.parametrize("smoothing", SMOOTHERS)
def test_every_smoother_runs_through_mrjobs_text_protocol(smoothing):
    lines = random_lines(0, 60)
    knflow_command(
        "build",
        write_lines("corpus.txt", lines),
        "--smoothing",
        smoothing,
        "--runner",
        "inline",
        "--no-sqlite",
    )
    assert (
        knflow.Model("output")
        .to_frame()
        .equals(knflow.train(lines, smoothing=smoothing).to_frame())
    )


@pytest.mark.cross_section
def test_the_views():
    lines = random_lines(3, 60)
    knflow_command("build", write_lines("corpus.txt", map(" ".join, lines)), "--unit", "word")
    twin, shown = NaiveModel(lines, 3), views("output")

    def sums(counts):
        rows = []
        for h in {g[:-1] for g in counts}:
            after = [c for g, c in counts.items() if g[:-1] == h]
            rows.append(
                (
                    len(h) + 1,
                    " ".join(h),
                    sum(after),
                    len(after),
                    after.count(1),
                    after.count(2),
                    sum(c > 2 for c in after),
                )
            )
        return sorted(rows)

    assert shown["start_counts"] == sums(twin.counts)
    assert shown["middle_counts"] == sums(twin.ends)
    assert shown["end_counts"] == sorted(
        (len(g), " ".join(g[:-1]), g[-1], c) for g, c in twin.ends.items()
    )
    for n, context, token, count, log10 in shown["ngrams"]:
        expected = len(lines) if token == "<s>" else twin.counts[(*context.split(), token)]
        assert (n, count) == (len(context.split()) + 1, expected)
        assert token == "<s>" or 10**log10 == approx(
            twin.probability(token, context.split()), rel=1e-5
        )
    assert query("output/model.sqlite", "SELECT value FROM metadata WHERE key = 'order'") == [
        ("3",)
    ]
    assert query("output/model.sqlite", "PRAGMA integrity_check") == [("ok",)]


def test_text_stays_text_in_the_database():
    words = ["');DROP", '"q"', "back\\slash", "nul\0byte", "%s", "{key}", "𠀀", "x" * 3_000_000]
    knflow_command("build", write_lines("corpus.txt", [" ".join(words)]), "--unit", "word")
    model = knflow.Model("output/model.sqlite")
    assert [model.predict(" ".join(words[:at]))[0].token for at in range(len(words))] == words
    assert model.score(" ".join(words)) == knflow.Model("output/model.knm").score(" ".join(words))


def test_flags_beat_the_toml_file_which_beats_luigi_cfg():
    write(
        "luigi.cfg",
        "\ufeff# Saved by Notepad\r\n[knflow]\r\norder = 4\r\nlowercase = yes\r\n"
        "smoothing = katz\r\n",
    )
    write("my.toml", '\ufefforder = 2\r\nsmoothing = "kn"\r\nmin-count = 2\r\n')
    process(KNFLOW, "build", SAMPLE, "--config", "my.toml", "--smoothing", "mle", "--no-sqlite")
    info = knflow_json("info")
    assert (info["order"], info["smoothing"], info["text"]["lowercase"]) == (2, "mle", True)
    assert info["options"]["min_count"] == 2
    assert not Path("output/model.sqlite").exists()


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ("ordr = 3", "no option 'ordr'. Did you mean order?"),
        ('unit = "chars"', "did you mean char?"),
        ("order = 21", "from 1 to 20"),
        ("order = ", "not valid TOML"),
        ('memory = "lots"', "such as 2G"),
        ("memory = 2", "too small"),
        ("prune = [1, 0]", "must not fall"),
        ("prune = [0, 0, 0, 0]", "4 thresholds"),
        ('encoding = "zip"', "such as utf-8"),
        ("[corpus]\na = 1", "--corpus cannot be"),
    ],
)
@pytest.mark.cross_section
def test_bad_options(toml, message):
    assert message in knflow_command("build", "--config", write("my.toml", toml), status=2).stderr


def test_the_shipped_settings_are_valid():
    import configparser

    from mrjob.conf import load_opts_from_mrjob_conf

    knflow_command("build", "--config", "raw-bigram", "--no-sqlite")
    assert knflow_json("info")["smoothing"] == "kn-raw"
    assert load_opts_from_mrjob_conf("hadoop", str(ROOT / "config" / "mrjob.conf"))[0][1]["jobconf"]
    (parser := configparser.ConfigParser()).read(ROOT / "config" / "luigi.cfg")
    assert parser.getint("retcode", "task_failed") == 1


def test_the_account_of_the_input_is_shown_and_kept():
    write("corpus/a.txt", "今天\n\n今天\n明天\n")
    write("corpus/b.txt", "\n".join(SAMPLE_LINES[:2]).encode("gb18030"))
    write("corpus/c.png", b"\x89PNG\r\n\x1a\n\0\0")
    errors = knflow_command("build", "corpus", "--dedupe").stderr
    assert "skipped corpus/c.png" in errors
    assert "Read 2 files" in errors
    assert "utf-8: 1, gb18030: 1" in errors
    [(kept,)] = query("output/model.sqlite", "SELECT value FROM metadata WHERE key = 'input'")
    report = json.loads(kept)
    assert report["dropped"] == {"binary files": 1, "repeated lines": 1, "blank lines": 1}
    assert (report["lines"], report["tokens"]) == (4, 4 + len("".join(SAMPLE_LINES[:2])))


@pytest.mark.cross_section
def test_standard_input_and_odd_names_in_the_c_locale(sample_folder):
    plain = {**os.environ, "LC_ALL": "C"}
    write("语料 一.txt", "\n".join(SAMPLE_LINES[:100]))
    process(
        KNFLOW,
        "build",
        "语料 一.txt",
        "-",
        "--output-dir",
        "模 型",
        input="\n".join(SAMPLE_LINES[100:]),
        env=plain,
    )
    assert contents("模 型") == contents(sample_folder)
    assert process(KNFLOW, "predict", "今天天", "-m", "模 型", env=plain).stdout.startswith("气")
    knflow_command("rerun", "PrepareCorpus", "--output-dir", "模 型")
    assert contents("模 型") == contents(sample_folder)


def test_the_budget_follows_the_containers_limits():
    from knflow.runtime import machine

    write("v2/pod/cpu.max", "50000 100000\n")
    write("v2/pod/memory.max", "1073741824\n")
    write("v2/pod/app/memory.max", "max\n")
    write("v1/cpu/cpu.cfs_quota_us", "100000\n")
    write("v1/cpu/cpu.cfs_period_us", "100000\n")
    write("v1/memory/memory.limit_in_bytes", "536870912\n")
    two = (Path("v2").resolve(), write("two", "0::/pod/app\n").resolve())
    one = (Path("v1").resolve(), write("one", "2:cpu:/\n1:memory:/\n").resolve())
    assert (machine.cores(*two), machine.memory(*two)) == (1, 1 << 30)
    assert (machine.cores(*one), machine.memory(*one)) == (1, 1 << 29)

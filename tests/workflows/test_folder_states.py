"""Whatever is done to a project, its folder answers as a fresh build of the last request would."""

import json
import os
import shutil
import tempfile
from pathlib import Path

from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from pytest import approx
from support import knflow_command, random_lines, statuses, write_lines

import knflow

ASKED = random_lines(99, 20)
REQUESTS = {
    "corpus": st.sampled_from(["a.txt", "b.txt", "-"]),
    "order": st.integers(1, 3),
    "smoothing": st.sampled_from(["kn", "witten-bell"]),
    "sqlite": st.booleans(),
}


class Project(RuleBasedStateMachine):
    """`current` has the lines and the options of the model that the folder should answer with."""

    def __init__(self):
        super().__init__()
        self.home, self.edits, self.folder = Path(tempfile.mkdtemp(dir=Path.cwd())), 0, "output"
        (self.home / "0").mkdir()
        os.chdir(self.home / "0")
        self.lines_of, self.is_rolled_back = {}, False
        self.texts = {"-": random_lines(98, 20)}
        for name in ("a.txt", "b.txt"):
            self.edit(name)

    def teardown(self):
        os.chdir(self.home.parent)
        shutil.rmtree(self.home)

    def run(self, *arguments, status=0):
        text = "\n".join(self.texts["-"])
        return knflow_command(*arguments, "--output-dir", self.folder, input=text, status=status)

    def publish(self, *arguments):
        """Build. After a rollback, the build may be the very one that was rejected."""
        self.run(*arguments, *["--publish-anyway"] * self.is_rolled_back)
        self.expect()

    def expect(self):
        self.current = self.base + self.texts[self.corpus], self.options
        self.lines_of[knflow.Model(self.folder).info.identity] = self.current
        self.is_last_builds = True
        undone = {name for name, row in statuses(self.folder).items() if row["status"] != "done"}
        assert undone <= (set() if self.has_database else {"ExportSQLite", "BuildIndex"})

    @initialize(**REQUESTS)
    def start(self, **request):
        self.build(**request)

    @rule(**REQUESTS)
    def build(self, corpus, order, smoothing, sqlite):
        self.corpus, self.options = corpus, {"order": order, "smoothing": smoothing}
        self.has_database, self.base = sqlite, []
        flags = [
            "--order",
            order,
            "--smoothing",
            smoothing,
            "--sqlite" if sqlite else "--no-sqlite",
        ]
        self.publish("build", corpus, *flags)

    @precondition(lambda self: self.is_last_builds)
    @rule(command=st.sampled_from(["rerun", "rerun UnigramCounts", "rerun CompileModel", "build"]))
    def rerun(self, command):
        self.publish(*command.split())

    @rule()
    def add_a_day_to_the_model(self):
        self.base, self.options = self.current
        self.corpus = f"day-{self.edits}.txt"
        self.edit(self.corpus)
        flags = [word for name, value in self.options.items() for word in (f"--{name}", value)]
        flags.append("--sqlite" if self.has_database else "--no-sqlite")
        for _ in range(2):
            self.publish("build", Path(self.folder, "model.knm"), self.corpus, *flags)

    @rule()
    def fail_at_the_gate(self):
        bad, gate = write_lines("bad.txt", ["zyx"]), write_lines("gate.txt", ASKED)
        assert "not published" in self.run("build", bad, "--gate", gate, status=1).stderr
        self.is_last_builds = False

    @rule(place=st.integers(0, 1))
    def roll_back(self, place):
        entry = json.loads(self.run("history", "--json").stdout)[-place]
        self.run("rollback", entry["id"])
        self.current = self.lines_of[entry["id"]]
        self.is_rolled_back, self.is_last_builds = True, False

    @rule()
    def touch(self):
        os.utime("a.txt")

    @rule()
    def clean(self):
        self.run("clean")

    @rule(name=st.sampled_from(["a.txt", "b.txt"]))
    def edit(self, name):
        self.edits += 1
        self.texts[name] = random_lines(self.edits, 20 + self.edits)
        write_lines(name, self.texts[name])

    @rule(how=st.sampled_from([shutil.copy, shutil.copy2, None]))
    def copy_or_move_the_project(self, how):
        old, new = Path.cwd(), self.home / str(int(Path.cwd().name) + 1)
        shutil.copytree(old, new, copy_function=how) if how else old.rename(new)
        os.chdir(new)

    @precondition(lambda self: len(self.folder) < 9)
    @rule()
    def rename_the_folder(self):
        Path(self.folder).rename(f"{self.folder}x")
        self.folder += "x"

    @invariant()
    def every_model_file_is_the_current_models(self):
        expected = knflow.train(self.current[0], **self.current[1]).score_many(ASKED)
        assert len(list(Path(self.folder).glob("history/*/model.knm"))) <= 2
        for path in [self.folder, *Path(self.folder).glob("model.*")]:
            assert knflow.Model(path).score_many(ASKED) == approx(expected)


TestProject = Project.TestCase
TestProject.settings = settings(max_examples=8, stateful_step_count=10, phases=[Phase.generate])

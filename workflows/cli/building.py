"""Commands that build a model and look after its output folder."""

import os
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from knflow.errors import KnflowError
from knflow.machine import format_bytes
from knflow.options import Options, RunOptions
from workflows.cli.flags import (
    command,
    config_flag,
    flags_of,
    json_flag,
    print_json,
    print_table,
    scheduler_flag,
)
from workflows.cli.luigi_import import import_luigi
from workflows.operating.messages import say

folder_flag = flags_of(RunOptions, only=["output_dir"])


def _folder(output_dir: str | None) -> str:
    """The folder that was named, or else the one that luigi.cfg names, or else the default."""
    import_luigi()
    from tasks.stages.build import resolve_options

    return resolve_options({"output_dir": output_dir}).output_dir


@command("build", "knflow build news/ --order 5 --memory 2G")
@click.argument("corpus", nargs=-1, type=click.Path(readable=False))
@config_flag
@click.option("--sqlite/--no-sqlite", default=True, help="With --no-sqlite, make only model.knm.")
@scheduler_flag
@flags_of(Options, without=["corpus"])
def build_command(sqlite: bool, local_scheduler: bool, **given: Any) -> None:
    """Build model.knm and model.sqlite from CORPUS.

    CORPUS is any number of files, folders, globs and archives, or - for standard input. Without
    it, the small sample is used.
    """
    import_luigi()
    from tasks.stages.build import Build, resolve_options
    from tasks.stages.model_files import BuildIndex, CompileModel
    from workflows.operating.running import run_stages

    compiled = CompileModel(build=Build.of(resolve_options(given)))
    run_stages(
        [compiled, compiled.stage(BuildIndex)] if sqlite else [compiled], local=local_scheduler
    )


@command("status", "knflow status --json")
@folder_flag
@json_flag
def status_command(output_dir: str | None, as_json: bool) -> None:
    """List each stage of the last build as done, failed, stale, running or waiting."""
    folder = _folder(output_dir)
    from workflows.operating.status import LastBuild

    last = LastBuild(folder, corpus_needed=False)
    found = [last.status(stage) for stage in last.stages]
    if as_json:
        print_json([asdict(each) for each in found])
        return
    rows: list[list[object]] = [["stage", "status", "records", "size", "seconds", ""]]
    for each in found:
        figures = ["", "", ""]
        if each.bytes is not None:
            figures = [f"{each.records:,}", format_bytes(each.bytes), f"{each.seconds:.2f}"]
        cause = (each.cause or "").replace("\n", " ") + f" (log: {each.log})" * bool(each.log)
        rows.append([each.stage, each.status, *figures, cause])
    print_table(rows, right=(2, 3, 4))


@command("rerun", "knflow rerun EndCounts")
@click.argument("stage", required=False)
@folder_flag
@flags_of(RunOptions, only=["runner", "memory", "workers"], defaults=False)
@scheduler_flag
def rerun_command(
    stage: str | None, output_dir: str | None, local_scheduler: bool, **changes: Any
) -> None:
    """Redo STAGE and what depends on it, with the last build's options.

    Without STAGE, redo what failed, and go on to the end. A flag given here replaces the last
    build's.
    """
    folder = _folder(output_dir)
    from workflows.operating.running import run_stages
    from workflows.operating.status import LastBuild

    last = LastBuild(folder, changes={k: v for k, v in changes.items() if v is not None})
    with last.build.workspace.locked():
        run_stages(last.reopen(stage), local=local_scheduler)


@command("clean", "knflow clean --dry-run")
@folder_flag
@click.option("--dry-run", is_flag=True, help="Only show what would be removed.")
@json_flag
def clean_command(output_dir: str | None, dry_run: bool, as_json: bool) -> None:
    """Remove the stage folders that neither the current model nor the last build uses."""
    folder = _folder(output_dir)
    from workflows.operating.status import clean

    unused = clean(folder, dry_run)
    if as_json:
        print_json([{"name": each.name, "bytes": each.bytes} for each in unused])
        return
    print_table([[each.name, format_bytes(each.bytes)] for each in unused], right=[1])
    total = format_bytes(sum(each.bytes for each in unused))
    print(f"{'Would free' if dry_run else 'Freed'} {total}." if unused else "Nothing to remove.")


@command("dashboard", "knflow dashboard --port 8082")
@click.option(
    "--port", default=8082, show_default=True, type=click.IntRange(1, 65535), help="Its port."
)
@folder_flag
def dashboard_command(port: int, output_dir: str | None) -> None:
    """Start luigid, Luigi's scheduler and dashboard, on this machine's loopback address.

    It uses config/luigi.cfg, and keeps the task history in the output folder.
    """
    folder = Path(_folder(output_dir), "dashboard")
    import luigi.cmdline

    from tasks.stages.build import CONFIG

    folder.mkdir(parents=True, exist_ok=True)
    luigi.configuration.add_config_path(str(CONFIG / "luigi.cfg"))
    os.chdir(folder)
    say(
        f"The dashboard is at http://127.0.0.1:{port}/ and the history at /history. Ctrl-C ends it."
    )
    if port != 8082:
        say(f"Builds find it by --scheduler-port {port}, or by scheduler_port in luigi.cfg.")
    sys.argv[1:] = []
    # luigid's state file is a pickle, so no old one is ever loaded. Builds tell it what it forgot.
    with tempfile.TemporaryDirectory() as state:
        try:
            luigi.cmdline.luigid(
                ["--address=127.0.0.1", f"--port={port}", f"--state-path={state}/state"]
            )
        except OSError as error:
            raise KnflowError(
                f"cannot listen on port {port}: {error.strerror}. Pass another --port."
            ) from None

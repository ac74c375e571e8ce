"""Commands that build a model and look after its output folder."""

import sys
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from knflow.options import Options, RunOptions
from knflow.runtime.machine import format_bytes
from workflows.cli.flags import (
    command,
    config_flag,
    corpus_flag,
    flags_of,
    given_options,
    json_flag,
    number_flag,
    print_json,
    print_table,
    scheduler_flags,
)
from workflows.cli.luigi_import import import_luigi
from workflows.operating.messages import say

folder_flag = flags_of(RunOptions, only=["output_dir"])
sqlite_flag = click.option(
    "--sqlite/--no-sqlite", default=None, help="With --no-sqlite, make only model.knm."
)


def output_folder(output_dir: str | None) -> str:
    """Import Luigi, and return the output folder: the named, the configured or the default one."""
    import_luigi()
    from tasks import spec

    return spec.output_folder(output_dir)


@command("build", "knflow build news/ --order 5 --memory 2G")
@click.argument("corpus", nargs=-1, type=click.Path(readable=False))
@corpus_flag
@config_flag
@sqlite_flag
@scheduler_flags
@flags_of(Options, without=["corpus"])
def build_command(
    config: str | None, sqlite: bool | None, scheduler: dict[str, Any], **flags: Any
) -> None:
    """Build model.knm and model.sqlite from CORPUS.

    CORPUS is any number of files, folders, globs and archives, or - for standard input. A finished
    model or a file of counts among them adds its text. Without CORPUS,
    the output folder's last build is taken up again, under the flags given. In a new folder,
    the small sample is used.
    """
    import_luigi()
    from workflows.operating.building import model_stages
    from workflows.operating.running import run_stages

    run_stages(model_stages(given_options(flags), config, sqlite), **scheduler)


@command("status", "knflow status --json")
@folder_flag
@json_flag
def status_command(output_dir: str | None, as_json: bool) -> None:
    """List each stage of the last build as done, failed, stale, running or waiting."""
    folder = output_folder(output_dir)
    from workflows.operating.status import statuses

    found = statuses(folder)
    if as_json:  # "records" is the first release's name for the number of n-grams.
        print_json([asdict(each) | {"records": each.ngrams} for each in found])
        return
    rows: list[list[object]] = [["stage", "status", "n-grams", "size", "seconds", ""]]
    for each in found:
        figures = ["", "", ""]
        if each.bytes is not None:
            figures = [f"{each.ngrams:,}", format_bytes(each.bytes), f"{each.seconds:.2f}"]
        cause = (each.cause or "").replace("\n", " ") + (f" (log: {each.log})" if each.log else "")
        rows.append([each.stage, each.status, *figures, cause])
    print_table(rows, right=(2, 3, 4))


@command("show", "knflow show EndCounts --context 今 --limit 20")
@click.argument("stage")
@click.option("--context", metavar="TEXT", help="Only this context's rows. '' gives the unigrams.")
@click.option("--limit", type=click.IntRange(0), help="Only the first so many rows.")
@folder_flag
@json_flag
def show_command(
    stage: str, context: str | None, limit: int | None, output_dir: str | None, as_json: bool
) -> None:
    """Print the table that STAGE of the last build wrote, with its tokens.

    On a terminal the columns are aligned under a heading. In a pipe they are separated by tabs,
    and there is no heading.
    """
    folder = output_folder(output_dir)
    from knflow.query.frames import first_rows
    from workflows.operating import show
    from workflows.operating.last_build import LastGraph

    form = show.as_json if as_json else show.as_columns if sys.stdout.isatty() else show.as_tabs
    frames = LastGraph.of({"output_dir": folder}).stage(stage).frames(context)
    sys.stdout.writelines(form(first_rows(frames, limit)))


@command("rerun", "knflow rerun EndCounts")
@click.argument("stage", required=False)
@corpus_flag
@config_flag
@sqlite_flag
@scheduler_flags
@flags_of(Options, without=["corpus"], defaults=False)
def rerun_command(
    stage: str | None,
    config: str | None,
    sqlite: bool | None,
    scheduler: dict[str, Any],
    **flags: Any,
) -> None:
    """Redo STAGE and what depends on it, with the last build's options.

    Without STAGE, redo what failed, and go on to the end. Any build option given here replaces
    the last build's.
    """
    import_luigi()
    from workflows.operating.building import warn_of_unheeded
    from workflows.operating.last_build import LastGraph
    from workflows.operating.running import run_stages

    last = LastGraph.of(given := given_options(flags), config, sqlite)
    warn_of_unheeded(given, last.roots)
    run_stages(last.reopen(stage), **scheduler)


@command("clean", "knflow clean --dry-run")
@folder_flag
@click.option("--dry-run", is_flag=True, help="Only show what would be removed.")
@json_flag
def clean_command(output_dir: str | None, dry_run: bool, as_json: bool) -> None:
    """Remove the stage folders that neither a kept model nor the last build uses."""
    folder = output_folder(output_dir)
    from workflows.operating.last_build import clean

    unused = clean(folder, dry_run)
    if as_json:
        print_json([{"name": each.name, "bytes": each.bytes} for each in unused])
        return
    print_table([[each.name, format_bytes(each.bytes)] for each in unused], right=[1])
    total = format_bytes(sum(each.bytes for each in unused))
    print(f"{'Would free' if dry_run else 'Freed'} {total}." if unused else "Nothing to remove.")


@command("dashboard", "knflow dashboard --port 8082")
@number_flag("--port", 8082, "Its port.", 1, 65535)
@folder_flag
def dashboard_command(port: int, output_dir: str | None) -> None:
    """Start luigid, Luigi's scheduler and dashboard, on this machine's loopback address.

    It uses config/luigi.cfg, and keeps the task history in the output folder.
    """
    folder = Path(output_folder(output_dir), "dashboard")
    with warnings.catch_warnings(action="ignore"):  # Luigi 3.6 imports pkg_resources.
        from workflows.operating.dashboard import serve_dashboard

    lines = [f"The dashboard is at http://127.0.0.1:{port}/ and the history at /history."]
    if port != 8082:
        lines.append(f"Builds find it by --scheduler-port {port}, or scheduler_port in luigi.cfg.")
    serve_dashboard(folder, port, lambda: say("\n".join([*lines, "Ctrl-C ends it."])))

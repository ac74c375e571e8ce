"""The `knflow` command. Each subcommand's module is imported only when it is needed."""

import importlib
import os
import sys
from typing import Any

import click

import knflow
from knflow.errors import KnflowError, OptionError
from knflow.runtime import system
from knflow.runtime.settings import nearest
from workflows.operating.messages import say, show_log_messages
from workflows.operating.process import tune_process

COMMANDS = {  # By the group in which --help lists them, and by their module.
    "Build": {
        "previewing": ["preview"],
        "building": ["build", "status", "show", "rerun", "clean", "dashboard"],
        "history": ["history", "rollback", "diff"],
        "mixing": ["mix"],
        "comparing": ["compare"],
        "kenlm.lmplz": ["lmplz"],
        "warming": ["warm-up"],
    },
    "Query": {
        "querying": ["predict", "score", "perplexity", "info", "vocabulary"],
        "kenlm.query": ["query"],
    },
    "Convert": {
        "querying": ["convert"],
        "kenlm.build_binary": ["build_binary"],
        "kenlm.filter_arpa": ["filter_arpa"],
    },
    "Apply": {
        "corpora": ["filter", "select"],
        "applications": ["generate", "pinyin", "correct", "rescore", "serve"],
    },
}
_MODULES = {
    name: module for group in COMMANDS.values() for module, names in group.items() for name in names
}
FAILED, MISUSED, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141


class _Commands(click.Group):
    """This group imports each command on demand, and turns errors into messages and exit codes."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        module = importlib.import_module(f"workflows.cli.{_MODULES[cmd_name]}")
        found: click.Command = getattr(module, f"{cmd_name.replace('-', '_')}_command")
        return found

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        if args[0] not in _MODULES and not (args[0].startswith("-") or ctx.resilient_parsing):
            close = nearest(args[0], _MODULES)
            ctx.fail(f"No such command {args[0]!r}." + (f" Did you mean {close}?" if close else ""))
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List the commands in their groups, and wrap each summary. Click would cut it short."""
        width = max(map(len, _MODULES))
        for title, modules in COMMANDS.items():
            commands = [self.get_command(ctx, name) for names in modules.values() for name in names]
            rows = [(f"{c.name:{width}}", c.get_short_help_str(200)) for c in commands if c]
            with formatter.section(title):
                formatter.write_dl(rows)

    def invoke(self, ctx: click.Context) -> Any:
        show_log_messages()
        try:
            super().invoke(ctx)
            sys.stdout.flush()
        except KnflowError as error:
            say(f"knflow: {error}")
            ctx.exit(MISUSED if isinstance(error, OptionError) else FAILED)
        except OSError as error:
            if system.is_closed_pipe(error):  # As in `knflow score | head`. Write nothing more.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                ctx.exit(PIPE_CLOSED)
            where = f"{error.filename}: " if error.filename else ""
            say(f"knflow: {where}{error.strerror or error}.")
            ctx.exit(FAILED)
        except KeyboardInterrupt:
            ctx.exit(INTERRUPTED)


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Example: knflow build corpus.txt && knflow predict 今天天\n\n"
    'Shell completion: eval "$(_KNFLOW_COMPLETE=bash_source knflow)" (or zsh_source, fish_source)',
)
@click.version_option(knflow.__version__, prog_name="knflow")
def cli() -> None:
    """Build n-gram language models, and put them to work."""


def main() -> None:
    """Run the `knflow` command on this process's arguments, with UTF-8 output, and exit."""
    tune_process()
    cli(prog_name="knflow", windows_expand_args=False)  # A text may have a * in it.

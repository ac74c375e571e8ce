"""`knflow lmplz`: KenLM's command line, in front of knflow's graph."""

import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import click

from knflow.errors import InputError, OptionError
from knflow.runtime import system
from knflow.runtime.files import STDOUT, is_stream, refuse_to_overwrite, replacing, write_through
from workflows.cli.flags import Command
from workflows.cli.kenlm.arguments import memory_of, temporary_place
from workflows.cli.luigi_import import import_luigi

UNSUPPORTED = ("--intermediate", "--renumber", "--collapse_values")
_LEAST_MEMORY, _BYTES_PER_TOKEN = 600 << 20, 20
_OPTIONAL_VALUES = {"--interpolate_unigrams": "1", "--discount_fallback": "0.5 1 1.5"}


class _LmplzCommand(Command):
    """This command reads its arguments as loosely as lmplz does."""

    def _in_full(self, argument: str) -> str:
        """Spell out a shortened long flag, or raise OptionError if several flags start so."""
        flag, equals, value = argument.partition("=")
        flags = ["--help", *UNSUPPORTED, *(name for each in self.params for name in each.opts)]
        found = [name for name in flags if name.startswith(flag)]
        if not flag.startswith("--") or flag in flags or not found:
            return argument
        if len(found) > 1:
            raise OptionError(f"{flag} could be {' or '.join(found)}. Write more of it.")
        return found[0] + equals + value

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        kept: list[str] = []
        for argument in args:  # Scripts leave a stray - or an empty argument.
            if argument not in ("", "-") or kept[-1:] in (["--text"], ["--arpa"]):
                kept.append(self._in_full(argument))
        completed = []
        for argument, following in zip(kept, [*kept[1:], "-"], strict=False):
            if (flag := argument.partition("=")[0]) in UNSUPPORTED:
                raise OptionError(f"lmplz's {flag} is not supported. Leave it out.")
            completed.append(argument)
            if argument in _OPTIONAL_VALUES and following.startswith("-"):
                completed.append(_OPTIONAL_VALUES[argument])
        ctx.allow_extra_args = True
        if extra := super().parse_args(ctx, completed):
            raise OptionError(
                f"lmplz takes no file by itself. Pass --text {extra[0]}, or give it standard input."
            )
        return []


def _ignored(*names: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Return a decorator that adds a flag whose value is accepted and not used."""
    return click.option(
        *names, expose_value=False, metavar="N", help="Accepted; knflow has no need of it."
    )


@click.command(
    "lmplz", cls=_LmplzCommand, epilog="\b\nExample:\n  knflow lmplz -o 5 < text > model.arpa"
)
@click.option("-o", "--order", required=True, metavar="N", help="The order of the model.")
@click.option("-S", "--memory", metavar="SIZE", help="The memory budget: 2G, 80%.")
@click.option("-T", "--temp_prefix", type=click.Path(), help="Where the temporary folder goes.")
@click.option("--text", default="-", type=click.Path(), help="Read this file, not standard input.")
@click.option("--arpa", type=click.Path(), help="Write this file, not standard output.")
@click.option("--prune", metavar="N...", help="Per order, drop n-grams seen at most this often.")
@click.option(
    "--limit_vocab_file", type=click.Path(), help="Drop n-grams with a word not in this file."
)
@click.option(
    "--discount_fallback", metavar="X...", help="Discounts for an order whose counts give none."
)
@click.option("--skip_symbols", is_flag=True, help="Treat <s>, </s> and <unk> as spaces.")
@click.option(
    "--interpolate_unigrams",
    default=True,
    type=bool,
    metavar="[0|1]",
    help="With 0, <unk> gets all the unigrams' leftover.",
)
@click.option(
    "--verbose_header", is_flag=True, help="Start the file with comments about its input."
)
@click.option(
    "--vocab_pad", metavar="N", help="Take the vocabulary to have at least so many words."
)
@_ignored("--vocab_estimate")
@_ignored("--minimum_block")
@_ignored("--sort_block")
@_ignored("--block_count")
def lmplz_command(
    text: str,
    arpa: str | None,
    temp_prefix: str | None,
    skip_symbols: bool,
    verbose_header: bool,
    **flags: Any,
) -> None:
    """Estimate a model as KenLM's lmplz does, from standard input to standard output."""
    import_luigi()
    from knflow.formats.arpa.from_partitions import arpa_of_partitions
    from tasks.graph import CompileModel, PrepareCorpus
    from tasks.session import Session
    from tasks.settings.files import NO_CONFIG
    from tasks.stages.finished import finished_model
    from workflows.operating.running import run_stages

    refuse_to_overwrite(
        [STDOUT if arpa in (None, "-") else arpa], [text, flags["limit_vocab_file"]]
    )
    fallback = (flags["discount_fallback"] or "0.5 1 1.5").split()
    place, prefix = temporary_place(temp_prefix)
    with tempfile.TemporaryDirectory(prefix=f"{prefix}knflow-", dir=place) as folder:
        compiled = CompileModel(
            config=NO_CONFIG,
            corpus=(text,),
            output_dir=folder,
            format="raw",
            unit="kenlm",
            order=flags["order"],
            memory=memory_of(flags["memory"]),
            vocab_pad=flags["vocab_pad"],
            prune=flags["prune"],
            prune_vocab=flags["limit_vocab_file"],
            discount_fallback=(*fallback, *fallback[-1:] * (3 - len(fallback))),
            interpolate_unigrams=flags["interpolate_unigrams"],
        ).in_session(Session())
        run_stages([prepared := compiled.stage(PrepareCorpus)], local_scheduler=True, quiet=True)
        report = prepared.stored.manifest.facts["input"]
        if report["symbols"] and not skip_symbols:
            raise InputError(
                "the text has <s>, </s> or <unk> in it, which lmplz does not allow. "
                "Pass --skip_symbols to treat them as spaces."
            )
        # Scripts ask for most of the machine's memory, as lmplz needs it. Here it buys no speed.
        enough = _LEAST_MEMORY + _BYTES_PER_TOKEN * report["tokens"]
        compiled = compiled.stage(CompileModel, memory=min(compiled.build.budget.memory, enough))
        run_stages([compiled.final_stage()], local_scheduler=True, quiet=True)
        parts, budget = finished_model(compiled, Path(folder)), compiled.build.budget
        header = [
            f"# Input file: {'stdin' if text == '-' else text}\n",
            f"# Token count: {report['tokens']}\n# Smoothing: Modified Kneser-Ney\n",
        ]
        with ExitStack() as opened:
            file: IO[bytes]
            if arpa is None or arpa == "-":
                file = opened.enter_context(open(sys.stdout.fileno(), "wb", closefd=False))
            else:
                path = Path(arpa)
                path = path if is_stream(path) else opened.enter_context(replacing(path))
                file = opened.enter_context(system.open_to_append(path))
            file.write(os.fsencode("".join(header) if verbose_header else ""))
            write_through(file, arpa_of_partitions(parts, budget, Path(folder)))

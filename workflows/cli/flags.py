"""The flags and the forms of output that commands share."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any

import click
from click.shell_completion import CompletionItem

from knflow.errors import OptionError
from knflow.options import (
    CONFIG_HELP,
    UNITS,
    ComponentOptions,
    ConvertOptions,
    LayoutOptions,
    ModelOptions,
    PublishOptions,
    ReadOptions,
    RunOptions,
    SizeOptions,
    SourceOptions,
    TextOptions,
    VocabularyOptions,
)
from knflow.runtime.files import STDOUT, refuse_to_overwrite
from knflow.runtime.json_text import to_json
from knflow.runtime.settings import PATH, SWITCH, Group, ValueType, flag_of, nearest

if TYPE_CHECKING:
    from knflow.text.reader import Reader

Splitting = dict[str, Any]
Decorator = Callable[[Any], Any]
_METAVARS = {"integer range": "N", "float": "X"}


_SECTIONS: dict[type[Group], str] = {
    ReadOptions: "Reading files",
    TextOptions: "From text to tokens",
    VocabularyOptions: "Vocabulary",
    ModelOptions: "Estimating the model",
    SourceOptions: "Several sources",
    LayoutOptions: "The model's file",
    SizeOptions: "The model's file",
    ConvertOptions: "The model's file",
    ComponentOptions: "Class and recurrent models",
    PublishOptions: "Publishing",
    RunOptions: "Running",
}
_FOREIGN = "A model from another toolkit"
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Flag(click.Option):
    """This is an option that --help lists under the heading `section`."""

    def __init__(self, *arguments: Any, section: str, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.section = section


def _section_of(name: str) -> str:
    """Return the heading under which --help lists the option of this name."""
    groups = (group for group in _SECTIONS if name in (each.name for each in fields(group)))
    return _SECTIONS.get(next(groups, Group), "Options")


class Command(click.Command):
    """This command groups its flags in --help, and lets one take several numbers: --prune 0 1 1."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        for each in self.params:  # Values are shown as those of the build options are.
            if isinstance(each.type, click.Choice):
                each.metavar = "|".join(each.type.choices)
            each.metavar = each.metavar or _METAVARS.get(each.type.name)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List the command's own options first, and then each group of shared ones."""
        sections: dict[str, list[tuple[str, str]]] = {
            title: [] for title in ("Options", _FOREIGN, *_SECTIONS.values())
        }
        for each in self.get_params(ctx):
            if isinstance(each, click.Option) and (record := each.get_help_record(ctx)):
                sections[each.section if isinstance(each, Flag) else "Options"].append(record)
        for title in filter(sections.get, sections):
            with formatter.section(title):
                formatter.write_dl(sections[title])

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Join the numbers after a flag whose metavar ends with "..." into one value, and parse."""
        lists = {
            flag
            for each in self.params
            if (each.metavar or "").endswith("...")
            for flag in each.opts
        }
        joined: list[str] = []
        for argument in args:
            if (flag := argument.partition("="))[0] in lists and flag[2]:
                joined += [flag[0], flag[2]]
            elif len(joined) > 1 and joined[-2] in lists and _NUMBER.fullmatch(argument):
                joined[-1] += f" {argument}"
            else:
                joined.append(argument)
        try:
            return super().parse_args(ctx, joined)
        except click.NoSuchOption as error:  # Click offers names that are only distantly alike.
            names = [flag.lstrip("-") for flag in error.possibilities or ()]
            close = nearest(error.option_name.lstrip("-"), names)
            offered = [f"--{close}"] if close else None
            raise click.NoSuchOption(error.option_name, possibilities=offered, ctx=ctx) from None


def command(name: str, example: str) -> Decorator:
    """Return the decorator that makes a function a subcommand, whose --help ends with `example`."""
    return click.command(name, cls=Command, epilog=f"\b\nExample:\n  {example}")


def _completer(
    kind: ValueType,
) -> Callable[[click.Context, click.Parameter, str], list[CompletionItem]]:
    def complete(
        ctx: click.Context, parameter: click.Parameter, begun: str
    ) -> list[CompletionItem]:
        choices = [CompletionItem(choice) for choice in kind.choices if choice.startswith(begun)]
        return [CompletionItem(begun, type="file")] if kind is PATH else choices

    return complete


def flags_of(
    group: type[Group], only: Sequence[str] = (), without: Sequence[str] = (), defaults: bool = True
) -> Decorator:
    """Return a decorator that adds a flag for each option of `group`.

    `only` and `without` choose among the options by name, and `defaults` shows their defaults in
    --help. A flag that is not given arrives as None, so that a configured value can still apply.
    """

    def decorate(function: Any) -> Any:
        for each in reversed(fields(group)):
            if each.name in without or (only and each.name not in only):
                continue
            kind = each.metadata["kind"]
            text = each.metadata["help"]
            flag = flag_of(each.name)
            option = partial(click.option, cls=Flag, section=_section_of(each.name))
            if kind is SWITCH:
                function = option(f"{flag}/--no-{flag[2:]}", default=None, help=text)(function)
                continue
            shown = " ".join(map(str, each.default)) if kind.many else each.default
            text += f"  [default: {shown}]" if shown and defaults else ""
            add = option(flag, metavar=kind.metavar, help=text, shell_complete=_completer(kind))
            function = add(function)
        return function

    return decorate


def _gathered_in(name: str) -> dict[str, Any]:
    """Return the settings of a flag whose value reaches its command in the dictionary `name`."""

    def note(ctx: click.Context, parameter: click.Parameter, value: Any) -> None:
        ctx.params.setdefault(name, {})[parameter.name] = value

    return {"callback": note, "expose_value": False}


def splitting_flags(function: Any) -> Any:
    """Add the flags that say how to split text for another toolkit's model, as `splitting`."""
    flags = {
        "--normalize": (
            click.Choice(["nfkc", "ccnet"]),
            "Normalise text first, as that model's was.",
        ),
        "--tokenizer": (
            click.Path(),
            "The tokenizer.json or SentencePiece model that splits text for it.",
        ),
        "--unit": (
            click.Choice(UNITS),
            "The unit of a model from another toolkit. By default its vocabulary tells.",
        ),
    }
    for flag, (kind, text) in flags.items():
        settings = _gathered_in("splitting")
        add = click.option(flag, cls=Flag, section=_FOREIGN, type=kind, help=text, **settings)
        function = add(function)
    return function


def model_flags(function: Any) -> Any:
    """Add -m as `model_path`, and the `splitting_flags`."""
    usual: dict[str, Any] = {"default": "output", "show_default": True, "metavar": "MODEL"}
    kind, text = click.Path(readable=False), "An output folder, or any model file."
    add = click.option("-m", "--model", "model_path", type=kind, help=text, **usual)
    return add(splitting_flags(function))


def number_flag(
    flag: str, default: int, text: str, low: int = 1, high: int | None = None
) -> Decorator:
    """Return the decorator for a flag that takes a whole number, and shows its default."""
    kind = click.IntRange(low, high)
    return click.option(flag, default=default, show_default=True, type=kind, help=text)


json_flag = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
seed_flag = number_flag("--seed", 0, "The seed for random choices.", 0)
bos_flag = click.option(
    "--bos/--no-bos", default=True, help="Whether the text starts a sentence. By default it does."
)
config_flag = click.option("--config", type=click.Path(), metavar="FILE", help=CONFIG_HELP)
corpus_flag = click.option(
    "--corpus",
    "more_corpus",
    multiple=True,
    type=click.Path(readable=False),
    metavar="PATH",
    help="A file, folder or glob of the corpus. Repeat it for several.",
)
files_argument = click.argument("files", nargs=-1, type=click.Path(readable=False))
reading_flags = flags_of(ReadOptions)


def scheduler_flags(function: Any) -> Any:
    """Add the flags that choose Luigi's scheduler, as the dictionary `scheduler`."""
    option = partial(click.option, **_gathered_in("scheduler"))
    for add in (
        option("--scheduler-port", type=click.IntRange(1, 65535), help="The dashboard's port."),
        option("--scheduler-host", metavar="HOST", help="The dashboard's host, or its whole URL."),
        option("--local-scheduler", is_flag=True, help="Do not look for a running dashboard."),
    ):
        function = add(function)
    return function


def parsed(flag: str, parse: Callable[[str], Any], value: str) -> Any:
    """Return a flag's value as `parse` reads it. Its ValueError becomes an OptionError."""
    try:
        return parse(value)
    except ValueError as error:
        raise OptionError(f"{flag} cannot be {value!r}: {error}.") from None


def given_options(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the build options that were given. CORPUS and --corpus together are the corpus."""
    given = {name: value for name, value in flags.items() if name != "more_corpus"}
    given["corpus"] = (*flags["more_corpus"], *flags.get("corpus", ())) or None
    return {name: value for name, value in given.items() if value is not None}


def reader_of(
    files: Iterable[str], reading: dict[str, Any], outputs: Iterable[Any] = (), unit: str = "char"
) -> "Reader":
    """Return the reader for a command's files, or for standard input if it was given none.

    `reading` holds the values of the reading flags. Raises OptionError if standard output or one of
    `outputs` is also an input.
    """
    from knflow.text.addresses import is_address
    from knflow.text.reader import Reader
    from knflow.text.sources import STDIN, find_sources

    if any(map(is_address, names := list(files) or [STDIN])):
        from tasks.store.remote import find_anywhere

        sources = find_anywhere(names)
    else:
        sources = find_sources(names)
    read = [*(each.name for each in sources if each.is_corpus), *{STDIN}.intersection(names)]
    refuse_to_overwrite([STDOUT, *outputs], read)
    return Reader(sources, ReadOptions.of(reading), warns=True, unit=unit)


def print_json(value: Any) -> None:
    """Print a value as one line of JSON."""
    print(to_json(value))


def print_table(rows: Iterable[Sequence[object]], right: Sequence[int] = ()) -> None:
    """Print rows in aligned columns. The columns numbered in `right`, from 0, are aligned right."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (
            c.rjust(w) if k in right else c.ljust(w)
            for k, (c, w) in enumerate(zip(row, widths, strict=True))
        )
        print("  ".join(padded).rstrip())

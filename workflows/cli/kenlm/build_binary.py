"""`knflow build_binary`: KenLM's program that makes a binary file of an ARPA file."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from knflow.errors import ModelError, OptionError
from workflows.cli.flags import command
from workflows.cli.kenlm.arguments import memory_of, temporary_place
from workflows.operating.messages import say

_RULER = "".join(f"{percent:->5}" for percent in range(5, 101, 5))


def _print_sizes(counts: list[int], options: Any) -> None:
    """Print the memory that a model with these n-gram counts would take, in each layout.

    The table and its choice of unit follow KenLM's lm/sizes.cc.
    """
    from knflow.formats.kenlm.layout import REST_PROBING

    q, b = options.probability_bits or 8, options.backoff_bits or 8
    p, a = f"-p {options.multiplier:g}", 22 if options.array_bits is None else options.array_bits
    probing = replace(options, structure="probing").layout(counts)

    def trie(*settings: int | None) -> Any:
        return type(options)("trie", *settings).layout(counts)

    rows = [
        (probing, f"assuming {p}"),
        (replace(probing, kind=REST_PROBING), f"assuming -r models {p}"),
        (trie(), "without quantization"),
        (trie(q, b), f"assuming -q {q} -b {b} quantization "),
        (trie(0, 0, a), f"assuming -a {a} array pointer compression"),
        (
            trie(q, b, a),
            f"assuming -a {a} -q {q} -b {b} array pointer compression and quantization",
        ),
    ]
    sizes = [layout.words_offset - len(layout.header) for layout, _ in rows]
    power = max((k for k in (1, 2, 3) if min(sizes) >= 10 * 1024**k), default=0)
    width = max(2, math.ceil(math.log10(max(sizes) >> 10 * power)))
    print(f"Memory estimate for binary LM:\ntype    {' kMG'[power] + 'B':>{width}}")
    for size, (layout, note) in zip(sizes, rows, strict=True):
        print(f"{'trie' if layout.is_trie else 'probing':8}{size >> 10 * power:>{width}} {note}")


def _build(source: Path, target: Path, options: Any, flags: dict[str, Any]) -> None:
    """Convert `source` to the KenLM binary file `target`, with build_binary's progress lines."""
    from knflow.formats.arpa.reader import Leniency, read_arpa
    from knflow.formats.conversion import as_trie, read_ngram_model
    from knflow.formats.kenlm.writer import write_binary
    from knflow.formats.kinds import kind_of
    from knflow.runtime.files import folder_beside, refuse_to_overwrite, replacing, writing_back
    from knflow.runtime.parallel import Budget

    refuse_to_overwrite([target], [source])
    budget = Budget.of(memory_of(flags["memory"]))
    scratch = Path(temporary_place(flags["temp_prefix"])[0] or folder_beside(target))
    say(f"Reading {source}\n{_RULER}")
    with replacing(target) as path, path.open("w+b") as file, writing_back(path):
        model = (
            read_arpa(source, budget, scratch, Leniency(flags["unknown"], flags["positive"]))
            if kind_of(source) == "arpa"
            else read_ngram_model(source, {}, budget, scratch)
        )
        is_unended = model.info.text.boundaries == "none" and model.info.smoothing == "imported"
        if is_unended and not flags["without_boundaries"]:
            raise ModelError(f"{source} is missing </s>. Pass -s to score that as <unk>.")
        write_binary(as_trie(model, budget, scratch), file, options, budget, scratch)
    say(f"{'*' * len(_RULER)}\nSUCCESS")


@command("build_binary", "knflow build_binary -a 255 -q 8 trie model.arpa model.binary")
@click.argument("names", nargs=-1, required=True, metavar="[probing|trie] INPUT [OUTPUT]")
@click.option("-u", "unknown", default=-100.0, help="The log10 probability of a missing <unk>.")
@click.option("-s", "without_boundaries", is_flag=True, help="Allow a model without </s>.")
@click.option("-i", "positive", is_flag=True, help="Take a log10 probability above 0 as 0.")
@click.option("-v", "without_words", is_flag=True, help="Leave the words out of the file.")
@click.option("-p", "multiplier", default=1.5, help="The slots per n-gram of a probing file.")
@click.option("-q", "bits", type=click.IntRange(2, 25), help="Bits per probability of a trie.")
@click.option("-b", "backoff_bits", type=click.IntRange(2, 25), help="Bits per back-off weight.")
@click.option("-a", "array_bits", type=click.IntRange(0, 255), help="Compress a trie's pointers.")
@click.option("-S", "memory", metavar="SIZE", help="The memory budget: 2G, 80%.")
@click.option("-T", "temp_prefix", type=click.Path(), help="Where temporary files go.")
@click.option("-r", "rest", metavar="MODELS", help="Rest costs are not supported.")
@click.option(
    "-w", type=click.Choice(["mmap", "after"]), expose_value=False, help="Accepted, and not needed."
)
def build_binary_command(names: tuple[str, ...], bits: int | None, **flags: Any) -> None:
    """Make a KenLM binary file, as KenLM's build_binary does.

    Without OUTPUT, it prints the size that each layout would have.
    """
    from knflow.formats.arpa.reader import read_counts
    from knflow.formats.kenlm.writer import BinaryOptions

    layouts = ("probing", "trie")
    named = len(names) > 2 or (names[0] in layouts and not Path(names[0]).is_file())
    structure, *paths = names if named else ("probing", *names)
    if structure not in layouts or len(paths) not in (1, 2):
        raise OptionError("give probing or trie, then the ARPA file, and then the binary file.")
    if flags["rest"]:
        raise OptionError("build_binary's -r is not supported. Leave it out: no score needs it.")
    if not 1 < flags["multiplier"] < 1e6:
        raise OptionError("-p must be above 1.")
    if (flags["backoff_bits"] and not bits) or (bits and structure != "trie" and len(paths) > 1):
        raise OptionError("only a trie can be quantised, and -b needs -q. Try: -q 8 -b 8 trie")
    widths = (bits or 0, flags["backoff_bits"] or bits or 0, flags["array_bits"])
    options = BinaryOptions(structure, *widths, flags["multiplier"], not flags["without_words"])
    if len(paths) == 1:
        counts = read_counts(Path(paths[0]))
        _print_sizes([*counts, 0][: max(len(counts), 2)], options)
    else:
        _build(Path(paths[0]), Path(paths[1]), options, flags)

"""`knflow query`: KenLM's program that scores standard input."""

import sys

import click

from workflows.cli.flags import command

_LEVELS = ("summary", "sentence", "word")


@command("query", "knflow query -v summary model.binary < test.txt")
@click.argument("model", type=click.Path(readable=False))
@click.option("-n", "bare", is_flag=True, help="Do not put <s> and </s> around each line.")
@click.option(
    "-v",
    "levels",
    multiple=True,
    type=click.Choice([*_LEVELS, "0", "1", "2"]),
    help="What to print. Repeat it for several; by default, all three.",
)
@click.option("-b", is_flag=True, expose_value=False, help="Accepted: output is never held back.")
@click.option(
    "-l",
    type=click.Choice(["lazy", "populate", "read", "parallel"]),
    expose_value=False,
    help="Accepted: a file is always mapped.",
)
@click.option("--unit", type=click.Choice(["jieba"]), help="Split Chinese text into words first.")
def query_command(model: str, bare: bool, levels: tuple[str, ...], unit: str | None) -> None:
    """Score the words of standard input, as KenLM's query does."""
    from knflow.formats.kinds import model_file
    from knflow.options import TextOptions
    from knflow.query.evaluation import perplexity_of
    from knflow.query.loading import as_kenlm_sees, open_scorer
    from knflow.query.word_report import WordReport, kenlms_ids_for
    from knflow.text.arriving import arriving_lines
    from knflow.text.cleaning import rewrite_chunk
    from knflow.text.unspaced import UnspacedWatch

    by_number = {"0": ["summary"], "1": ["summary", "sentence"], "2": _LEVELS}
    shown = {name for level in levels or _LEVELS for name in by_number.get(level, [level])}
    scorer = as_kenlm_sees(open_scorer(path := model_file(model)), "query")
    kenlms_ids = kenlms_ids_for(path, scorer) if "word" in shown else lambda ids: ids
    total = oov_total = 0.0
    tokens = oovs = 0
    watch = UnspacedWatch(scorer.vocabulary, unit or "kenlm")
    for arrived in arriving_lines("standard input", sys.stdin.buffer):
        chunk = rewrite_chunk(arrived, TextOptions(unit)) if unit else arrived
        if watch.texts_left:
            watch.see(chunk[:1000].decode(errors="ignore"))
        report = WordReport.of(scorer, chunk, not bare)
        sys.stdout.buffer.write(
            report.text(kenlms_ids(report.ids), "word" in shown, "sentence" in shown)
        )
        sys.stdout.buffer.flush()
        oov_log10s = report.log10s[report.ids == 0]
        total += float(report.totals.sum(dtype=float))
        oov_total += float(oov_log10s.sum(dtype=float))
        tokens, oovs = tokens + len(report.ids), oovs + len(oov_log10s)
    if "summary" in shown:
        including = perplexity_of(total, tokens)
        excluding = perplexity_of(total - oov_total, tokens - oovs)
        print(f"Perplexity including OOVs:\t{including!r}".replace("nan", "NaN"))
        print(f"Perplexity excluding OOVs:\t{excluding!r}".replace("nan", "NaN"))
        print(f"OOVs:\t{oovs}\nTokens:\t{tokens}")

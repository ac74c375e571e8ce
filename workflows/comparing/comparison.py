"""`knflow compare`: many models from shared counts, as one Luigi graph."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from knflow.errors import import_extra
from knflow.estimate.probabilities import options_for_smoother
from knflow.options import MAX_ORDER, SizeOptions, SourceOptions
from knflow.query.model import Model, scorer_of
from knflow.runtime.files import refuse_to_overwrite
from knflow.text.sources import Source, is_model
from tasks.graph import PrepareCorpus
from tasks.parameters import announce_last_build, parameters_of
from tasks.session import Session
from tasks.settings.paths import FILE_OPTIONS, absolute
from tasks.stage import Stage
from tasks.stages.counted import Counted
from tasks.stages.finished import reading_report
from workflows.comparing.assessment import assess
from workflows.comparing.recommendation import recommend
from workflows.comparing.report import Comparison
from workflows.comparing.splits import Splits, make_splits
from workflows.comparing.stages import AssessModel, HeldOutCounts, on_plain_file
from workflows.operating.running import run_stages

log = logging.getLogger("knflow")
_PER_SMOOTHER = ("discount", "add_k", "tune", "prune", "prune_entropy")


def _assessment(
    base: Stage, smoothing: str, order: int, tuning: dict[str, Any], test: Path
) -> Stage:
    """Return the stage that measures one smoother at one order on the file `test`.

    Of the user's options in `tuning`, it gets only those that this smoother takes.
    """
    options = options_for_smoother(tuning, smoothing, order)
    return base.stage(AssessModel, test=absolute(str(test)), **options)


def _other_rows(
    paths: Sequence[str], splits: Splits, reference: Stage, warnings: list[str]
) -> list[dict[str, Any]]:
    """Measure the finished models at `paths`, and return a row of the table for each.

    For each whose vocabulary is not that of `reference`, a message is appended to `warnings`.
    """
    rows = []
    for path in paths:
        model = Model(path)
        if scorer_of(model).vocabulary != Counted(reference).unigrams.vocabulary:
            warnings.append(
                f"{path} has another vocabulary, "
                "so its perplexity is not comparable with the others'."
            )
        size = model.path.stat().st_size if model.path else None
        figures = assess(model, [splits.test.read_bytes()])
        rows.append({"model": path, "order": model.order, **figures, "bytes": size})
    return rows


def _is_text(source: Source) -> bool:
    """Return whether a source is the user's text, which no output may overwrite.

    A file that the user named always is. An earlier report in the corpus's folder is not.
    """
    if source.named or not source.is_corpus:
        return source.named
    with source.open() as file:
        return not is_model(file.read(4096))


def compare(
    given: dict[str, Any],
    test: str | None,
    smoothers: list[str],
    orders: list[int],
    others: Sequence[str],
    seed: int,
    scheduler: dict[str, Any],
    outputs: Sequence[Path | None] = (),
) -> Comparison:
    """Build a model for each smoother and order, measure them all, and return the results.

    `given` holds the build options, and `orders` is ascending. Without a `test` file, `seed` draws
    test lines out of the corpus. `others` are finished models to measure too. `scheduler` has
    the arguments of `find_scheduler`.

    `outputs` are the files that the caller is going to write: OptionError is raised if one is also
    an input. A failed stage raises SystemExit.
    """
    import_extra("matplotlib", "plot", "knflow compare")
    for path in others:
        Model(path)  # A missing model should not wait for the builds to say so.
    given = dict(given)
    config = given.pop("config", None)
    session = Session()
    spec = session.spec(given | {"order": MAX_ORDER}, config)  # Each model cuts --prune to its own.
    parameters = parameters_of(spec) | {"order": max(*orders, 2), "smoothing": None}
    parameters |= vars(SourceOptions()) | vars(SizeOptions())  # Whatever the last build had.
    tuning = {name: parameters[name] for name in _PER_SMOOTHER}
    whole = PrepareCorpus(**parameters | dict.fromkeys(tuning)).in_session(session)
    announce_last_build(replace(whole.build.spec, last_build=spec.last_build))
    read = [*whole.build.sources, *whole.build.option_files(test)]
    option_files = [parameters[name] for name in FILE_OPTIONS]
    refuse_to_overwrite(
        outputs, [*(each.name for each in read if _is_text(each)), *others, *option_files]
    )
    with session.locked(whole.build.workspace):
        splits = make_splits(whole.build, test, seed)
        base = whole.stage(PrepareCorpus, **on_plain_file(splits.train)) if splits.train else whole
        models = [_assessment(base, s, n, tuning, splits.test) for n in orders for s in smoothers]
        samples = [path for path in splits.samples if path.stat().st_size > 100]
        smoothed = [s for s in smoothers if s not in ("mle", "stupid-backoff")]
        curve_model = (smoothed or ["modified-kn"])[0], orders[-1]
        curve = [
            _assessment(each, *curve_model, tuning, splits.test)
            for each in (
                *(base.stage(PrepareCorpus, **on_plain_file(path)) for path in samples),
                base,
            )
        ]
        halves = [base.stage(HeldOutCounts, half=absolute(str(path))) for path in samples[-1:]]
        run_stages(list(dict.fromkeys([*models, *curve, *halves])), quiet=True, **scheduler)
    warnings = []
    if splits.leaked_lines:
        warnings.append(
            f"{splits.leaked_lines:,} of {splits.test_lines:,} test lines also occur in "
            "the training text, "
            "which flatters high orders."
        )
    if models[0].options.prune_vocab or models[0].options.prune_threshold(1):
        warnings.append(
            "Pruning has shrunk the vocabulary, so compare these figures only with each other."
        )
    rows = [
        {"model": s.options.smoothing, "order": s.options.order, **s.stored.manifest.facts}
        for s in models
    ]
    rows += _other_rows(others, splits, models[0], warnings)
    for warning in warnings:
        log.warning(warning)
    points = [
        {"tokens": reading_report(stage)["tokens"], **stage.stored.manifest.facts}
        for stage in curve
    ]
    return Comparison(
        corpus=", ".join(Path(name).name for name in whole.options.corpus[:3]),
        table=pd.DataFrame(rows).sort_values("perplexity", kind="stable", ignore_index=True),
        curve=pd.DataFrame(points),
        curve_model=f"{curve_model[0]}, order {curve_model[1]}",
        statistics={n: Counted(curve[-1]).statistics(n).raw for n in range(1, orders[-1] + 1)},
        held_out=pd.DataFrame(
            [row for stage in halves for row in stage.stored.manifest.facts["rows"]]
        ),
        warnings=warnings,
        recommendation=recommend(models, whole.options),
    )

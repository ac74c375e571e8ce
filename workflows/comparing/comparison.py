"""`knflow compare`: many models from shared counts, as one Luigi graph."""

import logging
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd

from knflow.errors import import_extra
from knflow.estimate.probabilities import check_smoothing
from knflow.estimate.smoothers import smoother_class
from knflow.options import ModelOptions, Options, ReadOptions
from knflow.query.model import Model, scorer_of
from tasks.stage import Stage
from tasks.stages.build import Build, given_options
from tasks.stages.counted import Counted
from tasks.stages.finished import input_account
from workflows.comparing.assessment import assess
from workflows.comparing.report import Comparison
from workflows.comparing.splits import Splits, make_splits
from workflows.comparing.stages import AssessModel, HeldOutCounts
from workflows.operating.running import run_stages

log = logging.getLogger("knflow")


def _on_file(build: Build, path: Path) -> Build:
    """The same build, on a file of plain lines."""
    options = replace(
        build.options, corpus=(str(path),), **asdict(ReadOptions("text", encoding="utf-8"))
    )
    return replace(Build.of(options), workspace=build.workspace)


def _variant(build: Build, smoothing: str, order: int) -> Build:
    """Each smoother gets those of the user's options that it takes."""
    takes = smoother_class(ModelOptions(smoothing=smoothing)).takes
    unheeded = {name: None for name in ("discount", "add_k", "tune") if name not in takes}
    variant = build.variant(
        smoothing=smoothing, order=order, prune=build.options.prune[:order], **unheeded
    )
    check_smoothing(variant.options)
    return variant


def _other_rows(
    paths: Sequence[str], splits: Splits, reference: Stage, warnings: list[str]
) -> list[dict[str, Any]]:
    rows = []
    for path in paths:
        model = Model(path)
        if scorer_of(model).vocabulary != Counted(reference).unigrams.vocabulary:
            warnings.append(
                f"{path} has another vocabulary, "
                "so its perplexity is not comparable with the others'."
            )
        size = model.path.stat().st_size if model.path else None
        rows.append(
            {
                "model": path,
                "order": model.order,
                **assess(model, [splits.test.read_bytes()]),
                "bytes": size,
            }
        )
    return rows


def compare(
    given: dict[str, Any],
    test: str | None,
    smoothers: list[str],
    orders: list[int],
    others: Sequence[str],
    seed: int,
    local: bool,
) -> Comparison:
    import_extra("matplotlib", "plot", "knflow compare")
    for path in others:
        Model(path)  # A missing model should not wait for the builds to say so.
    whole = Build.of(Options.of(given_options(given) | {"order": max(*orders, 2)}))
    with whole.workspace.locked():
        splits = make_splits(whole, test, seed)
        build = _on_file(whole, splits.train) if splits.train else whole
        models = [
            AssessModel(build=_variant(build, s, n), test=splits.test)
            for n in orders
            for s in smoothers
        ]
        samples = [_on_file(build, path) for path in splits.samples if path.stat().st_size > 100]
        smoothed = [s for s in smoothers if s not in ("mle", "stupid-backoff")]
        leader = (smoothed or ["modified-kn"])[0], orders[-1]
        curve = [
            AssessModel(build=_variant(each, *leader), test=splits.test)
            for each in (*samples, build)
        ]
        halves = [
            HeldOutCounts(build=build.variant(), half=each.variant()) for each in samples[-1:]
        ]
        run_stages(list(dict.fromkeys([*models, *curve, *halves])), local=local, quiet=True)
    warnings = []
    if splits.leaked_lines:
        warnings.append(
            f"{splits.leaked_lines:,} of {splits.test_lines:,} test lines also occur in "
            "the training text, "
            "which flatters high orders."
        )
    if whole.options.prune_vocab or whole.options.prune_threshold(1):
        warnings.append(
            "Pruning has shrunk the vocabulary, so compare these figures only with each other."
        )
    rows = [
        {"model": s.options.smoothing, "order": s.options.order, **s.target.manifest.facts}
        for s in models
    ]
    rows += _other_rows(others, splits, models[0], warnings)
    for warning in warnings:
        log.warning(warning)
    points = [
        {"tokens": input_account(stage)["tokens"], **stage.target.manifest.facts} for stage in curve
    ]
    return Comparison(
        corpus=", ".join(os.path.basename(name.rstrip("/")) for name in whole.options.corpus[:3]),
        table=pd.DataFrame(rows).sort_values("perplexity", kind="stable", ignore_index=True),
        curve=pd.DataFrame(points),
        curve_model=f"{leader[0]}, order {leader[1]}",
        spectra={n: Counted(curve[-1]).spectra(n).raw for n in range(1, orders[-1] + 1)},
        held_out=pd.DataFrame(
            [row for stage in halves for row in stage.target.manifest.facts["rows"]]
        ),
        warnings=warnings,
    )

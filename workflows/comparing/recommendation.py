"""Which of the compared models to build, and the command that builds it."""

import math
from dataclasses import dataclass, fields, replace

from knflow.options import MAX_ORDER, Options, ReadOptions
from knflow.runtime import system
from knflow.runtime.settings import flag_of
from tasks.stage import Stage

_AS_GOOD = 1.01  # A lower order is preferred if its perplexity is within this factor of the best.


@dataclass(frozen=True)
class Recommendation:
    """This says why a model was chosen, and gives the command line that builds it."""

    reason: str
    command: str


def build_command(options: Options) -> str:
    """Return the command line that builds a model with these options."""
    words = ["knflow", "build", *options.corpus]
    for each in fields(Options):
        value, flag = getattr(options, each.name), flag_of(each.name)
        is_named = value != each.default or each.name in ("smoothing", "order")
        if each.name == "corpus" or value is None or not is_named:
            continue
        if isinstance(value, bool):
            words.append(flag if value else f"--no-{flag[2:]}")
        else:
            words += [flag, *map(str, value if isinstance(value, tuple) else [value])]
    return system.command_line(words)


def _perplexity(stage: Stage) -> float:
    """Return a finished assessment's perplexity, or infinity if it has none."""
    value = stage.stored.manifest.facts.get("perplexity")
    return math.inf if value is None or math.isnan(value) else float(value)


def recommend(models: list[Stage], whole: Options) -> Recommendation | None:
    """Recommend the model of the lowest order whose perplexity is within 1% of the best.

    `models` are finished AssessModel stages. The command takes its corpus and reading options from
    `whole`, which has no test text cut out. Returns None if no perplexity is finite.
    """
    best = min(models, key=_perplexity)
    if math.isinf(lowest := _perplexity(best)):
        return None
    close = [each for each in models if _perplexity(each) <= _AS_GOOD * lowest]
    chosen = min(close, key=lambda each: (each.options.order, _perplexity(each)))
    order, orders = chosen.options.order, {each.options.order for each in models}
    reason = f"Recommended: {chosen.options.smoothing} at order {order}. Its perplexity of "
    if chosen is best:
        reason += f"{lowest:.2f} is the lowest."
    else:
        reason += f"{_perplexity(chosen):.2f} is within 1% of the lowest, and its order is lower."
    if min(orders) < order == max(orders) < MAX_ORDER:
        reason += " A higher order may be better still."
    reading = {each.name: getattr(whole, each.name) for each in fields(ReadOptions)}
    options = replace(chosen.options, corpus=whole.corpus, **reading)
    return Recommendation(reason, build_command(options))

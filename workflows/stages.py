"""The stages that can be started by name."""

from knflow.errors import OptionError
from knflow.settings import nearest
from tasks.stage import Stage
from tasks.stages.components import ClassModel, InduceClasses, RecurrentModel
from tasks.stages.corpus import PrepareCorpus
from tasks.stages.counts import COUNTS, START_COUNTS, EndCounts, MiddleCounts, UnigramCounts
from tasks.stages.finished import PruneEntropy
from tasks.stages.model_files import BuildIndex, CompileModel, ExportSQLite
from tasks.stages.probabilities import PKN, TuneSmoother

_KINDS: list[type[Stage]] = [
    PrepareCorpus,
    UnigramCounts,
    *COUNTS.values(),
    *START_COUNTS.values(),
    EndCounts,
    MiddleCounts,
    TuneSmoother,
    *PKN.values(),
    PruneEntropy,
    ExportSQLite,
    BuildIndex,
    CompileModel,
    InduceClasses,
    ClassModel,
    RecurrentModel,
]
STAGES = {kind.__name__: kind for kind in _KINDS}


def stage_named(name: str) -> type[Stage]:
    by_lower_case = {known.lower(): kind for known, kind in STAGES.items()}
    if name.lower() not in by_lower_case:
        closest = by_lower_case[nearest(name, by_lower_case)].__name__
        raise OptionError(f"there is no stage {name}. Did you mean {closest}?")
    return by_lower_case[name.lower()]

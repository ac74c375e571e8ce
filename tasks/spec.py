"""A build as one value, and the function that works it out from all that can set an option."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from knflow.errors import OptionError
from knflow.estimate.probabilities import options_for_smoother
from knflow.options import (
    MAX_SOURCES,
    SUBWORD_UNITS,
    Options,
    PublishOptions,
    RunOptions,
    SizeOptions,
    SourceOptions,
)
from knflow.runtime.settings import PATH, parse_option
from knflow.text.addresses import is_address, sealed
from tasks.settings.corpus import CorpusItem, corpus_items
from tasks.settings.files import knflow_section, toml_options
from tasks.settings.last_build import LastBuild
from tasks.settings.paths import FILE_OPTIONS, SAMPLE, NamedRelatively, absolute, is_sample

DECLARED = {each.name: each for each in fields(Options)}
# These change neither the result nor its place, so they are no part of a task's id.
TUNING_KNOBS = {each.name for each in fields(RunOptions)} - {"output_dir"} | {
    "keep",
    "publish_anyway",
}
# The records of knflow 1.1 lack these options.
_NOT_IN_1_1 = vars(PublishOptions()) | vars(SourceOptions()) | vars(SizeOptions())
_NOT_IN_1_1 |= {"uppercase": False}
_WEIGHABLE = (
    "modified-kn",
    "kn",
    "kn-raw",
    "absolute",
)  # Their shares are linear in the discounts.


def option_value(name: str, value: Any) -> Any:
    """Parse one option, and make its paths absolute. Raises OptionError for a bad value."""
    if name == "corpus":
        return corpus_items(value) or None
    if value is None or isinstance(value, NamedRelatively):
        return value
    parsed = parse_option(DECLARED[name], value)
    if name == "output_dir" and is_address(sealed(parsed)):
        raise OptionError(
            f"--output-dir cannot be {sealed(parsed)}. Name a folder on this machine."
        )
    return absolute(parsed) if DECLARED[name].metadata["kind"] is PATH else parsed


def _check_sources(options: Options, sources: int) -> None:
    """Raise OptionError unless a corpus of so many arguments can be weighed as `options` ask."""
    weights = options.source_weights
    if options.weigh_sources and weights:
        raise OptionError(
            "--weigh-sources fits the weights, and --source-weights gives them. Pass one."
        )
    if options.weigh_sources and not options.tune:
        raise OptionError(
            "--weigh-sources needs held-out text like the text to come. Pass --tune FILE."
        )
    if weights and len(weights) != sources:
        raise OptionError(
            f"--source-weights has {len(weights)} weight(s) for {sources} source(s). Give one for "
            "each argument. A folder, or a glob in quotes, is one source."
        )
    if not 2 <= sources <= MAX_SOURCES:
        raise OptionError(
            f"from 2 to {MAX_SOURCES} sources can be weighed, and the corpus has {sources}. Each "
            "argument is one source, whether it is a file, a folder or a glob in quotes."
        )
    if options.smoothing not in _WEIGHABLE:
        raise OptionError(
            f"--smoothing {options.smoothing} cannot weigh sources. Pass one of "
            f"{', '.join(_WEIGHABLE)}, or build a model of each and use `knflow mix`."
        )


@dataclass(frozen=True)
class BuildSpec:
    """A build with every option settled. It means the same in any process and any folder."""

    options: Options  # With absolute paths. Its corpus lacks the items that are Luigi tasks.
    corpus: tuple[CorpusItem, ...]
    relative: frozenset[str] = field(default=frozenset(), compare=False)  # Named by relative paths.
    last_build: LastBuild | None = field(default=None, compare=False)  # If it goes on from that.
    is_by_default: bool = field(default=False, compare=False)  # The sample, which no one named.

    @classmethod
    def of(cls, values: Mapping[str, Any], **origin: Any) -> Self:
        """Return the build with these options and the defaults. Raises OptionError if invalid."""
        parsed = {name: option_value(name, value) for name, value in values.items()}
        corpus = parsed["corpus"]
        paths = [item for item in corpus if isinstance(item, str)]
        named = [*paths, *map(parsed.get, FILE_OPTIONS)]
        relative = frozenset(name for name in named if isinstance(name, NamedRelatively))
        if (options := Options.of(parsed | {"corpus": paths})).has_sources:
            _check_sources(options, len(corpus))
        return cls(options, corpus, relative, **origin)

    def values(self) -> dict[str, Any]:
        """Return the options by name, in the form that `of` takes."""
        values = vars(self.options) | {"corpus": self.corpus}
        files = {name: values[name] for name in FILE_OPTIONS if values[name] in self.relative}
        return values | {name: NamedRelatively(path) for name, path in files.items()}


def significant(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of a build's options that can change what it makes."""
    values = _NOT_IN_1_1 | {k: v for k, v in values.items() if v != [] or k not in _NOT_IN_1_1}
    return {k: v for k, v in values.items() if k not in TUNING_KNOBS and k != "output_dir"}


def _from_files(config: str | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the options that always apply here, and those of a TOML file chosen for this run."""
    section, usual = knflow_section(config)
    if config in (None, usual):
        return section | toml_options(usual), {}
    return section, toml_options(config)


def output_folder(given: str | None, config: str | None = None) -> str:
    """Return the folder that was given, or else the configured one, or else the default."""
    configured, chosen = ({}, {}) if given else _from_files(config)
    named = given or (configured | chosen).get("output_dir")
    return str(option_value("output_dir", named or DECLARED["output_dir"].default))


def _inherited(last: LastBuild, folder: str, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the last build's options with `changes`, less those that the changes rule out."""
    smoothing, order = (option_value(name, changes.get(name)) for name in ("smoothing", "order"))
    options = options_for_smoother(Options.known(last.options), smoothing, order)
    options["corpus"] = [last.relocated(name, folder) for name in options["corpus"]]
    for name in filter(options.get, FILE_OPTIONS):
        options[name] = last.relocated(options[name], folder)
    if changes.get("unit", "tokenizer") not in SUBWORD_UNITS:
        options["tokenizer"] = None
    if any(option_value(name, changes.get(name)) for name in ("lowercase", "uppercase")):
        options |= {"lowercase": False, "uppercase": False}
    options["publish_anyway"] = False
    if changes.keys() & vars(SourceOptions()).keys():
        options |= vars(SourceOptions())  # Each of the two rules the other out.
    if "layout" in changes:
        options["quantize"] = None  # It would imply the small layout.
    if all(map(is_sample, options["corpus"])):  # knflow may have been installed elsewhere since.
        options["corpus"] = [str(SAMPLE)]
    return options | dict(changes)


def resolve(given: Mapping[str, Any], config: str | None = None, rerun: bool = False) -> BuildSpec:
    """Return the build that the options in `given` ask for. Raises OptionError if it is invalid.

    They win over the TOML file `config`, and that over the [knflow] section of Luigi's settings.
    If none of these names a corpus, the output folder's last build supplies it, with its other
    options; in a new folder it is the sample. A `rerun` always goes on from the last build, and
    only `given` and `config` change that.

    No file is written. None is read either, if a corpus is named and no TOML file is.
    """
    folder = output_folder(given.get("output_dir"), config)
    configured, chosen = ({}, toml_options(config)) if rerun else _from_files(config)
    chosen |= {**given, "output_dir": folder}
    options = configured | chosen
    if options.get("corpus") and not rerun:
        return BuildSpec.of(options)
    last = LastBuild.required(folder) if rerun else LastBuild.read(folder)
    if not last:
        return BuildSpec.of(options | {"corpus": SAMPLE}, is_by_default=True)
    # The last build already heeded Luigi's settings, or overrode them. Only an edit since counts.
    before = configured if last.configured is None else last.configured
    edited = {name: value for name, value in configured.items() if before.get(name) != value}
    changes = {k: v for k, v in (edited | chosen).items() if k != "corpus" or v}
    return BuildSpec.of(_inherited(last, folder, changes), last_build=last)

"""A corpus's items, and the text in which Luigi shows them and hands them to other workers.

The dashboard's "Command to re-run" puts each value between double quotes, for a shell. So a value
that a shell would change there is written as JSON, with the dangerous characters escaped.
"""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import luigi
from luigi.parameter import ParameterException
from luigi.task import flatten_output
from luigi.task_register import TaskClassException, load_task

from knflow.errors import OptionError
from knflow.options import Options
from knflow.runtime.settings import parse_option
from knflow.text.addresses import sealed
from tasks.settings.paths import NamedRelatively, absolute

_UNSAFE = re.compile(r"[$`!\x00-\x1f\x7f\ud800-\udfff]")


@dataclass(frozen=True)
class UnknownTask:
    """A task that makes the corpus, but whose class this process cannot import.

    That is so for a task defined in a script, when a stage is rerun from the dashboard or given to
    an assistant. The task has run by then, so the paths of its output are enough.
    """

    description: str  # As JSON, so that it can be hashed.
    paths: tuple[str, ...]


CorpusItem = str | luigi.Task | UnknownTask


def _target_path(target: Any) -> str:
    """Return the path of a Luigi target, or raise OptionError if it has none.

    The absolute path of a target from luigi.contrib.hdfs becomes an hdfs:// address, and any
    address is sealed.
    """
    if not isinstance(path := getattr(target, "path", None), str):
        raise OptionError(
            f"the corpus cannot be a {type(target).__name__}, which has no path. "
            "Give a task whose output has a path or an address."
        )
    on_hdfs = any(kind.__module__.startswith("luigi.contrib.hdfs") for kind in type(target).mro())
    return f"hdfs://{path}" if on_hdfs and path.startswith("/") else sealed(path)


def corpus_items(value: Any) -> tuple[CorpusItem, ...]:
    """Return a path, a task, a target or a list of those as a tuple of absolute paths and tasks."""

    def item(given: Any) -> CorpusItem:
        if isinstance(given, luigi.Task | UnknownTask | NamedRelatively):
            return given
        path = _target_path(given) if isinstance(given, luigi.Target) else given
        return absolute(parse_option(Options.__dataclass_fields__["corpus"], [path])[0])

    if isinstance(value, str) and not isinstance(value, NamedRelatively):
        value = [line for line in value.split("\n") if line]
    elif not isinstance(value, list | tuple):
        value = [] if value is None else [value]
    return tuple(map(item, value))


def paths_of(item: CorpusItem) -> list[str]:
    """Return the paths that one item of a corpus stands for."""
    if isinstance(item, luigi.Task):
        return [_target_path(target) for target in flatten_output(item)]
    return [item] if isinstance(item, str) else list(item.paths)


def _safe_json(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False, sort_keys=True)
    return _UNSAFE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def name_as_text(name: str) -> str:
    """Return a name or a path as it is, or as a JSON string if it would not arrive unchanged."""
    return _safe_json(name) if _UNSAFE.search(name) or name[0] in '"[-' else name


def name_from_text(text: str) -> str:
    """Return the name that `name_as_text` wrote. Text that is no JSON string is left as it is."""
    with suppress(ValueError):
        return json.loads(text) if text.startswith('"') else text
    return text


def _described(item: CorpusItem, with_paths: bool) -> Any:
    if isinstance(item, str):
        return item
    if isinstance(item, UnknownTask):
        description = json.loads(item.description)
    else:
        description = {"task": item.task_family, "module": item.task_module}
        description["params"] = item.to_str_params()
    if with_paths:
        with suppress(Exception):  # A task may not know its output until it has run.
            description["paths"] = list(map(absolute, paths_of(item)))
    return description


def corpus_as_text(corpus: tuple[CorpusItem, ...], with_paths: bool) -> str:
    """Return a corpus of one path as that path, and any other as a JSON list.

    A task is an object with its family, its module and its parameters. `with_paths` adds the paths
    of its output, for a process that cannot import it.
    """
    if len(corpus) == 1 and isinstance(corpus[0], str):
        return name_as_text(corpus[0])
    return _safe_json([_described(item, with_paths) for item in corpus])


def _task_from(description: dict[str, Any]) -> luigi.Task | UnknownTask:
    paths = tuple(description.pop("paths", ()))
    try:
        return load_task(description.get("module"), description["task"], description["params"])
    except (ImportError, TaskClassException, ParameterException, KeyError) as error:
        if paths:
            return UnknownTask(json.dumps(description, sort_keys=True), paths)
        raise OptionError(
            f"--corpus names a task that cannot be loaded ({error!r}). "
            "Put its module on PYTHONPATH, or name its files."
        ) from None


def corpus_from_text(text: str) -> list[CorpusItem]:
    """Return the items that `corpus_as_text` wrote, or the paths that a person gave, one a line.

    Raises OptionError for a task that cannot be loaded and whose paths are not given.
    """
    try:
        items = json.loads(text) if text.startswith("[") else None
    except ValueError:
        items = None
    if items and all(isinstance(item, str | dict) for item in items):
        return [item if isinstance(item, str) else _task_from(item) for item in items]
    return [name_from_text(line) for line in text.split("\n") if line]

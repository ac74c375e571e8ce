"""The options of `knflow.options` as Luigi parameters."""

from dataclasses import fields
from typing import Any

import luigi

from knflow.options import CONFIG_HELP, Options
from knflow.settings import SWITCH, Kind


class OptionParameter(luigi.Parameter[Any]):
    """It carries the value as typed, or None. `Options` parses it, so the messages are the same."""

    def __init__(self, kind: Kind | None, help: str) -> None:
        super().__init__(default=None, description=help.replace("%", "%%"))
        self.kind = kind

    def serialize(self, value: Any) -> str:
        return " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)

    def normalize(self, value: Any) -> Any:
        return tuple(value) if isinstance(value, list) else value

    def _warn_on_wrong_param_type(self, name: str, value: Any) -> None:
        pass

    def _parser_kwargs(self, *args: Any, **kwargs: Any) -> dict[str, Any]:  # type: ignore[override]
        settings: dict[str, Any] = super()._parser_kwargs(*args, **kwargs)
        if self.kind is SWITCH:
            return settings | {"nargs": "?", "const": "true", "metavar": "true|false"}
        if self.kind and self.kind.many:
            return settings | {"nargs": "+", "action": "extend"}
        return settings


def _with_parameters() -> type[luigi.Task]:
    declared = {
        each.name: OptionParameter(each.metadata["kind"], each.metadata["help"])
        for each in fields(Options)
        if each.name != "workers"  # That flag is Luigi's own.
    }
    members = {
        **declared,
        "config": OptionParameter(None, CONFIG_HELP),
    }
    return type("TaskWithOptions", (luigi.Task,), members)


TaskWithOptions: Any = _with_parameters()

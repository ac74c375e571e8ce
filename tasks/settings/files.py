"""Read the options in Luigi's settings, luigi.cfg or luigi.toml, and in knflow's TOML files."""

import configparser
from os.path import exists
from pathlib import Path
from typing import Any

import luigi.configuration

from knflow.errors import OptionError
from knflow.options import Options
from knflow.runtime.settings import read_toml
from knflow.text.addresses import sealed
from tasks.settings.paths import CONFIG

NO_CONFIG = "none"


def is_luigi_toml() -> bool:
    """Return whether Luigi takes its settings from TOML, as with LUIGI_CONFIG_PARSER=toml."""
    return isinstance(luigi.configuration.get_config(), luigi.configuration.LuigiTomlParser)


def luigi_section(name: str) -> dict[str, Any]:
    """Return a section of Luigi's settings, or {} if there is none. Dashes in keys become `_`.

    Raises OptionError for a value in which Luigi cannot fill in a `%` or a `${NAME}`.
    """
    try:
        section = dict(luigi.configuration.get_config()[name])
    except KeyError:
        return {}
    except configparser.InterpolationError as error:
        is_variable = "environment variable" in error.message
        cause = "names an environment variable that is not set" if is_variable else "has a %"
        advice = "Set it" if is_variable else "Write %% for a percent sign"
        raise OptionError(f"luigi.cfg, [{name}]: {error.option} {cause}. {advice}.") from None
    return {key.replace("-", "_"): value for key, value in section.items()}


def set_luigi_setting(section: str, name: str, value: Any) -> None:
    """Change one of Luigi's settings for this process. `name` is spelled as Luigi asks for it."""
    if not is_luigi_toml():  # There, values have types, and a dash is not the same as `_`.
        name, value = name.replace("-", "_"), str(value).replace("%", "%%")
    luigi.configuration.get_config().set(section, name, value)


def set_luigi_default(section: str, name: str, value: Any) -> None:
    """Give one of Luigi's settings a value, unless the user has."""
    set_luigi_setting(section, name, luigi_section(section).get(name.replace("-", "_"), value))


def _sealed(value: Any) -> Any:
    """Return settings with each address sealed, since the last build's record has them."""
    if isinstance(value, dict):
        return {name: _sealed(each) for name, each in value.items()}
    if isinstance(value, list):
        return list(map(_sealed, value))
    return "\n".join(map(sealed, value.split("\n"))) if isinstance(value, str) else value


def knflow_section(config: str | None = None) -> tuple[dict[str, Any], str | None]:
    """Return the options in Luigi's [knflow] section, and the TOML file that it names.

    If `config` is "none", the section does not apply, and both are empty.
    """
    section = {} if config == NO_CONFIG else luigi_section("knflow")
    usual = section.pop("config", None) or None
    place = f"luigi.{'toml' if is_luigi_toml() else 'cfg'}, [knflow]"
    return _sealed(Options.known(section, place)), usual


def toml_options(name: str | None) -> dict[str, Any]:
    """Return the options of the TOML file of this name, or else of that preset; {} for "none"."""
    if not name or name == NO_CONFIG:
        return {}
    path = Path(name).expanduser()
    preset = CONFIG / f"{path.name.removesuffix('.toml')}.toml"
    if not exists(path) and path.parent in (Path(), Path("config")) and exists(preset):
        path = preset
    if not exists(path):
        presets = ", ".join(sorted(each.stem for each in CONFIG.glob("*.toml")))
        raise OptionError(f"--config {sealed(name)}: no such file here. The presets are {presets}.")
    return _sealed(Options.known(read_toml(path), str(path)))


def configured_options() -> dict[str, Any]:
    """Return what Luigi's settings give every build, themselves or through their TOML file."""
    section, usual = knflow_section()
    return section | toml_options(usual)

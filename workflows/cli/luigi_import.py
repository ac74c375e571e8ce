"""Import Luigi so that it accepts a luigi.cfg from any editor.

Luigi reads that file while it is imported, in the locale's encoding and without regard for a
byte-order mark. So it is imported where it finds none, and is then handed the decoded text.
"""

import configparser
import os
import sys
from contextlib import chdir
from pathlib import Path

from knflow.errors import OptionError, require_own_package
from knflow.runtime.settings import read_settings_text

_NAMED = "LUIGI_CONFIG_PATH"


def import_luigi() -> None:
    """Import Luigi, unless it is loaded already. Raises OptionError if luigi.cfg is not valid."""
    require_own_package("tasks")
    if "luigi" in sys.modules:
        return
    named = os.environ.get(_NAMED, "")
    paths = [Path(name) for name in ("client.cfg", "luigi.cfg", named) if os.path.isfile(name)]
    if os.environ.get("LUIGI_CONFIG_PARSER") == "toml" or named.endswith(".toml"):
        paths = []
    try:
        if paths:
            os.environ.pop(_NAMED, None)
        with chdir(Path(__file__).parent if paths else Path()):
            import luigi.configuration
        for path in paths:
            luigi.configuration.get_config().read_string(read_settings_text(path), str(path))
    except (configparser.Error, ValueError) as error:
        raise OptionError(
            f"Luigi's settings are not valid: {' '.join(str(error).split())}"
        ) from None
    finally:
        os.environ.update({_NAMED: named} if named else {})

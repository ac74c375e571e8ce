"""A Java that starts quickly. The cluster tests start hundreds of short-lived JVMs."""

import shlex
import shutil
from pathlib import Path

from support import lacking, process, write

_WRAPPER = """#!/bin/bash
jars={jars} home={home}
arguments=()
for each in "$@"; do
  [ "$last" = -cp ] && arguments+=("$jars:$each") || arguments+=("$each")
  last=$each
done
sharing=-XX:DumpLoadedClassList=$home/$$.classes
[ -e "$home/classes.jsa" ] && sharing=-XX:SharedArchiveFile=$home/classes.jsa
CLASSPATH=$jars:$CLASSPATH exec {java} -XX:+UseSerialGC -XX:TieredStopAtLevel=1 \\
  "$sharing" "${{arguments[@]}}"
"""


class QuickJava:
    """A JAVA_HOME whose JVMs note the classes that they load, and later map them from an archive.

    That is Java's class data sharing, which needs the archived jars first on the class path.
    """

    def __init__(self, home, jars):
        self.home, self._jars = Path(home), f"{jars}/*"
        self._java = shutil.which("java") or lacking("Java")
        values = {"jars": self._jars, "home": self.home, "java": self._java}
        quoted = {name: shlex.quote(str(value)) for name, value in values.items()}
        write(self.home / "bin" / "java", _WRAPPER.format(**quoted)).chmod(0o755)

    def archive_once_loaded(self, name):
        """Make the archive, if there is none and some JVM has loaded the class of this name."""
        if (archive := self.home / "classes.jsa").exists():
            return
        lists = (each.read_text().split("\n")[:-1] for each in self.home.glob("*.classes"))
        classes = dict.fromkeys(line.partition(" id: ")[0] for lines in lists for line in lines)
        if name.replace(".", "/") in classes:
            listed, new = write(self.home / "list", "\n".join(classes)), self.home / "new.jsa"
            flags = [f"-XX:SharedClassListFile={listed}", f"-XX:SharedArchiveFile={new}"]
            process(self._java, "-Xshare:dump", *flags, "-cp", self._jars)
            new.rename(archive)

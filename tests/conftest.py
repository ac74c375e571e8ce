import os
import socket
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

# A port that is ours and that no one listens on, so that no test finds someone's luigid.
_closed = socket.socket()
_closed.bind(("127.0.0.1", 0))
_folder = tempfile.TemporaryDirectory()
_settings = Path(_folder.name, "luigi.cfg")
_settings.write_text(
    f"[core]\nscheduler_host=127.0.0.1\nscheduler_port={_closed.getsockname()[1]}\n"
)
os.environ["LUIGI_CONFIG_PATH"] = str(_settings)
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["OMP_WAIT_POLICY"] = "PASSIVE"  # PyTorch's spinning threads crawl beside other tests.
if sys.platform == "win32" and "WINEPREFIX" in os.environ:
    import _winapi

    del _winapi.CopyFile2  # Wine lacks this call, and shutil.copy2 can do without it.

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(  # For kernels that run as Python.
    "quick", settings.get_profile("seeded"), max_examples=6, phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("seeded")

from support import SAMPLE, free_port, knflow_command, lacking, write  # noqa: E402


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "hadoop" in item.fixturenames:
            item.add_marker(pytest.mark.hadoop)


@pytest.fixture(scope="session")
def data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        lacking("the reference data in ../shared/data, which is not part of the project")
    return folder


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def sample_folder(tmp_path_factory):
    """A finished build of the sample. Tests must not change it."""
    folder = tmp_path_factory.mktemp("sample")
    knflow_command("build", SAMPLE, "--output-dir", folder)
    return folder


@pytest.fixture(scope="session")
def sample_model(sample_folder):
    import knflow

    return knflow.Model(sample_folder)


@pytest.fixture(scope="session")
def browser():
    import shutil

    from support import required

    chromium = shutil.which("chromium") or lacking("Chromium")
    quiet = ["--disable-background-networking", "--disable-component-update", "--no-first-run"]
    with required("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


@pytest.fixture(scope="session")
def hadoop_daemons(tmp_path_factory):
    from clusters import running_cluster

    yield from running_cluster(tmp_path_factory.mktemp("hadoop"))


@pytest.fixture
def hadoop(hadoop_daemons, monkeypatch):
    hadoop_daemons.java.archive_once_loaded("org.apache.hadoop.streaming.PipeMapper")
    for name, value in hadoop_daemons.environment.items():
        monkeypatch.setenv(name, value)
    return hadoop_daemons


@pytest.fixture
def web():
    from servers import WebServer, serving

    with serving(WebServer()) as server:
        yield server


@pytest.fixture(scope="session")
def object_store(tmp_path_factory):
    from servers import ObjectStore

    with ObjectStore().running(tmp_path_factory.mktemp("s3")) as store:
        yield store


@pytest.fixture
def hadoop_with_s3(hadoop, object_store, monkeypatch):
    """Hadoop with a driver for s3a://, which also serves s3://."""
    from clusters import s3_settings

    monkeypatch.setenv("HADOOP_CLASSPATH", str(Path("aws/jars/*").resolve()))
    with s3_settings(hadoop, object_store, Path("aws").resolve()):
        yield hadoop


@pytest.fixture
def port(monkeypatch):
    """A free port, on which builds in the working folder look for a dashboard."""
    found = free_port()
    settings = write("test.cfg", f"[core]\nscheduler_host=127.0.0.1\nscheduler_port={found}\n")
    monkeypatch.setenv("LUIGI_CONFIG_PATH", str(settings.resolve()))
    return found


@pytest.fixture
def luigi_settings():
    """A function that adds sections to Luigi's settings in this process, until the test ends."""
    import luigi

    settings = luigi.configuration.get_config()
    before = set(settings.sections())
    yield settings.read_dict
    for name in set(settings.sections()) - before:
        settings.remove_section(name)

"""Reading from a web server and through fsspec's other drivers, and the secrets in addresses."""

import base64
import gzip
import io
import random
import sys
import zipfile
from pathlib import Path

import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from support import SAMPLE, SAMPLE_LINES, knflow_command, process, required, tarred, write, zipped

import knflow
from knflow.text.addresses import keyring, scrubbed, sealed, unsealed
from knflow.text.remote import stream
from knflow.text.sources import find_sources
from workflows.cli import cli

TEXT = SAMPLE.read_bytes()


@pytest.fixture(autouse=True)
def _without_waiting(monkeypatch):
    monkeypatch.setattr(stream, "_WAITS", (0,) * len(stream._WAITS))


def lines(address):
    return list(knflow.read_lines(address))


@pytest.mark.parametrize(
    "address",
    [
        "https://ann:s3cret@host/a.csv",
        "https://s3cret@host/a.csv",
        "https://ann:s3@cret@host:8443/a.csv",
        "s3://KEY:s3cret/with/slashes@bucket/a.csv",
        "https://host/a.csv?X-Amz-Date=20240101&X-Amz-Signature=s3cret",
        "https://host/a.csv?under_any_name=s3cret",
        "az://container/a.csv?sv=2024&sig=s3cret",
        "zip://a.csv::sftp://ann:s3cret@host/a.csv",
    ],
)
def test_a_sealed_address_has_no_secret_and_keeps_its_suffix(address):
    found = sealed(address)
    assert "cret" not in found and found.endswith("/a.csv")
    assert (unsealed(found), sealed(found)) == (address, found)
    assert "cret" not in scrubbed(f"cannot open '{address}', or s3cret")


@pytest.mark.parametrize(
    "name",
    [
        "abfs://container@account.example/a.txt",
        "hf://datasets/ann/news@main/a.txt",
        "hdfs://host:8020/part-0000?/a@b",
        "https://host:8443/@ann/a.txt",
        "http://[::1]:80/a.txt",
        "a:b@c?d=e",
    ],
)
def test_a_name_without_a_secret_stays(name):
    assert sealed(name) == name


def test_a_new_signature_is_the_same_address_but_another_file_is_not():
    first, second, other = (
        sealed(f"https://host/get?id={file}&Expires={day}&Signature=s{day}")
        for file, day in ((1, 1), (1, 2), (2, 2))
    )
    assert first == second != other
    assert unsealed(first).endswith("s2")
    keyring.clear()
    with pytest.raises(knflow.InputError, match="Give the whole address again"):
        unsealed(first)


FILES = {"a.txt": "a", "新 闻.txt": "b", "x/c.txt": "c", "x/y/d.csv": "text\nd", "z/c.txt": "e"}
LEFT_OUT = {"README.md": "no", "_SUCCESS": "no", ".git/a.txt": "no", "x/_temporary/a.txt": "no"}


@pytest.fixture(params=["web", "memory"])
def folder(request, web):
    files = {f"d/{name}": f"{text}\n".encode() for name, text in (FILES | LEFT_OUT).items()}
    web.files = files | {"d2/a.txt": b"no\n"}
    memory = required("fsspec").filesystem("memory")
    memory.pipe({f"/bucket/{name}": data for name, data in web.files.items()})
    yield f"{web.url}/d" if request.param == "web" else "memory://bucket/d"
    memory.rm("/bucket", recursive=True)


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("", "abcde"),
        ("/", "abcde"),
        ("/*.txt", "ab"),
        ("/*/c.txt", "ce"),
        ("/[x]", "cd"),
        ("/**/*.txt", "abce"),
        ("/**", "abcde"),
        ("/x/y/*", "d"),
        ("/新 闻.txt", "b"),
        ("/README.md", "no"),
    ],
)
@pytest.mark.cross_section
def test_folders_and_globs(folder, pattern, expected):
    assert "".join(sorted(lines(folder + pattern))) == expected


@pytest.mark.parametrize("name", ["/missing.txt", "/missing/", "/*.missing"])
def test_what_is_missing_is_named(folder, name):
    with pytest.raises(knflow.InputError) as error:
        lines(folder + name)
    assert str(error.value).startswith(f"{folder}{name}: no such file or folder")


def test_a_chain_of_drivers():
    archive = write("all.zip", zipped({"a.txt": "a\n", "b.md": "b\n"})).resolve()
    assert lines(f"zip://*.txt::file://{archive.as_posix()}") == ["a"]


def test_a_member_changes_with_its_archive(web):
    versions = set()
    for text in (b"a\n", b"b\n"):
        web.files["all.tar"] = tarred({"a.txt": text})
        [source] = find_sources([f"tar://a.txt::{web.url}/all.tar"])
        versions.add(source.version)
    assert len(versions) == 2


@pytest.mark.cross_section
def test_a_cache_a_path_and_colons_in_a_name(web):
    memory = required("fsspec").filesystem("memory")
    memory.pipe("/odd/c::d.txt", b"a\n")
    assert lines("simplecache::memory://odd/") == ["a"]
    memory.rm("/odd", recursive=True)
    web.files["a"] = b"a\n"
    assert lines(Path(f"{web.url}/a")) == ["a"]
    for flags in (["info", "-m"], ["build", SAMPLE, "--config"]):
        said = CliRunner().invoke(cli, [*map(str, flags), f"http://a:s3cret@{web.host}/a"]).stderr
        assert web.host in said and "s3cret" not in said


def test_a_folder_of_over_a_thousand_files(web):
    web.files = {f"d/{k:04d}.txt": f"{k}\n".encode() for k in range(1100)}
    assert lines(f"{web.url}/d/") == list(map(str, range(1100)))
    assert len(web.fetched) == 1100


@pytest.mark.parametrize("wrapped", [bytes, gzip.compress])
@pytest.mark.cross_section
def test_a_cut_connection_goes_on_from_where_it_stopped(web, wrapped):
    web.files["a"], web.cut = wrapped(TEXT), lambda body: body[:1000]
    assert lines(f"{web.url}/a") == SAMPLE_LINES
    assert sorted({start for _, start in web.fetched}) == list(range(0, len(web.files["a"]), 1000))


def test_a_server_without_ranges_sends_the_start_again(web):
    cuts = iter([3000, 2000, 5000])
    web.files["a"], web.has_ranges, web.cut = TEXT, False, lambda body: body[: next(cuts, None)]
    assert lines(f"{web.url}/a") == SAMPLE_LINES


def test_a_file_that_never_comes_whole_is_an_error(web):
    web.files["a"], web.has_ranges, web.cut = TEXT, False, lambda body: body[:9000]
    with pytest.raises(knflow.InputError, match=f"cannot read {web.url}/a in 5 tries"):
        list(knflow.read_lines(f"{web.url}/a", errors="skip"))


def test_two_versions_of_a_file_are_never_joined(web):
    def cut_and_change(body):
        web.files["a"] = TEXT.swapcase()[::-1]
        return body[:1000]

    web.files["a"], web.cut = TEXT, cut_and_change
    with pytest.raises(knflow.InputError, match="changed while it was read"):
        lines(f"{web.url}/a")


def test_a_busy_server_is_asked_again(web):
    busy = iter([503, 503, 429, None, 500])
    web.files["a"], web.refusal = b"a\n", lambda *_: next(busy, None)
    assert lines(f"{web.url}/a") == ["a"]


@pytest.mark.parametrize("has_ranges", [True, False])
def test_formats_that_need_random_access(web, has_ranges):
    import pandas as pd

    pd.DataFrame({"text": SAMPLE_LINES}).to_parquet(table := io.BytesIO())
    with zipfile.ZipFile(archive := io.BytesIO(), "w") as members:
        members.writestr("z.bin", bytes(3 << 20))
        members.writestr("a.txt", TEXT)
    web.files, web.has_ranges = (
        {"a.parquet": table.getvalue(), "a.zip": archive.getvalue()},
        has_ranges,
    )
    assert lines(f"{web.url}/a.parquet") == lines(f"{web.url}/a.zip") == SAMPLE_LINES


@pytest.mark.cross_section
@given(st.lists(st.tuples(st.integers(0, 3 << 20), st.integers(0, 2 << 20)), max_size=4))
def test_seeking_gives_the_files_own_bytes(web, reads):
    web.files["a"] = data = random.Random(0).randbytes(5 << 19)
    web.cut = lambda body: body[:700_000]
    with find_sources([f"{web.url}/a"])[0].open() as file:
        for start, size in reads:
            file.seek(start)
            assert file.read(size) == data[start : start + size]


def test_a_signature_goes_as_it_was_given_and_holds_only_for_get(web):
    query = "Credential=a%2Fb%2B&Signature=c%3D~d"
    web.files = {"a.csv": b"id,text\n1,a\n", "empty": b""}
    web.refusal = lambda method, asked, _: None if (method, asked) == ("GET", query) else 403
    assert lines(f"{web.url}/a.csv?{query}") == ["a"]
    assert lines(f"{web.url}/empty?{query}") == []
    said = knflow_command("preview", f"{web.url}/a.csv?Signature=s3cret", status=1).stderr
    assert f"{web.host}/a.csv is refused (HTTP 403" in said and "s3cret" not in said


@pytest.mark.cross_section
def test_a_password_comes_from_the_address_or_from_netrc(web, monkeypatch):
    right = "Basic " + base64.b64encode(b"ann:p@ss/word").decode()
    web.files["d/a"], web.refusal = b"a\n", lambda _, __, given: None if given == right else 401
    assert lines(f"http://ann:p%40ss%2Fword@{web.host}/d/") == ["a"]
    with pytest.raises(knflow.InputError, match=f"access to {web.url}/d/a is refused"):
        lines(f"{web.url}/d/a")
    monkeypatch.setenv("NETRC", str(write("rc", "machine 127.0.0.1 login ann password p@ss/word")))
    reading = f"import knflow; print(*knflow.read_lines('{web.url}/d/a'))"
    assert process(sys.executable, "-c", reading).stdout == "a\n"


@pytest.mark.parametrize(
    ("address", "missing", "advice"),
    [
        ("http://127.0.0.1:1/a", "fsspec", 'pip install ".[remote]"'),
        ("s3://bucket/a", "s3fs", "pip install s3fs"),
        ("sftp://127.0.0.1:1/a", "paramiko", "pip install paramiko"),
        ("nowhere://a/b", "nothing", "no driver for nowhere://"),
    ],
)
def test_a_missing_driver_gives_its_install_command(address, missing, advice, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("HADOOP_HOME", raising=False)
    code = f"import sys; sys.modules[{missing!r}] = None; from workflows.cli import main; main()"
    said = process(sys.executable, "-c", code, "build", address, status=1).stderr
    assert address in said and advice in said

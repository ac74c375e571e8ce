"""A wrapped file is read to its last byte or refused, as its format's own program would have it."""

import bz2
import gzip
import lzma
import random
import shutil
import subprocess
import zlib
from itertools import accumulate

import pytest
from support import SAMPLE_LINES, knflow_command, lacking, tarred, write, zipped

import knflow
from knflow.text.compression import zstd

PARTS = ["".join(f"{s}\n" for s in SAMPLE_LINES[at : at + 9]).encode() for at in (0, 9, 18)]
WHOLE = b"".join(PARTS)
MEMBERS = dict(zip("abc", PARTS, strict=True))


def zstd_compress(data):
    return zstd.compress(data, options={zstd.CompressionParameter.checksum_flag: 1})


# A suffix, the pieces of a sound file, and the command that unpacks it.
WRAPPERS = {
    "gz": (list(map(gzip.compress, PARTS)), "gzip -dc"),
    "bz2": (list(map(bz2.compress, PARTS)), "bzip2 -dc"),
    "xz": (list(map(lzma.compress, PARTS)), "xz -dc"),
    "zst": (list(map(zstd_compress, PARTS)), "zstd -dcq"),
    "deflate": (list(map(zlib.compress, PARTS)), None),
    "zip": ([zipped(MEMBERS)], "unzip -p"),
    "tar": ([tarred(MEMBERS)], "tar -xOif"),
    "tar.gz": ([gzip.compress(tarred(MEMBERS))], "tar -xOif"),
}


def text_in(name, data):
    """What knflow reads in a file that it finds in a folder, or None if it refuses the file."""
    folder = write(f"corpus/{name}", data).parent
    try:
        return "".join(f"{line}\n" for line in knflow.read_lines(folder)).encode()
    except knflow.InputError:
        return None


def unpacked_by(command, name):
    """What a format's own program unpacks, or None if it complains."""
    if not shutil.which(command.split()[0]):
        lacking(command.split()[0])
    done = subprocess.run([*command.split(), f"corpus/{name}"], capture_output=True, input=b"")
    return None if done.returncode or done.stderr else done.stdout


def places(pieces, chance):
    """The bytes at the edges of the streams, in the directory and the headers, and some others."""
    size, edges = sum(map(len, pieces)), [0, *accumulate(map(len, pieces))]
    near = {edge + step for edge in edges for step in range(-14, 14)}
    blocks = {block + step for block in range(0, size, 512) for step in (0, 130, 258)}
    found = near | blocks | {*range(size - 170, size, 3), *chance.sample(range(size), 25)}
    return sorted(at for at in found if 0 <= at < size)


def faults(pieces, seed):
    """Cut files, files with a wrong or a missing byte, zeros, and things after the end."""
    chance, data = random.Random(seed), b"".join(pieces)
    for at in places(pieces, chance):
        yield data[:at]
        yield data[:at] + bytes([data[at] ^ 1 << chance.randrange(8)]) + data[at + 1 :]
        yield data[:at] + chance.choice([b"", bytes(3), bytes(512)]) + data[at + 1 :]
    for gap in (bytes(1), bytes(4), bytes(70_000), b"more text\n"):
        yield data + gap
        yield gap.join(pieces)


@pytest.mark.parametrize("suffix", WRAPPERS)
def test_damage_at_every_kind_of_place(suffix):
    pieces, command = WRAPPERS[suffix]
    at_an_edge = {b"".join(pieces[:n]): b"".join(PARTS[:n]) for n in range(1, len(pieces))}
    refused = 0
    for data in faults(pieces, seed=suffix):
        ours = text_in(name := f"a.{suffix}", data)
        theirs = command and unpacked_by(command, name)
        refused += ours is None
        if suffix == "tar" and ours not in (None, WHOLE):  # It has no checksum of the text.
            assert ours == theirs
        elif ours is not None:
            assert ours == at_an_edge.get(data, WHOLE)
        elif suffix in ("gz", "bz2", "xz", "zst"):  # Of an archive, we check more than its program.
            assert theirs != WHOLE
    assert refused > 100


@pytest.mark.parametrize("suffix", WRAPPERS)
def test_files_that_were_joined(suffix):
    data = b"".join(WRAPPERS[suffix][0])
    assert text_in(f"a.{suffix}", data) == WHOLE
    assert text_in(f"a.{suffix}", data * 2) == (None if suffix == "zip" else WHOLE * 2)


def test_a_file_that_a_browser_has_unpacked_keeps_its_name():
    assert text_in("a.txt.gz", WHOLE) == WHOLE


def test_damage_is_blamed_before_the_text_that_it_garbles():
    stored = bytearray(gzip.compress(WHOLE * 3000, compresslevel=0))
    stored[5000] = 0xFF
    with pytest.raises(knflow.InputError, match="damaged"):
        list(knflow.read_lines(write("a.gz", bytes(stored))))


def long_windowed(data, bits):
    packer = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: bits})
    return packer.compress(data) + packer.flush()


def test_a_long_window_counts_against_the_memory(monkeypatch):
    path = write("a.zst", long_windowed(WHOLE * 2000, 31))
    said = knflow_command("build", path, "--no-sqlite", "--memory", "500M").stderr
    assert "a.zst is packed with a window of 2.1 GB, which counts against --memory" in said
    monkeypatch.setattr("knflow.runtime.parallel._INTERPRETER_BYTES", 435 << 20)
    said = knflow_command("build", path, "--lowercase", "--memory", "500M", status=1).stderr
    assert "does not fit in --memory. Raise that to 2547M" in said

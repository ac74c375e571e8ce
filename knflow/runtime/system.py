"""All that differs between Linux, macOS and Windows. No other module asks which system it is on.

The largest difference is that Windows cannot replace or delete a file that is open. It can rename
one, if every program that has it open allows that, as those do that use `open_to_read`.
"""

import ctypes
import errno
import glob
import locale
import mmap
import os
import re
import secrets
import shlex
import sys
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, Any

from knflow.errors import KnflowError, OptionError

STDIN_PATH = Path("/dev/stdin")
IS_WINDOWS = sys.platform == "win32"
KEEPS_OPEN_FILES = IS_WINDOWS  # Whether a file that SQLite has open cannot even be renamed.
_DESCRIPTORS = {"/dev/stdin": 0, "/dev/stdout": 1, "/dev/stderr": 2}  # Windows lacks these names.
_PATIENCE_SECONDS = 5.0  # A virus scanner or an indexer holds a new file for a moment.
_HELD = (5, 32, 33)  # Windows' errors: access denied, and a sharing or a lock violation.
_LONGEST_PATH = 259
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # See mallopt(3).
_HUGE_PAGE = 2 << 20
_PUNCH_HOLE = 3  # With FALLOC_FL_KEEP_SIZE. See fallocate(2).
_seeking = threading.Lock()


class FileHeldError(KnflowError, OSError):
    """Another program has a file open, so that Windows will not replace, move or delete it."""


@cache
def _windows(library: str) -> Any:
    return ctypes.WinDLL(library, use_last_error=True)  # type: ignore[attr-defined]


# Files


def is_pipe(path: Path) -> bool:
    """Return whether a path names something that can be read only once, from start to end."""
    if IS_WINDOWS:
        return path.as_posix() in _DESCRIPTORS or str(path).startswith("\\\\.\\pipe\\")
    return path.is_fifo() or path.is_socket() or path.is_char_device()


def open_to_read(path: Path) -> IO[bytes]:
    """Open a file for its bytes, so that `replace` can still put another in its place."""
    if sys.platform != "win32":
        return path.open("rb")
    import _winapi
    import msvcrt

    if path.as_posix() in _DESCRIPTORS:
        return open(_DESCRIPTORS[path.as_posix()], "rb", closefd=False)
    create = _windows("kernel32").CreateFileW  # That of _winapi garbles names in some Pythons.
    create.restype, sharing = ctypes.c_ssize_t, 7  # To read, to write, and to delete or rename.
    access = ctypes.c_uint32(_winapi.GENERIC_READ)
    if (handle := create(str(path), access, sharing, None, _winapi.OPEN_EXISTING, 0, None)) == -1:
        error = ctypes.WinError(ctypes.get_last_error())
        error.filename = str(path)
        raise error
    return open(msvcrt.open_osfhandle(handle, os.O_RDONLY | os.O_NOINHERIT), "rb")


def open_to_append(stream: Path) -> IO[bytes]:
    """Open a pipe, a device or a name such as /dev/stdout, to write bytes to it."""
    if IS_WINDOWS and stream.as_posix() in _DESCRIPTORS:
        return open(_DESCRIPTORS[stream.as_posix()], "wb", closefd=False)
    return stream.open("ab")


def write_at(file: IO[bytes], data: memoryview, offset: int) -> int:
    """Write some bytes at an offset of an unbuffered file that threads share; return how many."""
    if hasattr(os, "pwrite"):
        return os.pwrite(file.fileno(), data[: 1 << 30], offset)  # macOS refuses over 2 GB.
    with _seeking:
        file.seek(offset)
        return file.write(data)


def read_at(file: Any, buffer: memoryview, offset: int) -> int:
    """Fill some of a buffer from an offset of such a file, and return how many bytes that took."""
    if hasattr(os, "preadv"):
        return os.preadv(file.fileno(), [buffer[: 1 << 30]], offset)
    with _seeking:
        file.seek(offset)
        return int(file.readinto(buffer))


def drop_from_cache(file: IO[bytes]) -> None:
    """Advise the system to start flushing a file, and to free the pages that are flushed."""
    with suppress(AttributeError, OSError):
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def patiently(change: Callable[[], object], path: Path) -> None:
    """Move or delete something, and try again for a while if it, or a file in it, is open.

    Raises FileHeldError, which names `path`, if that does not end.
    """
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            change()
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _HELD:
                raise
            if time.monotonic() > deadline:
                raise FileHeldError(
                    f"another program has {path} open, or it is protected, so it stays as it was. "
                    "Close that program, and run this again."
                ) from None
            time.sleep(0.003)
        else:
            return


def _set_aside(path: Path) -> Path:
    """Give an open file a hidden name, which it keeps until `_sweep` finds it closed."""
    return path.rename(path.with_name(f".{path.name}.{secrets.token_hex(4)}.old"))


def _sweep(path: Path) -> None:
    for each in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.old"):
        with suppress(OSError):
            each.unlink()


def replace(source: Path, target: Path) -> None:
    """Move a file over another. Whoever has the old one from `open_to_read` goes on reading it.

    That is one step, except on Windows while the old one is open: for an instant there is none.
    """

    def move() -> None:
        try:
            source.replace(target)
        except PermissionError:
            if not (IS_WINDOWS and target.is_file()):
                raise
            aside = _set_aside(target)
            try:
                source.rename(target)
            except BaseException:
                aside.rename(target)
                raise

    patiently(move, target)
    if IS_WINDOWS:
        _sweep(target)


def remove(path: Path) -> None:
    """Delete a file, if it is there. Whoever has it from `open_to_read` goes on reading it."""
    with suppress(FileNotFoundError):  # On Windows, a deleted file may keep its name until closed.
        patiently(lambda: _set_aside(path) if IS_WINDOWS else path.unlink(), path)
    if IS_WINDOWS:
        _sweep(path)


# Paths


def relative_path(path: str | os.PathLike[str], start: str | os.PathLike[str] = ".") -> str:
    """Return the way from `start` to `path`, or its absolute path if it is on another drive."""
    try:
        return os.path.relpath(path, start)
    except ValueError:
        return os.path.abspath(path)


def path_of_address(name: str) -> str:
    """Return the path in an address of the local disk, such as file:///a, or else `name` itself."""
    drive = "(/(?=[A-Za-z]:))?" if IS_WINDOWS else ""
    return re.sub(rf"^file:(//(localhost)?)?(?=/){drive}", "", name)


def refuse_too_deep(folder: Path, room: int) -> None:
    """Raise OptionError if the system cannot name a path of `room` more characters in a folder."""
    if IS_WINDOWS and len(str(folder)) + room > _LONGEST_PATH:
        allows_more = getattr(_windows("ntdll"), "RtlAreLongPathsEnabled", lambda: 0)
        if not allows_more() & 0xFF:
            raise OptionError(
                f"the path of {folder} is too long for Windows. Choose one of at most "
                f"{_LONGEST_PATH - room} characters, or turn on Windows' setting LongPathsEnabled."
            )


def cache_folder() -> Path:
    """Return the folder in which the user's programs keep their caches."""
    usual = os.environ.get("LOCALAPPDATA") if IS_WINDOWS else None
    return Path(os.environ.get("XDG_CACHE_HOME") or usual or os.path.expanduser("~/.cache"))


# Who may write


def _writers_on_windows(path: Path) -> set[str] | None:
    """Return the owner of a file or folder, and all whom its list allows to write; or None."""
    api, parts = _windows("advapi32"), 5  # The owner, and the access control list.
    descriptor, size, text = (
        ctypes.create_string_buffer(1 << 16),
        ctypes.c_ulong(),
        ctypes.c_wchar_p(),
    )
    if not api.GetFileSecurityW(str(path), parts, descriptor, len(descriptor), ctypes.byref(size)):
        return None
    as_text = api.ConvertSecurityDescriptorToStringSecurityDescriptorW
    if not as_text(descriptor, 1, parts, ctypes.byref(text), None):
        return None
    described = text.value or ""
    _windows("kernel32").LocalFree(text)
    if "D:" not in described or "NO_ACCESS_CONTROL" in described:
        return None
    writers = set(re.findall(r"^O:(.+?)[GD]:", described))
    for rights, who in re.findall(r"\(A;[^;]*;([^;]*);[^;]*;[^;]*;([^;)]*)", described):
        if rights.startswith("0x"):
            may_write = bool(int(rights, 16) & 0x500D0046)  # Data, deletion, the list, the owner.
        else:
            may_write = not set(re.findall("..", rights)) <= {"FR", "FX", "GR", "GX", "RC"}
        writers |= {who} if may_write else set()
    return writers


def _user_on_windows() -> str:
    """Return the security identifier of this process's user."""
    api, own_token, user_class = _windows("advapi32"), ctypes.c_void_p(-4), 1
    user, size, text = (ctypes.c_void_p * 32)(), ctypes.c_ulong(), ctypes.c_wchar_p()
    if not (
        api.GetTokenInformation(
            own_token, user_class, user, ctypes.sizeof(user), ctypes.byref(size)
        )
        and api.ConvertSidToStringSidW(ctypes.c_void_p(user[0]), ctypes.byref(text))
    ):
        raise ctypes.WinError(ctypes.get_last_error())  # type: ignore[attr-defined]
    found = text.value or ""
    _windows("kernel32").LocalFree(text)
    return found


def _create_for_owner(path: Path) -> None:
    """Make an empty file that no other user can open."""
    if not IS_WINDOWS:
        return path.touch(0o600, exist_ok=False)
    api, kernel, rights = _windows("advapi32"), _windows("kernel32"), ctypes.c_void_p()
    described = f"D:P(A;;FA;;;{_user_on_windows()})"  # All rights for one, and none inherited.
    parse, create_new, plain = api.ConvertStringSecurityDescriptorToSecurityDescriptorW, 1, 0x80
    if parse(described, 1, ctypes.byref(rights), None):
        attributes = (ctypes.c_size_t * 3)(3 * ctypes.sizeof(ctypes.c_size_t), rights.value or 0, 0)
        handle = kernel.CreateFileW(str(path), 0, 0, attributes, create_new, plain, None)
        kernel.LocalFree(rights)
        if handle != -1 and kernel.CloseHandle(handle):
            return None
    raise ctypes.WinError(ctypes.get_last_error())  # type: ignore[attr-defined]


def write_for_owner(path: Path, data: bytes) -> None:
    """Replace a file, in one step, by one that only its owner can read."""
    _create_for_owner(new := path.with_name(f".{path.name}.{os.urandom(4).hex()}.tmp"))
    try:
        with new.open("r+b") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        replace(new, path)
    finally:
        new.unlink(missing_ok=True)


def _is_own_group(group: int) -> bool:
    """Return whether a group is this user's alone, as where each user has one of their own name."""
    import grp
    import pwd

    with suppress(KeyError):
        entry, name = grp.getgrgid(group), pwd.getpwuid(os.geteuid()).pw_name
        return entry.gr_name == name != "root" and set(entry.gr_mem) <= {name}
    return False


def is_private(path: Path, status: os.stat_result) -> bool:
    """Return whether only this user and the administrator can write a file or a folder.

    On Windows, those count as this user who can write to the user's home anyway.
    """
    if IS_WINDOWS:
        trusted = {"SY", "BA", "CO", "OW", *(_writers_on_windows(Path.home()) or ())}
        writers = _writers_on_windows(path)
        return writers is not None and all(w in trusted or "S-1-5-80-" in w for w in writers)
    is_shared = status.st_mode & 0o002 or (
        status.st_mode & 0o020 and not _is_own_group(status.st_gid)
    )
    return status.st_uid in (0, os.geteuid()) and not is_shared


# The process, its pipes and its shell


def keep_freed_memory() -> None:
    """Make the GNU C library reuse freed arrays, which it would give back to the system.

    The system must otherwise clear the pages of each new one. That is a fifth of a build's time.
    """
    settings = {_M_TRIM_THRESHOLD: 256 << 20, _M_MMAP_THRESHOLD: 32 << 20, _M_ARENA_MAX: 1}
    with suppress(AttributeError, OSError):
        for parameter, value in settings.items() if sys.platform == "linux" else ():
            ctypes.CDLL(None).mallopt(parameter, value)


def _huge_pages_in(start: int, stop: int) -> tuple[ctypes.c_int64, ctypes.c_int64] | None:
    """Return the start and size of the whole huge pages in a range, if there are any, on Linux."""
    start, stop = -(-start // _HUGE_PAGE) * _HUGE_PAGE, stop // _HUGE_PAGE * _HUGE_PAGE
    is_worth_it = sys.platform == "linux" and sys.maxsize > 1 << 32 and start < stop
    return (ctypes.c_int64(start), ctypes.c_int64(stop - start)) if is_worth_it else None


def discard_memory(start: int, stop: int) -> None:
    """Let the system reuse the private memory between two addresses, which is never read again."""
    if pages := _huge_pages_in(start, stop):
        ctypes.CDLL(None).madvise(*pages, mmap.MADV_DONTNEED)


def discard_bytes(file: IO[bytes], start: int, stop: int) -> None:
    """Let the system reuse the room of some bytes of a file, which are never read again."""
    if pages := _huge_pages_in(start, stop):
        ctypes.CDLL(None).fallocate(file.fileno(), _PUNCH_HOLE, *pages)


def is_closed_pipe(error: OSError) -> bool:
    """Return whether a write failed because the reader of a pipe has gone."""
    is_windows_way = IS_WINDOWS and error.errno == errno.EINVAL and error.filename is None
    return isinstance(error, BrokenPipeError) or is_windows_way


def is_keyboard(stream: IO[str]) -> bool:
    """Return whether an input stream is a terminal. Windows says so of NUL too."""
    if sys.platform != "win32" or not stream.isatty():
        return stream.isatty()
    import msvcrt

    handle = ctypes.c_void_p(msvcrt.get_osfhandle(stream.fileno()))
    return bool(_windows("kernel32").GetConsoleMode(handle, ctypes.byref(ctypes.c_ulong())))


def shell_encoding() -> str:
    """Return the name of the encoding in which the shell's own commands write to a pipe."""
    if not IS_WINDOWS:
        return locale.getencoding()
    return f"cp{_windows('kernel32').GetConsoleOutputCP() or _windows('kernel32').GetOEMCP()}"


def quoted(word: str | os.PathLike[str]) -> str:
    """Return a word as it is typed in this system's shell. On Windows, that is PowerShell.

    Unless it has one of PowerShell's special characters, it then suits cmd too.
    """
    word = os.fspath(word)
    if not IS_WINDOWS:
        return shlex.quote(word)
    if re.fullmatch(r"[\w./\\:=+-]+", word):
        return word
    if re.search('[$`"“”„]', word):
        return "'" + re.sub("['‘’‚‛]", r"\g<0>\g<0>", word) + "'"
    return f'"{word}"'


def command_line(words: Iterable[str]) -> str:
    """Return a command as it is typed in this system's shell."""
    return " ".join(map(quoted, words))


def command_to_join(folder: str, pattern: str, target: str) -> str:
    """Return the command that joins the bytes of the files in a folder that match a pattern."""
    if IS_WINDOWS:  # PowerShell's `cat` would decode them.
        return f"cmd /c copy /b {quoted(os.path.join(folder, pattern))} {target}"
    return f"cat {quoted(folder)}/{pattern} > {target}"


def require_posix(what: str) -> None:
    """Raise OptionError on Windows, where something that needs a POSIX shell cannot run."""
    if IS_WINDOWS:
        raise OptionError(f"{what} does not run on Windows. Use the embedded runner, or WSL.")

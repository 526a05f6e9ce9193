"""Writing files so that nothing is lost: new folders only, whole files only.

A library that writes a format of its own should do so into memory, and hand the bytes to `write_bytes`. Few of them
survive a full disk: HDF5 can crash the process, and others raise errors that hide the cause.
"""

import errno
import itertools
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from torchsperm.errors import InputError

_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)

# Inside `new_run_folder`, this lists the files and folders that have been created, oldest first.
_created: ContextVar[list[Path] | None] = ContextVar("created", default=None)


@contextmanager
def new_run_folder(requested: Path | str | None, name: str) -> Iterator[Path]:
    """Yield `requested`, which must be new or empty, or else a fresh folder under ./runs.

    If the block fails or is interrupted, what it wrote there is removed, so that the same command can be run again.
    Whatever the user put there stays, and so does a folder that the user made.
    """
    created: list[Path] = []
    try:
        if requested is None:
            folder = _make_dated_folder(name)
            created.append(folder)
        else:
            folder = Path(requested).expanduser()
            if not folder.exists():
                folder.mkdir(parents=True, exist_ok=True)
                created.append(folder)
            elif not folder.is_dir() or any(folder.iterdir()):
                raise InputError(f"{folder} already exists, and results are never overwritten. Choose another --out.")
    except OSError as error:
        raise InputError(f"Cannot create the run folder {error.filename}: {error.strerror}.") from error

    token = _created.set(created)
    try:
        yield folder
    except BaseException:
        for path in reversed(created):
            if path.is_relative_to(folder):  # entries of the cache stay, and speed up the next attempt
                _remove(path)
        raise
    finally:
        _created.reset(token)


def _make_dated_folder(name: str) -> Path:
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    Path("runs").mkdir(exist_ok=True)
    attempts = itertools.count(2)
    folder = Path("runs", stem)
    while True:
        try:
            folder.mkdir()
            return folder
        except FileExistsError:
            folder = Path("runs", f"{stem}-{next(attempts)}")


def _note_if_new(path: Path) -> None:
    """Call this before `path` is created, so that no interrupt can fall between the two."""
    created = _created.get()
    if created is not None and not path.exists():
        created.append(path)


def _remove(path: Path) -> None:
    """Remove a file or an empty folder. A failure is ignored, since it would hide the error that led here."""
    with suppress(OSError):
        if path.is_dir():
            path.rmdir()
        else:
            path.unlink()


@contextmanager
def writing(target: Path | str) -> Iterator[None]:
    """Give an OSError of the block one sentence that names `target` and the cause. Its errno stays."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {target}: {error.strerror or error}.") from error


def make_folder(folder: Path) -> None:
    """Create a folder and its parents, unless they exist."""
    with writing(folder):
        for path in (*reversed(folder.parents), folder):
            _note_if_new(path)
        folder.mkdir(parents=True, exist_ok=True)


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix. What is written there becomes `path` whole, or not at all."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    try:
        with writing(path):
            yield temporary
            _flush_to_disk(temporary)
            _note_if_new(path)
            temporary.replace(path)
    finally:
        _remove(temporary)


def _flush_to_disk(path: Path) -> None:
    with path.open("rb+") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in _UNSUPPORTED:  # any other error means that data were lost
                raise


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file atomically."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically, as the same bytes on every system."""
    write_bytes(path, text.encode("utf-8"))

"""A run folder keeps a copy of each table that it read, so that it can be sent elsewhere and run again."""

from pathlib import Path

from torchsperm.io.files import make_folder, write_bytes


def keep_copy(source: Path, folder: Path, place: str = "data") -> str:
    """Copy a table into `place` within the run folder. Returns what the run's record should call it."""
    source = source.expanduser()
    if not source.is_file():  # a pipe cannot be read again
        return str(source)
    make_folder(folder / place)
    write_bytes(folder / place / source.name, source.read_bytes())
    return f"{place}/{source.name}"


def locate(name: str, config: Path, is_record: bool) -> str:
    """Where a config file's table is. A record looks beside itself first, and other files in the working folder."""
    beside = config.parent / name
    return str(beside) if beside.is_file() and (is_record or not Path(name).expanduser().exists()) else name


def content_or_place(name: str) -> bytes | Path:
    """What decides whether two names mean one table."""
    path = Path(name).expanduser()
    return path.read_bytes() if path.is_file() else path.resolve()

"""Run folders that can be resumed."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from torchsperm.commands.shared.request import Request, parse_list
from torchsperm.errors import InputError
from torchsperm.io.config import names_a_file
from torchsperm.io.kept_tables import content_or_place
from torchsperm.io.record import RECORD_NAME, recorded_command
from torchsperm.io.shell import command_line
from torchsperm.model.steering import NAMED_PARAMETERS


def resumed_request(
    flags: Mapping[str, Any], command: str, last_file: str, resolve: Callable[[Mapping[str, Any]], Request]
) -> Request:
    """The request of the run that `--resume` names, or else that of the flags.

    Flags beside `--resume` may repeat the run's settings but not change them. `last_file` marks a finished run.
    """
    if not flags.get("resume"):
        if flags.get("out"):
            _refuse_an_unfinished_run(Path(flags["out"]).expanduser(), command, last_file)
        return resolve(flags)
    folder = Path(flags["resume"])
    if flags.get("out") and Path(flags["out"]).resolve() != folder.resolve():
        raise InputError("A resumed run stays in its own folder. Leave out --out.")
    if recorded_command(folder) != command:
        raise InputError(f"{folder} has no {RECORD_NAME} of `torchsperm {command}`, so it is not a run to resume.")
    if (folder / last_file).exists():
        raise InputError(f"The run in {folder} is already finished.")
    # The device may change: a run begun on a GPU can be finished without one.
    recorded = resolve({"config": folder / RECORD_NAME, "device": flags.get("device")})
    repeated = {name: value for name, value in flags.items() if value is not None}
    context = {key: recorded.given.get(key) for key in ("preset", "steering")}
    for key, value in resolve(context | repeated).given.items():
        if key != "device" and _plain(key, value) != _plain(key, recorded.given.get(key)):
            raise InputError(
                f"--resume takes every setting from the run's {RECORD_NAME}, where {key} differs. Leave it out."
            )
    return recorded


def _refuse_an_unfinished_run(folder: Path, command: str, last_file: str) -> None:
    """Its checkpoints may hold hours of work, so the user decides what becomes of it."""
    if recorded_command(folder) == command and not (folder / last_file).exists():
        raise InputError(
            f"{folder} already exists, and holds an unfinished run. "
            f"Choose another --out, or continue it: {resuming_command(command, folder)}"
        )


def resuming_command(command: str, folder: Path) -> str:
    """What the user types to finish the run in `folder`."""
    return command_line(["torchsperm", command, "--resume", folder])


def _plain(key: str, value: Any) -> Any:
    """A setting in a form that is the same whether it was typed or recorded."""
    if value is not None and key in (*NAMED_PARAMETERS, "shear", "dissipation"):
        return parse_list("shear_rate" if key == "shear" else key, value)
    items = [str(item) for item in (value if isinstance(value, list | tuple) else [value])]
    if key == "points":
        return [(name, content_or_place(path)) for name, _, path in (item.partition("=") for item in items)]
    if key == "data" or (key == "flow" and names_a_file(value)):
        return content_or_place(items[0])
    pieces = [piece.strip() for item in items for piece in item.split(",")]
    try:
        return [float(piece) for piece in pieces]
    except ValueError:
        return pieces


def with_resumed_folder(arguments: list[str]) -> list[str]:
    """Let `--out DIR --resume`, the interrupted command typed again, mean `--resume DIR`."""
    words = [part for word in arguments for part in (word.split("=", 1) if word.startswith("--out=") else [word])]
    if "--resume" in words and "--out" in words[:-1]:
        after = words.index("--resume") + 1
        if after == len(words) or words[after].startswith("--"):
            return [*words[:after], words[words.index("--out") + 1], *words[after:]]
    return arguments

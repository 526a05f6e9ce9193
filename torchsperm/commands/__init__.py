"""The command line. Each command imports torch inside its function, so `--help` is quick."""

import copy
import gc
import logging
import os
import signal
import sys
from typing import Annotated

import typer

from torchsperm.commands import (
    calibrate,
    datasets,
    design,
    doctor,
    forward,
    infer,
    kinetics,
    presets,
    reproduce,
    sensitivity,
    synthesize,
    theory,
    trajectories,
)
from torchsperm.commands.shared import console, options
from torchsperm.commands.shared.rerun import command_with
from torchsperm.commands.shared.resume import with_resumed_folder
from torchsperm.errors import InputError, SimulationError, suggested_options
from torchsperm.version import VERSION

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    forward.forward, trajectories.trajectories, theory.theory, reproduce.reproduce, sensitivity.sensitivity,
    infer.infer, calibrate.calibrate, synthesize.synthesize, kinetics.kinetics, design.design, presets.presets,
    doctor.doctor,
):  # fmt: skip
    app.command(cls=options.GroupedHelp)(command)
app.add_typer(datasets.app, name="datasets")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"torchsperm {VERSION}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Simulate sperm finding eggs in flowing sea water, and fit fertilization experiments."""


def _only_for(names: list[str]) -> typer.Typer:
    """The app with just that command, if it has it. Typer would build the options of all."""
    named = [one for one in app.registered_commands if one.callback and one.callback.__name__ in names]
    if not named:
        return app
    small = copy.copy(app)
    small.registered_commands, small.registered_groups = named, []
    return small


def main() -> None:
    """Run a command. A user's mistake exits with status 2, a failed run with 1; neither shows a traceback."""
    gc.set_threshold(100_000)  # imports create many objects and no garbage; looking for it costs half a second
    logger = logging.getLogger("torchsperm")
    logger.setLevel(logging.INFO)
    logger.addHandler(console.NoteHandler())
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a legacy code page has no α
    try:
        with console.checked_stdout():
            _only_for(sys.argv[1:2])(with_resumed_folder(sys.argv[1:]), prog_name="torchsperm")
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        sys.exit(1)
    except OSError as error:
        cause = error.strerror or error
        console.note(f"Error: {error.filename}: {cause}." if error.filename else f"Error: {cause}")
        sys.exit(1)
    except (InputError, SimulationError) as error:
        console.note(f"Error: {error}")
        if added := suggested_options(error):
            console.note(f"Run: {command_with(added)}")
        sys.exit(2 if isinstance(error, InputError) else 1)


def _treat_stop_signals_as_ctrl_c() -> None:
    """Let a run tidy its folder when `kill`, a batch system or a closed terminal ends it."""
    for name in ("SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)  # Windows has no SIGHUP
        if number is not None and signal.getsignal(number) == signal.SIG_DFL:  # under `nohup` it stays ignored
            signal.signal(number, signal.default_int_handler)


def program() -> None:
    """Run `main` as a process of its own."""
    os.environ.setdefault("TORCH_DEVICE_BACKEND_AUTOLOAD", "0")  # a search of all packages, for devices that we lack
    _treat_stop_signals_as_ctrl_c()
    try:
        main()
    finally:
        gc.freeze()  # Python's exit would otherwise search all of torch's objects for garbage, several times

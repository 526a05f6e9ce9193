"""A command's run: its folder and record, where it computes, and how it reports."""

import dataclasses
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchsperm.commands.shared import console
from torchsperm.commands.shared.options import Flags
from torchsperm.commands.shared.request import Request
from torchsperm.commands.shared.resume import resuming_command
from torchsperm.io.config import names_a_file
from torchsperm.io.files import new_run_folder
from torchsperm.io.kept_tables import keep_copy
from torchsperm.io.record import write_record
from torchsperm.plotting.report import REPORT_NAME
from torchsperm.sampling.settings import Execution

# From the run's folder to the settings that repeat the run.
Record = Callable[[Path], Mapping[str, Any]]


@dataclass(frozen=True)
class Run:
    folder: Path
    execution: Execution = dataclasses.field(default_factory=Execution)

    def report(self, flags: Flags, summary: dict[str, Any], print_text: Callable[[], None]) -> None:
        """The warnings of `summary`, and then all of it as JSON, or else the text."""
        console.warn(summary["warnings"])
        if flags["json"]:
            console.print_json(summary | {"run_folder": str(self.folder)})
        else:
            print_text()
        console.note(f"Results are in {self.folder}")
        if (page := self.folder / REPORT_NAME).exists():
            console.note(f"The report is {page}")


@contextmanager
def recorded_run(flags: Flags, command: str, record: Record) -> Iterator[Run]:
    """Yield a run in a new folder that holds its record.

    Write all of the run's files inside the block. If it does not finish, they are removed and do not block a rerun.
    """
    with new_run_folder(flags["out"], command) as folder:
        settings = dict(record(folder))
        if names_a_file(settings.get("flow")):
            settings["flow"] = keep_copy(Path(settings["flow"]), folder, "flow")
        write_record(folder, command, settings)
        yield Run(folder)


@contextmanager
def new_run(flags: Flags, request: Request, command: str, record: Record) -> Iterator[Run]:
    """Yield a `recorded_run` that has a place to compute and a progress bar."""
    with _execution(flags, request) as execution, recorded_run(flags, command, record) as run:
        yield Run(run.folder, execution)


@contextmanager
def resumable_run(flags: Flags, request: Request, command: str, record: Record) -> Iterator[Run]:
    """Yield the run that --resume names, or else a new one. If the block does not finish, its folder stays.

    The run has checkpoints, which are removed when the block succeeds.
    """
    with _execution(flags, request) as execution:
        if flags.get("resume"):
            folder = Path(flags["resume"])
        else:
            with recorded_run(flags, command, record) as run:  # once it has its record, it can be resumed
                folder = run.folder
        checkpoints = folder / "checkpoints"
        try:
            yield Run(folder, dataclasses.replace(execution, checkpoints=checkpoints))
        except (KeyboardInterrupt, OSError):
            console.note(f"The run is unfinished. To continue it: {resuming_command(command, folder)}")
            raise
        shutil.rmtree(checkpoints, ignore_errors=True)


@contextmanager
def _execution(flags: Flags, request: Request) -> Iterator[Execution]:
    """Check the device or the scheduler, and show a progress bar. This comes before anything is written."""
    from torchsperm.sampling.workers import connected

    with connected(request.execution(flags.get("scheduler"))) as execution, console.progress_bar() as progress:
        yield dataclasses.replace(execution, progress=progress)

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

    @classmethod
    def begin(cls, flags: Flags, command: str, record: Record) -> "Run":
        """In the folder that --resume names, or else in a new one with its record."""
        if flags.get("resume"):
            return cls(Path(flags["resume"]))
        folder = new_run_folder(flags["out"], command)
        settings = dict(record(folder))
        if names_a_file(settings.get("flow")):
            settings["flow"] = keep_copy(Path(settings["flow"]), folder, "flow")
        write_record(folder, command, settings)
        return cls(folder)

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
def new_run(flags: Flags, request: Request, command: str, record: Record) -> Iterator[Run]:
    """With a progress bar. The device or the scheduler is checked before anything is written."""
    from torchsperm.sampling.workers import connected

    with connected(request.execution(flags.get("scheduler"))) as execution, console.progress_bar() as progress:
        yield Run(Run.begin(flags, command, record).folder, dataclasses.replace(execution, progress=progress))


@contextmanager
def resumable_run(flags: Flags, request: Request, command: str, record: Record) -> Iterator[Run]:
    """With checkpoints, which are removed when the block succeeds, and otherwise kept for --resume."""
    with new_run(flags, request, command, record) as run:
        checkpoints = run.folder / "checkpoints"
        try:
            yield Run(run.folder, dataclasses.replace(run.execution, checkpoints=checkpoints))
        except (KeyboardInterrupt, OSError):
            console.note(f"The run is unfinished. To continue it: {resuming_command(command, run.folder)}")
            raise
        shutil.rmtree(checkpoints, ignore_errors=True)

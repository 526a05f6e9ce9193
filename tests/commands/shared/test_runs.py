"""What an unfinished run leaves behind."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from torchsperm.io.files import make_folder, new_run_folder, write_text

THEORY = "theory --preset abalone --no-chemotaxis --shear 1 --out run"
FORWARD = "forward --preset purpuratus --shear 0 --set exposure_time=1 --cells 50"
STILL_WATER = "sperm_density,fertilized,total\n10,2,100\n100,17,100\n1000,80,100\n1e4,99,100\n"


def interrupt_at(monkeypatch, name):
    """Press Ctrl-C just as the file of this name would appear."""
    replace = Path.replace

    def interrupted(path, target):
        if Path(target).name == name:
            raise KeyboardInterrupt
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", interrupted)


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("design --samples 4", "report.html"),
        ("design --effect 0.1", "report.html"),
        ("theory --preset abalone --no-chemotaxis --shear 1", "theory.png"),
        ("synthesize --shear 1", "truth.csv"),
        ("kinetics --data still.csv", "curves.csv"),
        ("trajectories --preset purpuratus --no-chemotaxis --set exposure_time=1 --cells 1", "trajectories.png"),
        (FORWARD, "run.toml"),  # without a record there is nothing to resume
    ],
)
def test_an_interrupted_command_leaves_no_folder(simulator, command, monkeypatch, line, file):
    Path("still.csv").write_text(STILL_WATER, "utf-8")
    interrupt_at(monkeypatch, file)
    assert command(f"{line} --out run")[0] == 130
    assert os.listdir() == ["still.csv"]


def test_the_users_empty_folder_stays_and_takes_the_rerun(command):
    Path("run").mkdir()
    with pytest.MonkeyPatch.context() as patch:
        interrupt_at(patch, "theory.png")
        assert command(THEORY)[0] == 130
    assert os.listdir("run") == []
    assert command(THEORY)[0] == 0


def test_only_what_the_run_wrote_into_its_folder_is_removed(tmp_path):
    with pytest.raises(KeyboardInterrupt), new_run_folder(tmp_path / "run", "design") as folder:
        make_folder(folder / "data" / "abalone")
        write_text(folder / "data" / "abalone" / "points.csv", "ours")
        write_text(tmp_path / "cached.json", "ours, for the next run")
        (folder / "notes.txt").write_text("the user's", "utf-8")
        raise KeyboardInterrupt
    assert {path.name for path in tmp_path.rglob("*")} == {"cached.json", "run", "notes.txt"}


@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot catch its termination there")
def test_a_terminated_command_leaves_no_folder(tmp_path):
    script = """
import signal
from torchsperm.commands import program
from torchsperm.commands.shared import runs
runs.write_record = lambda *_: signal.raise_signal(signal.SIGTERM)
program()
"""
    done = subprocess.run([sys.executable, "-c", script, *THEORY.split()], cwd=tmp_path, check=False)
    assert done.returncode == 130
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="it reads the hint as a POSIX shell does")
def test_the_hint_to_resume_can_be_pasted_and_is_repeated_by_a_rerun(cli):
    words = [*FORWARD.split(), "--out", "Ann's run"]
    with pytest.MonkeyPatch.context() as patch:
        interrupt_at(patch, "encounter.png")
        hint = cli(*words)[2].split("To continue it: ")[1].strip()
    status, _, refusal = cli(*words)
    assert status == 2
    assert hint in refusal
    assert cli(*shlex.split(hint)[1:])[0] == 0

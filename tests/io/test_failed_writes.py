"""A write that fails names its file and the cause, and leaves no part of it."""

import errno
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

from torchsperm.io.files import write_text
from torchsperm.io.film import Film, save_film
from torchsperm.io.kept_tables import keep_copy
from torchsperm.io.netcdf import write_netcdf
from torchsperm.io.safe_text import write_csv
from torchsperm.plotting.style import new_figure, save_figure
from torchsperm.sampling.checkpoints import Checkpoints
from torchsperm.sampling.estimator import Tally

resource = pytest.importorskip("resource", reason="Windows cannot limit a file's size")

NOISE = np.random.default_rng(0).random((100, 100))
FILM = Film("noise", ["first", "last"], lambda _: Image.fromarray((255 * NOISE).astype(np.uint8)).convert("RGB"))
WRITERS = {
    "noise.nc": lambda path: write_netcdf(path, {"/": xr.Dataset({"noise": (("x", "y"), NOISE)})}),
    "noise.csv": lambda path: write_csv(path, pd.DataFrame(NOISE)),
    "noise.png": lambda path: save_figure(new_figure()[0], path),
    "noise.pdf": lambda path: save_figure(new_figure()[0], path),
    "noise.gif": lambda path: save_film(FILM, path),
    "noise.html": lambda path: save_film(FILM, path),
    "noise.npz": lambda path: Checkpoints(path.parent).save(path.stem, Tally(1, 1, 1, NOISE, NOISE, None)),
    Path(__file__).name: lambda path: keep_copy(Path(__file__), path.parent, "."),
}


@contextmanager
def files_limited_to(size):
    """Do as `ulimit -f` does."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_does_not_fit_is_named_and_not_left_behind(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    size = path.stat().st_size
    path.unlink()
    for room in (0, size // 2, size - 20):  # a library fails differently in a header, in the data and in closing
        with pytest.raises(OSError) as failure, files_limited_to(room):
            WRITERS[name](path)
        assert failure.value.errno == errno.EFBIG
        assert failure.value.strerror == f"Cannot write {path}: File too large."
        assert not list(tmp_path.iterdir())


def test_the_error_keeps_its_class_and_is_not_hidden_by_the_tidying(tmp_path):
    (tmp_path / "file").touch()
    path = tmp_path / "file" / "notes.txt"
    with pytest.raises(NotADirectoryError, match=re.escape(f"Cannot write {path}: ")):
        write_text(path, "text")


def test_a_command_ends_in_one_line(command):
    assert command("theory --preset abalone --no-chemotaxis --shear 1 --out first")[0] == 0
    with files_limited_to(5000):  # enough for the record and the table, and not for the figure
        outcome = command("theory --preset abalone --no-chemotaxis --shear 1 --out run")
    assert outcome == (1, "", "Error: Cannot write run/theory.png: File too large.\n")
    assert os.listdir() == ["first"]


def run_program(arguments, stdout, unbuffered=""):
    words = [sys.executable, "-c", "from torchsperm.commands import program; program()", arguments]
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    done = subprocess.run(words, stdout=stdout, stderr=subprocess.PIPE, env=environment, text=True, check=False)
    return done.returncode, done.stderr


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a device that is always full")
@pytest.mark.parametrize(("arguments", "unbuffered"), [("--version", ""), ("--version", "1"), ("--help", "")])
def test_a_full_stdout_is_named_once(arguments, unbuffered):
    with open("/dev/full", "wb") as full:
        outcome = run_program(arguments, full, unbuffered)
    assert outcome == (1, "Error: Cannot write the standard output: No space left on device.\n")


def test_a_reader_that_has_left_gets_no_complaint():
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "wb") as pipe:
        assert run_program("--version", pipe) == (1, "")

"""The whole command in a message."""

import sys

import pytest

from torchsperm.commands.shared.rerun import command_with


@pytest.mark.parametrize("folder", [["--out", "run"], ["--out=run"], ["--resume", "run"], ["--out", "run", "--resume"]])
def test_the_typed_command_is_repeated_without_its_folder(monkeypatch, folder):
    monkeypatch.setattr(sys, "argv", ["cli.py", "kinetics", "--data", "my eggs.csv", *folder, "--no-floor", "--json"])
    assert command_with(["--floor", "--by", "temp (C)"]) == (
        "torchsperm kinetics --data 'my eggs.csv' --json --floor --by 'temp (C)'"
    )

"""Printed commands can be pasted into the platform's shell."""

import shlex
import sys

import pandas as pd
import pytest

from torchsperm import InputError
from torchsperm.commands.shared.rerun import command_with
from torchsperm.io.shell import command_line
from torchsperm.tables import read_table


def test_a_posix_shell_gets_the_same_words_back(monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    words = ["my run", "it's", "$HOME", "pH<8", ""]
    assert shlex.split(command_line(words)) == words


@pytest.mark.parametrize(
    ("word", "typed"),
    [
        (r"C:\runs\März-1", r"C:\runs\März-1"),
        (r"C:\my runs\first", r'"C:\my runs\first"'),
        ("my runs\\", r'"my runs\\"'),
        ("R&D", '"R&D"'),
        ("it's", '"it\'s"'),
        ('2" dish', '"2"" dish"'),
        ("", '""'),
    ],
)
def test_windows_gets_double_quotes(monkeypatch, word, typed):
    monkeypatch.setattr(sys, "platform", "win32")
    assert command_line([word]) == typed


def test_suggested_commands_and_options_follow_the_platform(monkeypatch):
    table = pd.DataFrame({"shear": [1], "fraction fertilized": [45]})
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(sys, "argv", ["torchsperm", "kinetics", "--data", "my eggs.csv"])
    assert command_with(["--floor"]) == 'torchsperm kinetics --data "my eggs.csv" --floor'
    with pytest.raises(InputError, match='--column "percent=fraction fertilized"'):
        read_table(table)

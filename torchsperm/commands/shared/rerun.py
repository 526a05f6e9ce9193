"""The command that the user typed, with other options, for messages that say what to run next."""

import sys
from collections.abc import Sequence

from torchsperm.io.shell import command_line

# The next run needs a folder of its own.
_FOLDER_OPTIONS = ("--out", "--resume")


def command_with(options: Sequence[str]) -> str:
    """The typed command, quoted for a shell, without --out and --resume and with `options`, a word each, added."""
    contradicted = {f"--no-{option[2:]}" for option in options if option.startswith("--")}
    kept, previous = [], ""
    for word in sys.argv[1:]:
        is_folder = previous in _FOLDER_OPTIONS and not word.startswith("--")
        if not is_folder and word.partition("=")[0] not in _FOLDER_OPTIONS and word not in contradicted:
            kept.append(word)
        previous = word
    return command_line(["torchsperm", *kept, *options])

"""Commands in messages, quoted so that the user can paste them into a shell."""

import re
import shlex
import sys
from collections.abc import Iterable

# Neither cmd.exe nor PowerShell gives these characters a meaning inside an argument.
_PLAIN_ON_WINDOWS = re.compile(r"[\w+=:./\\-]+")


def command_line(words: Iterable[object]) -> str:
    """Join a command, or some of its options, with the quotes that this platform's shell needs."""
    quote = _quote_for_windows if sys.platform == "win32" else shlex.quote
    return " ".join(quote(str(word)) for word in words)


def _quote_for_windows(word: str) -> str:
    """Use double quotes, the only kind that both cmd.exe and PowerShell know.

    `subprocess.list2cmdline` does not serve, since it leaves a shell's own characters bare, as in `R&D` or `pH<8`.
    No quoting that the two shells share keeps cmd.exe from expanding `%NAME%`, or PowerShell `$name`.
    """
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    # A backslash would escape a quote that follows it, the closing one too, unless it is doubled.
    escaped = re.sub(r'(\\+)(?="|\Z)', r"\1\1", word)
    escaped = escaped.replace('"', '""')
    return f'"{escaped}"'

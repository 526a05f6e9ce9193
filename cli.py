"""Launcher for a checkout: `python cli.py forward`. It uses the checkout's .venv when there is one."""

import importlib.util
import os
import sys
from pathlib import Path

if __name__ == "__main__":
    environment = Path(__file__).resolve().parent / ".venv"
    python = environment / "bin" / "python"
    if python.exists() and Path(sys.prefix).resolve() != environment.resolve():
        os.execv(python, [str(python), __file__, *sys.argv[1:]])
    if importlib.util.find_spec("torchsperm.data") is None:
        sys.exit("torchsperm is not set up yet: run `make setup` or `pip install -e .` first.")

    from torchsperm.commands import main

    main()

"""`torchsperm datasets`"""

import typer

from torchsperm.commands import datasets_check

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Bundled datasets, and checks of your own tables.")
app.command()(datasets_check.check)

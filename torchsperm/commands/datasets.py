"""`torchsperm datasets`"""

import textwrap
from typing import Any

import typer

from torchsperm.commands import datasets_check
from torchsperm.commands.shared import console, options
from torchsperm.inference.observations.datasets import CAPTIONS, DATASETS, dataset_entry

app = typer.Typer(rich_markup_mode=None)
app.command(cls=options.GroupedHelp)(datasets_check.check)

_KIND = "reported-summaries"


@app.callback(invoke_without_command=True)
def datasets(ctx: typer.Context, json: bool = options.JSON["json"][1]) -> None:
    """List the bundled datasets, or check how a table of your own is read."""
    if ctx.invoked_subcommand is not None:
        return
    entries: dict[str, dict[str, Any]] = {name: dataset_entry(name) | {"data_kind": _KIND} for name in DATASETS}
    if json:
        console.print_json({"datasets": entries, "caption": CAPTIONS[_KIND]})
        return
    for name, entry in entries.items():
        print(f"{name}: {entry['title']}\n{CAPTIONS[_KIND]}")
        rows = [(s["reported"], s["label"], f"{s['value']:g} ± {s['tolerance']:g}") for s in entry["statistic"]]
        console.print_table(("reported", "read as", "value ± 1 σ"), rows)
        about = {
            "Protocol": f"the preset {entry['preset']}. Fitted: {', '.join(entry['fit'])}.",
            "Source": entry["source"],
            "The points are in": entry["figures"],
            "The paper's estimates, for comparison only": entry["paper_estimates"],
        }
        print(*(textwrap.fill(f"{label}: {text}", 120) for label, text in about.items()), sep="\n", end="\n\n")
    print("Fit one with `torchsperm infer --dataset NAME`. Add `--data FILE` to fit your digitized points instead.")

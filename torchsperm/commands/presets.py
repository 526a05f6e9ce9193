"""`torchsperm presets`"""

from typing import Any

import typer

from torchsperm.commands.shared import console, options
from torchsperm.model.parameters import PARAMETERS
from torchsperm.model.presets import preset, preset_entries


@options.takes(options.JSON, name=(str | None, typer.Argument(None, help="Show only this preset.")))
def presets(flags: options.Flags) -> None:
    """List the species presets: every parameter with its unit and source."""
    described = {key: _describe(key) for key in ([flags["name"]] if flags["name"] else preset_entries())}
    if flags["json"]:
        console.print_json({"presets": described})
        return
    for key, entry in described.items():
        print(f"{key}: {entry['species']}")
        rows = [(label, f"{p['value']:g}", p["unit"], p["source"]) for label, p in entry["parameters"].items()]
        rows += [(label, "on" if on else "off", "", "default") for label, on in entry["switches"].items()]
        console.print_table(("name", "value", "unit", "source"), rows)
        print(f"Derived: r_max = {entry['r_max']:.5g} µm, net speed v_h = {entry['net_speed']:.4g} µm/s\n")
    print("Sources are sections of Lange & Friedrich 2021, PLoS Comput Biol 17(4): e1008826.")


def _describe(name: str) -> dict[str, Any]:
    scenario = preset(name)
    entry = preset_entries()[name]
    parameters = {
        key: {"unit": parameter.unit, **entry["parameters"][key]}
        for key, parameter in PARAMETERS.items()
        if key in entry["parameters"]
    }
    return entry | {"parameters": parameters, "r_max": scenario.r_max, "net_speed": scenario.net_speed}

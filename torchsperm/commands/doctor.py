"""`torchsperm doctor`"""

from typing import Any

import typer

from torchsperm.commands.shared import console, options
from torchsperm.io.safe_text import for_terminal
from torchsperm.sampling.settings import Execution


@options.takes(options.only(options.COMPUTING, "device", "scheduler"), options.JSON)
def doctor(flags: options.Flags) -> None:
    """Check that the simulator compiles and gives right numbers on the CPU, the GPU and each Dask worker."""
    execution = Execution(device="auto" if flags["device"] is None else flags["device"], client=flags["scheduler"])

    from torchsperm.studies.doctor import examine

    findings = examine(execution)
    if flags["json"]:
        console.print_json(findings)
    else:
        for machine in findings["machines"]:
            _print_machine(machine)
        for problem in findings["problems"]:
            print(for_terminal(f"Problem with {problem['where']}: {problem['problem']}\n  {problem['advice']}"))
        print("All is right." if findings["ok"] else f"Problems: {len(findings['problems'])}.")
    if not findings["ok"]:
        raise typer.Exit(1)


def _print_machine(machine: dict[str, Any]) -> None:
    compiler = machine["compiler"]
    cache = machine["cache"]
    rows = [
        ("versions", ", ".join(f"{name} {version}" for name, version in machine["versions"].items())),
        ("compiler", f"{compiler['path']}: {compiler['version']}" if compiler else "llvmlite cannot be loaded"),
        ("GPU", machine["gpu"] or "none in use"),
        ("threads", f"{machine['threads']}, on {machine['cores']} cores"),
        ("cache", f"{cache['path']}: {cache['bytes'] / 1e6:.1f} MB, {'' if cache['writable'] else 'not '}writable"),
    ]
    for run in machine["runs"]:
        rate = f", {run['steps_per_second'] / 1e6:.3g} million steps a second" if run["steps_per_second"] else ""
        rows.append((f"step on {run['device']}", f"{run['step']}{rate}. {run['why']}" if run["step"] else "failed"))
    print(for_terminal(f"On {machine['name']} ({machine['system']}):"))
    for label, text in rows:
        print(for_terminal(f"  {label:<14}{text}"))
    for run in machine["runs"]:
        if run["checks"]:
            print()
            header = (f"check on {run['device']}", "found", "expected", "tolerance", "result")
            console.print_table(header, map(_check_row, run["checks"]))
    print()


def _check_row(check: dict[str, Any]) -> list[str]:
    numbers = (f"{check[key]:.3g}" for key in ("found", "expected", "tolerance"))
    return [check["name"], *numbers, "right" if check["passed"] else "WRONG"]

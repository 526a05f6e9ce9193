"""Check the reported errors and the bias: `python benchmarks/accuracy.py scatter` and `... convergence`."""

import math

import numpy as np
import typer
from scipy import stats

import torchsperm as ts

app = typer.Typer(add_completion=False)
CASES = {
    "arbacia, 0.1/s": ts.preset("arbacia", shear_rate=0.1, corotation=False),
    "arbacia, 0.1/s, co-rotation": ts.preset("arbacia", shear_rate=0.1),
    "abalone, 4/s": ts.preset("abalone", shear_rate=4, corotation=False),
    "purpuratus, 40/s, co-rotation": ts.preset("purpuratus", shear_rate=40),
}
REFINEMENTS = {
    "half the step": {"step_scale": 0.5},
    "twice the resolution": {"field_resolution": 2},
    "tracers": {"field": "tracer"},
    "twice the tracers and resolution": {"field": "tracer", "field_resolution": 2},
}


@app.command()
def scatter(seeds: int = 30, rel_error: float = 0.05) -> None:
    """The scatter of P over seeds against the standard error that the runs report."""
    runs = [ts.simulate(CASES.values(), ts.Sampling(rel_error=rel_error, seed=seed)) for seed in range(seeds)]
    low, high = np.sqrt(stats.chi2.ppf([0.025, 0.975], seeds - 1) / (seeds - 1))
    print(f"With honest errors, 95 % of these ratios lie between {low:.2f} and {high:.2f}.")
    for name, results in zip(CASES, zip(*runs, strict=True), strict=True):
        p, se = np.array([(result.p, result.se) for result in results]).T
        ratio = p.std(ddof=1) / math.sqrt(np.mean(se**2))
        print(f"{name:32s} P = {p.mean():.4g} ± {p.std(ddof=1) / math.sqrt(seeds):.2g}   scatter / SE = {ratio:.2f}")


@app.command()
def convergence(rel_error: float = 0.015) -> None:
    """How P changes with finer numerics, as a percentage with its standard error."""
    for name, case in CASES.items():
        changes = {label: change for label, change in REFINEMENTS.items() if case.steers or "step_scale" in change}
        if case.steers and case.corotation:  # the field is the same as without
            changes = {"half the step": changes["half the step"]}
        base, *others = ts.simulate(
            [case, *(case.replace(**c) for c in changes.values())], ts.Sampling(rel_error=rel_error)
        )
        for label, other in zip(changes, others, strict=True):
            change, error = 100 * (other.p / base.p - 1), 100 * math.hypot(other.se, base.se) / base.p
            print(f"{name:32s}{label:34s}{change:+5.1f} ± {error:.1f} %", flush=True)


if __name__ == "__main__":
    app()

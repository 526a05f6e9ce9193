"""How often the still-water fit's intervals hold the truth, and how often it warns of a misfit that is not there.

Every series is synthetic. Usage: python benchmarks/still_water_calibration.py [SERIES]
"""

import sys

import numpy as np
import pandas as pd

from torchsperm.inference.still_water import fit_still_water
from torchsperm.tables import read_table

TRUTH = {"rate": 0.09, "plateau": 0.8}
RATIOS = np.array([1, 3, 10, 30, 100, 300.0])
EGGS = 100
# name: (replicates at each ratio, overdispersion, whether only their mean and SD are given)
DESIGNS = {
    "counts, 1 replicate, binomial": (1, 1e-9, False),
    "counts, 1 replicate, overdispersion 0.03": (1, 0.03, False),
    "counts, 4 replicates, overdispersion 0.03": (4, 0.03, False),
    "means and SD of 4 replicates, overdispersion 0.03": (4, 0.03, True),
}


def synthetic_series(replicates: int, overdispersion: float, as_means: bool, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x = RATIOS.repeat(replicates)
    mean = TRUTH["plateau"] * -np.expm1(-TRUTH["rate"] * x)
    shape = 1 / overdispersion - 1
    fertilized = rng.binomial(EGGS, rng.beta(shape * mean, shape * (1 - mean)))
    if not as_means:
        return pd.DataFrame({"sperm_per_egg": x, "fertilized": fertilized, "total": EGGS})
    return pd.Series(fertilized / EGGS).groupby(x).agg(fraction="mean", sd="std", n="size").rename_axis("sperm_per_egg")


def main(series: int) -> None:
    print(f"Of {series} synthetic series: rate covered, plateau covered, misfit warned")
    for name, design in DESIGNS.items():
        fits = [fit_still_water(read_table(synthetic_series(*design, seed)), plateau=True) for seed in range(series)]
        covered = [
            sum(fit.parameters[key].low <= truth <= fit.parameters[key].high for fit in fits)
            for key, truth in TRUTH.items()
        ]
        print(name, *covered, sum(fit.misfit.found for fit in fits), sep="\t", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)

"""Fertilization kinetics: from encounters of one sperm to the fraction of fertilized eggs."""

import torch
from torch import Tensor


def fertilization_probability(
    p_encounter: Tensor | float, p_f: Tensor | float, sperm_per_egg: Tensor | float
) -> Tensor:
    """P_fert = 1 − exp(−p_f·P·ρ_sperm/ρ_egg), differentiable in every argument."""
    return -torch.expm1(-torch.as_tensor(p_f * p_encounter * sperm_per_egg, dtype=torch.float64))

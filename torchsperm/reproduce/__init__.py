"""Redraw the paper's computed figures, and compare the numbers that its text states with ours."""

from torchsperm.reproduce.catalogue import FIGURES, reproduce_figure

__all__ = ["FIGURES", "reproduce_figure"]

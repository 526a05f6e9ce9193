"""Fit fertilization experiments, in still water and in flow."""

import lazy_loader

# The names in __init__.pyi load on first use, so that quick commands do not import torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

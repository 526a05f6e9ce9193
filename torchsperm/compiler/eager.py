"""A step that torch runs operation by operation. It is slow, takes any code, and is the compiler's yardstick."""

import threading
from concurrent.futures import CancelledError
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsperm.compiler.processor import ENDLESS
from torchsperm.compiler.tracing import Step
from torchsperm.numerics.threads import torch_threads

# Batches are padded to a multiple of this. No cell then falls to the end of a loop in torch, which rounds differently.
_PADDING = 32
_CELLS_A_THREAD = 4096  # their numbers fit in a core's cache
_FEWEST_A_THREAD = 96  # with fewer cells, starting a thread costs more than it saves
_REFILL_BELOW = 0.75  # of a batch; gathering a new one costs about as much as a step


@dataclass(frozen=True)
class EagerStep:
    """`why` says why the step is not compiled."""

    step: Step
    ending: int
    why: str = ""
    way = "eager"
    device = "cpu"

    def advance(
        self,
        state: Tensor,
        rows: Tensor,
        tables: list[Tensor],
        steps: int = ENDLESS,
        threads: int = 1,
        stop: threading.Event | None = None,
    ) -> None:
        """See `Kernel`. Cells that are done leave the batch, and waiting ones take their places."""
        left = torch.where(state[self.ending] == 0, steps, 0)
        while len(batch := left.nonzero()[: _CELLS_A_THREAD * threads, 0]):
            count = len(batch)
            padded = torch.cat([batch, batch[-1:].expand(-count % _PADDING)])
            block = state[:, padded]
            block_rows = rows[:, padded]
            fewest = _REFILL_BELOW * count if count > _PADDING else 0
            most_steps = int(left[batch].min())
            taken = 0
            with torch_threads(max(1, min(threads, count // _FEWEST_A_THREAD))):
                while taken < most_steps and int((block[self.ending, :count] == 0).sum()) > fewest:
                    if stop and stop.is_set():
                        raise CancelledError
                    block = self.step(block, block_rows, tables)
                    taken += 1
            state[:, batch] = block[:, :count]
            left[batch] = torch.where(block[self.ending, :count] == 0, left[batch] - taken, 0)

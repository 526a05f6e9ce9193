"""Keep response surfaces between runs. A cache that is damaged, outdated or unwritable costs only time."""

import contextlib
import dataclasses
import hashlib
import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from torchsperm import version
from torchsperm.cache import cache_folder
from torchsperm.inference.surface.plan import Plan, count_nodes, refuse_if_too_large
from torchsperm.inference.surface.response import AXES, Surface
from torchsperm.inference.surface.runs import simulate_surface
from torchsperm.io.files import write_text
from torchsperm.model.scenario import Scenario
from torchsperm.sampling.settings import Execution, Sampling

# Raise this when the stored form changes, or the way in which nodes are checked and refined.
SURFACE_FORMAT = 1
# The plan sets the first five, and the others act only after the encounter.
_NOT_IN_THE_KEY = (*AXES, "chemotaxis", "p_f", "a", "sperm_density")

logger = logging.getLogger(__name__)


def obtain_surface(scenario: Scenario, plan: Plan, sampling: Sampling, execution: Execution) -> Surface:
    """The surface from the cache, or else simulated and stored there."""
    refuse_if_too_large(plan)
    if callable(scenario.field) or callable(scenario.flow):  # a function's name does not say what it computes
        return simulate_surface(scenario, plan, sampling, execution)

    key = {
        "format": SURFACE_FORMAT,
        "numerics": version.NUMERICS_REVISION,
        "scenario": {name: value for name, value in scenario.as_dict().items() if name not in _NOT_IN_THE_KEY},
        "sampling": dataclasses.asdict(sampling),
        "plan": [[steers, [dataclasses.asdict(axis) for axis in axes]] for steers, axes in plan.items()],
    }
    path = cache_folder("surfaces") / f"{_digest(key)[:32]}.json"
    if surface := _read(path, key):
        return surface
    with _sole_writer(path):
        if surface := _read(path, key):
            return surface
        reason = "The cached response surface is damaged" if _is_there(path) else "No response surface is cached yet"
        logger.info("%s. Simulating %d condition(s); later fits reuse them.", reason, count_nodes(plan))
        surface = simulate_surface(scenario, plan, sampling, execution)
        content = {"key": key, "surface": surface.as_dict()}
        try:
            write_text(path, json.dumps(content | {"sha256": _digest(content)}))
        except OSError as error:
            logger.info("Cannot cache the response surface in %s (%s).", path.parent, error.strerror)
    return surface


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _is_there(path: Path) -> bool:
    with contextlib.suppress(OSError):
        return path.exists()
    return False


def _read(path: Path, key: dict[str, Any]) -> Surface | None:
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_text("utf-8"))
        if stored["sha256"] == _digest({"key": key, "surface": stored["surface"]}):
            return Surface.from_dict(stored["surface"])
    return None


@contextlib.contextmanager
def _sole_writer(path: Path) -> Iterator[None]:
    """Wait for another run that is simulating the same surface. Where locks do not work, both simulate it."""
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(path.with_suffix(".lock"))
            try:
                held.enter_context(lock.acquire(timeout=0))
            except filelock.Timeout:
                logger.info("Another run is simulating the same response surface. Waiting for it.")
                held.enter_context(lock.acquire())
        yield

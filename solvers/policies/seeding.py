"""Seeding the global generators of Python, NumPy and torch, from which users' code draws."""

import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

import numpy as np


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed the global generators, from which models and wrappers draw, and then put them back."""
    torch = sys.modules.get("torch")  # loaded, if the policy uses it
    with ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if torch is not None:
            undo.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
        yield


def seed_process(seed: int) -> None:
    """Seed the global generators for good. If torch has not been imported yet, it is seeded when it is."""
    random.seed(seed)
    np.random.seed(seed % 2**32)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)
    else:
        sys.meta_path.insert(0, _SeedsTorch(seed))


class _SeedsTorch(MetaPathFinder):
    def __init__(self, seed: int) -> None:
        self._seed = seed

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == "torch" else None
        if spec is None or spec.loader is None:
            return None
        run_module = spec.loader.exec_module

        def run_and_seed(torch: ModuleType) -> None:
            run_module(torch)
            torch.default_generator.manual_seed(self._seed)

        vars(spec.loader)["exec_module"] = run_and_seed
        return spec

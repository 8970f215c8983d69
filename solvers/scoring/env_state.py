"""Running a user's own env, and leaving it as it was.

The real layers are run, not copies: a wrapper's function or a policy may refer to them.
"""

import random
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType

import numpy as np

from massive_mimo_env.simulation.recording import Slots
from massive_mimo_env.targets import call_each
from solvers.scoring.layers import WrapperStack
from solvers.scoring.reach import Reach
from solvers.scoring.saved_state import SavedState


@contextmanager
def preserved_env_state(stack: WrapperStack, rng: np.random.Generator) -> Iterator[Callable[[], list[Slots | None]]]:
    """Lend a user's env to an evaluation. It yields a function that returns the slots taken since its last call.

    Afterwards the envs are where they were, and so is the plain data of the wrappers in this process.
    """
    with ExitStack() as undo:
        undo.enter_context(SavedState(Reach(*stack.layers, outside=stack.base_envs)))
        for normaliser in stack.normalisers:
            normaliser.training &= getattr(normaliser.obs_rms, "count", 1) < 1
        for base_env in stack.base_envs:
            base_env.begin_evaluation(int(rng.integers(2**62)))
            undo.callback(base_env.end_evaluation)
        for envs in stack.remotes:
            call_each(envs, "begin_evaluation", None)
            undo.callback(_end_in_workers, envs)
        yield lambda: [
            *(base_env.take_evaluated_slots() for base_env in stack.base_envs),
            *(slots for envs in stack.remotes for slots in call_each(envs, "take_evaluated_slots")),
        ]


def _end_in_workers(envs: object) -> None:
    with suppress(Exception) if sys.exception() else nullcontext():  # a dead worker must not hide why it died
        call_each(envs, "end_evaluation")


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

"""Running a user's own env, and leaving it as it was.

The real layers are run, not copies: a wrapper's function or a policy may refer to them.
"""

import copy
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import numpy as np

from massive_mimo_env.base_env import BaseEnv
from massive_mimo_env.simulation.recording import Slots
from solvers.scoring.layers import WrapperStack
from solvers.utils.targets import call_each

_HELPERS = ("RunningMeanStd", "StackedObservations")  # in which the libraries' wrappers keep their state


@contextmanager
def preserved_env_state(stack: WrapperStack, rng: np.random.Generator) -> Iterator[Callable[[], list[Slots | None]]]:
    """Lend a user's env to an evaluation. It yields a function that returns the slots taken since its last call.

    Afterwards the envs are where they were, and so are the plain attributes of the wrappers in this process.
    """
    with ExitStack() as undo:
        for layer in stack.layers:
            if not isinstance(layer, BaseEnv):
                _remember(layer, undo)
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


def _remember(thing: object, undo: ExitStack) -> None:
    """Put its attributes back later. Containers are refilled in place, since others may hold them too."""
    own = vars(thing)
    undo.callback(_refill, own, dict(own))
    for value in own.values():
        for part in (value, *(value.values() if isinstance(value, dict) else ())):
            if isinstance(part, list | deque | dict) or (isinstance(part, np.ndarray) and part.flags.writeable):
                undo.callback(_refill, part, copy.copy(part))
            elif isinstance(part, np.random.Generator):
                undo.callback(setattr, part.bit_generator, "state", part.bit_generator.state)
            elif type(part).__name__ in _HELPERS:
                _remember(part, undo)


def _refill(container: np.ndarray | list | deque | dict, content: Any) -> None:
    if isinstance(container, np.ndarray):
        container[...] = content
        return
    container.clear()
    if isinstance(container, dict):
        container.update(content)
    else:
        container.extend(content)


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

"""Playing a user's own env, and leaving it as it was.

The real layers are played, not copies: a wrapper's function or a policy may refer to them.
"""

import copy
import random
import sys
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import numpy as np

from massive_mimo_env.face import Uplink
from massive_mimo_env.simulation.recording import Slots
from solvers.basics.targets import call_each
from solvers.scoring.layers import Stack

_HELPERS = ("RunningMeanStd", "StackedObservations")  # in which the libraries' wrappers keep their state


@contextmanager
def rehearsal(stack: Stack, rng: np.random.Generator) -> Iterator[Callable[[], list[Slots | None]]]:
    """Yields a function that returns what has reached the envs since its last call.

    Afterwards the envs are where they were, and so are the plain attributes of the wrappers in this process.
    """
    with ExitStack() as undo:
        for layer in stack.layers:
            if not isinstance(layer, Uplink):
                _remember(layer, undo)
        for normaliser in stack.normalisers:
            normaliser.training &= getattr(normaliser.obs_rms, "count", 1) < 1
        for face in stack.faces:
            face.begin_rehearsal(int(rng.integers(2**62)))
            undo.callback(face.end_rehearsal)
        for envs in stack.remotes:
            call_each(envs, "begin_rehearsal", None)
            undo.callback(_end_in_workers, envs)
        yield lambda: [
            *(face.rehearsed_slots() for face in stack.faces),
            *(slots for envs in stack.remotes for slots in call_each(envs, "rehearsed_slots")),
        ]


def _end_in_workers(envs: Any) -> None:
    with suppress(Exception) if sys.exception() else nullcontext():  # a dead worker must not hide why it died
        call_each(envs, "end_rehearsal")


def _remember(thing: Any, undo: ExitStack) -> None:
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


def _refill(container: Any, content: Any) -> None:
    if isinstance(container, np.ndarray):
        container[...] = content
        return
    container.clear()
    (container.update if isinstance(container, dict) else container.extend)(content)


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

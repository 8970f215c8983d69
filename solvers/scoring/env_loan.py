"""Running a user's own env, and leaving it as it was.

The real layers are run, not copies: a wrapper's function or a policy may refer to them.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress

import numpy as np

from massive_mimo_env.simulation.recording import Slots
from massive_mimo_env.targets import call_each
from solvers.scoring.layers import WrapperStack
from solvers.user_code.reach import Reach
from solvers.user_code.saved_state import SavedState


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

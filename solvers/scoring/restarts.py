"""Independent runs of a policy whose answers depend on a state.

Each run starts from the state in which the policy was given, with new seeds for its random generators. That state is
put back into the user's own object, or else the user's function builds a new one. A policy that is never restarted is
never written to.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Self

import numpy as np

from solvers.policies.adapters import OneAtATime, PolicyAdapter
from solvers.policies.conversion import PolicyLike, builds_a_policy
from solvers.user_code.reach import Reach, is_iterator, is_torch_module
from solvers.user_code.saved_state import SavedState, fingerprint, reseed


class Restarts:
    """Gives a policy's adapter again and again, each time as it was at first. Use it as a context manager.

    On leaving, a policy that was restarted is put back once more, with the layers of its env.

    Args:
        policy: The user's policy.
        adapter: The policy's first adapter.
        make_adapter: Gives a new adapter: of the same object or, if the user's function builds one, of a new object.
        layers: The wrappers and envs that the policy is scored in.

    Attributes:
        adapter: The latest adapter. Earlier ones are void.
        builds: Whether the user gave a function that builds the policy.
        networks: The torch modules that the policy can reach.
    """

    def __init__(
        self,
        policy: PolicyLike,
        adapter: PolicyAdapter,
        make_adapter: Callable[[], PolicyAdapter],
        layers: Sequence[object],
    ) -> None:
        self.adapter = adapter
        self.builds = builds_a_policy(policy)
        self._policy = policy
        self._make_adapter = make_adapter
        self._layers = layers
        self._one_at_a_time = False
        self._was_restarted = False
        may_need_restarts = adapter.outlasts_episodes() is not False
        reach = self._reach() if may_need_restarts else Reach()
        self._state = SavedState(reach)
        self.networks = [thing for thing, _ in reach.things if is_torch_module(thing)]
        self._env_state = SavedState(Reach(*layers) if may_need_restarts else Reach())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._was_restarted:
            self._state.restore()
            self._env_state.restore()

    def _reach(self) -> Reach:
        return Reach(self._policy, self.adapter, outside=self._layers)

    def restarted(self, rng: np.random.Generator | None = None) -> PolicyAdapter:
        """The policy in its first state. With `rng`, its random generators get new seeds."""
        self._was_restarted = True
        self._state.restore()
        self.adapter = self._make_adapter()
        if self._one_at_a_time:
            self.adapter = OneAtATime(self.adapter)
        if rng is not None:
            reseed(self._reach(), rng)
        return self.adapter

    @contextmanager
    def briefly_as_at_first(self) -> Iterator[None]:
        """Take the policy back to its first state, and then forward again. Whatever it appends to keeps all entries."""
        present = SavedState(self._reach())
        self._state.restore(keep_additions=True)
        try:
            yield
        finally:
            present.restore(keep_additions=True)

    def ask_one_at_a_time(self) -> None:
        """From the next restart on, never show the policy more than one observation in a call."""
        self._one_at_a_time = True

    def fingerprint(self) -> bytes:
        """A checksum of the policy's present state, as far as that can be seen."""
        return fingerprint(self._reach())

    def unknown_classes(self, iterators_only: bool = False) -> list[str]:
        """The names of the classes whose objects the policy reaches, and whose state cannot be put back."""
        unknown = self._reach().unknown
        return sorted({type(thing).__name__ for thing in unknown if is_iterator(thing) or not iterators_only})

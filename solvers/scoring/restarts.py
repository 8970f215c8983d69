"""Independent runs of a policy whose state outlasts episodes.

Each run starts from the state in which the policy was given, with new seeds for its random generators. That state is
put back into the user's own object, or else the user's function builds a new one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from solvers.policies.adapters import PolicyAdapter
from solvers.scoring.reach import Reach, is_iterator
from solvers.scoring.saved_state import SavedState, fingerprint, reseed


class Restarts(NamedTuple):
    """Gives a policy's adapter again and again, each time as it was at first."""

    make_adapter: Callable[[], PolicyAdapter]
    """Gives a new adapter: of the same object or, if `builds`, of a new one."""
    state: SavedState
    """The first state of all that the policy can reach."""
    reach_of: Callable[[PolicyAdapter], Reach]
    builds: bool
    """Whether the user gave a function that builds the policy."""

    def restarted(self, rng: np.random.Generator | None = None) -> PolicyAdapter:
        """The policy in its first state. With `rng`, its random generators get new seeds. Earlier adapters are void."""
        self.state.restore()
        adapter = self.make_adapter()
        if rng is not None:
            reseed(self.reach_of(adapter), rng)
        return adapter

    def fingerprint(self, adapter: PolicyAdapter) -> bytes:
        """A checksum of an adapter's present state, as far as that can be seen."""
        return fingerprint(self.reach_of(adapter))

    def unknown_classes(self, adapter: PolicyAdapter, iterators_only: bool = False) -> list[str]:
        """The names of the classes whose objects an adapter reaches, and whose state cannot be put back."""
        unknown = self.reach_of(adapter).unknown
        return sorted({type(thing).__name__ for thing in unknown if is_iterator(thing) or not iterators_only})

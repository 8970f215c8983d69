"""`AscentPolicy`: the policy that maximises the sum of the users' slot values in each slot."""

import numpy as np
from typing_extensions import override

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.objectives import objective_of
from massive_mimo_env.state import links_of, queues_of
from solvers.optimum.large_queues import ascent
from solvers.optimum.large_queues.values import UserValues
from solvers.optimum.threads import map_in_threads
from solvers.policies.base import Policy

_RESTARTED_USERS = 6  # up to so many, it also climbs from each user transmitting alone
_PIECE_LINKS = 2**14


def typical_power_mw(scenario: Scenario) -> float:
    """A good power to start from. The EE is highest at about half the circuit power, and a rate at full power."""
    wanted = scenario.circuit_powers_mw.mean() / 2 if objective_of(scenario).counts_power else np.inf
    return float(np.clip(wanted, scenario.lowest_power_on_mw, scenario.powers_mw[-1]))


class AscentPolicy(Policy):
    """Chooses each slot's levels by coordinate ascent. On a channel with bins, it takes each link's mean gain.

    Args:
        task: What the policy is for. It must have queues.
        values: What to maximise.
        selfish: Let each user ignore the interference that it causes.
    """

    def __init__(self, task: Task, values: UserValues, selfish: bool = False) -> None:
        super().__init__(task)
        self.values = values
        self.selfish = selfish
        scenario = task.scenario
        self._model = task.model
        middle = int(scenario.powers_mw.searchsorted(typical_power_mw(scenario)))
        self._starts = np.full((1, scenario.users), middle)
        if 1 < scenario.users <= _RESTARTED_USERS and not selfish:
            self._starts = np.vstack([self._starts, middle * np.eye(scenario.users, dtype=np.int64)])

    def known_gains(self, observations: Observations) -> Floats:
        """The gains on which it acts, shape (n, users, links per user), over the noise and per mW."""
        return self._model.mean_gains(links_of(self.scenario, observations))

    def decide(self, observations: Observations) -> Ints:
        """As `act`, on the calling thread alone."""
        queues = queues_of(self.scenario, observations).astype(np.int64)
        return self.levels_for(self.known_gains(observations), queues)

    def levels_for(self, gains: Floats, queues: Ints) -> Ints:
        """As `decide`, from its `known_gains` and the queue lengths."""
        network = self._model
        return ascent.choose_levels(
            gains, queues, network.transmitters, network.powers_mw, self.values, self._starts, self.selfish
        )

    @override
    def act(self, observations: Observations, rng: np.random.Generator | None = None) -> Ints:
        size = max(1, _PIECE_LINKS // self.scenario.links)
        if len(observations) <= size:
            return self.decide(observations)
        pieces = [observations[first : first + size] for first in range(0, len(observations), size)]
        return np.concatenate(map_in_threads(self.decide, pieces, "Deciding"))

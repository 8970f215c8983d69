"""Queues on a block channel with few fadings, solved exactly over all joint queue states."""

import itertools
from functools import reduce

import numpy as np
from scipy.stats import poisson

from massive_mimo_env import Scenario, Task
from massive_mimo_env.simulation.block import BlockChannel
from massive_mimo_env.simulation.channels import CHANNELS

FADES = 40


class FewFades(BlockChannel):
    """Each slot has one of `FADES` fixed fadings, all equally likely."""

    def all_fadings(self):
        return super().draw_fading(np.random.default_rng(7), (FADES,))

    def draw_fading(self, rng, batch):
        if not hasattr(self, "fadings"):
            self.fadings = self.all_fadings()
        return self.fadings[rng.integers(FADES, size=batch)].copy()

    @staticmethod
    def follows_model(scenario):
        return True


def random_network(seed):
    """Two or three users, from weak to strong interference, and multipliers for their rates and delays."""
    CHANNELS["few-fades"] = FewFades
    rng, users = np.random.default_rng(seed), 2 + seed % 2
    gains_db = -104 - rng.uniform(0, 14) * (1 - np.eye(users)) + rng.normal(0, 2, (users, users))
    gains_db = np.minimum(gains_db, gains_db.diagonal())  # no user is stronger at another station
    loads = rng.uniform(1.5, 3, users)
    scenario = Scenario(
        cells=users,
        gains_db=gains_db[..., None],
        antennas=8,
        power_levels=5,
        min_power_mw=0.3,
        max_power_mw=30,
        load=loads,
        packet_size=loads * rng.uniform(0.8, 1.5, users),
        buffer_packets=7 - 2 * (users - 1),
        min_rate=1,
        max_delay_slots=2,
    )
    return Task(scenario, "few-fades"), np.append(rng.uniform(0, 0.03, users), rng.uniform(0.003, 0.03, users))


class DenseTraffic:
    """Arrays are by fading, joint queue state and joint action."""

    def __init__(self, task, multipliers):
        scenario = task.scenario
        users, width, sizes = scenario.users, scenario.buffer_packets + 1, np.array(scenario.packet_size)
        channel = FewFades(scenario, (FADES,))
        channel.draw_fading = lambda rng, batch: channel.all_fadings()
        channel.reset(None)
        self.queues = np.array(list(itertools.product(range(width), repeat=users)))
        self.actions = np.array(list(itertools.product(range(scenario.power_levels), repeat=users)))
        self.observations = np.array(
            [[*links, *queues] for links in channel.observations for queues in self.queues], np.float32
        )
        gains, powers = (
            10 ** channel.observations.astype(float).reshape(FADES, users, users),
            scenario.powers_mw[self.actions],
        )
        others = np.array([np.delete(powers, user, axis=1) for user in range(users)])
        rates = np.log2(1 + gains[:, None, :, 0] * powers / (1 + np.einsum("fuv,uav->fau", gains[..., 1:], others)))
        self.sent = np.minimum((rates / sizes)[:, None], self.queues[:, None])
        of_rates, of_delays = np.split(multipliers, 2)
        waiting = self.queues[:, None] - scenario.max_delay_slots * self.sent
        self.rewards = (
            (self.sent * sizes / (powers + 10)).sum(axis=-1)
            + (self.sent * sizes - scenario.min_rate) @ of_rates
            - waiting @ of_delays
        )
        arrivals = np.zeros((users, width, width))
        for user, backlog, count in itertools.product(range(users), range(width), range(60)):
            arrivals[user, backlog, min(backlog + count, width - 1)] += poisson.pmf(
                count, scenario.load[user] / sizes[user]
            )
        self.arrivals, self.width = reduce(np.kron, arrivals), width

    def _roundings(self, sent, queues):
        """Each way to round the packets sent: its probability, and the joint backlog that it leaves."""
        for ups in itertools.product([0, 1], repeat=sent.shape[-1]):
            backlogs = np.maximum(queues - sent.astype(int) - ups, 0)
            yield (
                np.where(ups, sent % 1, 1 - sent % 1).prod(axis=-1),
                backlogs @ self.width ** np.arange(len(ups))[::-1],
            )

    def solve(self, choices):
        """The long-run Lagrangian and the relative values, for an action by fading and queue state."""
        states = len(self.queues)
        sent = np.take_along_axis(self.sent, choices[..., None, None], axis=2)[:, :, 0]
        service = np.zeros((states, states))
        for probability, backlog in self._roundings(sent, self.queues):
            np.add.at(service, (np.arange(states), backlog), probability / FADES)
        matrix = np.eye(states) - service @ self.arrivals
        matrix[:, 0] = 1
        solution = np.linalg.solve(
            matrix, np.take_along_axis(self.rewards, choices[..., None], axis=2).mean(axis=(0, 2))
        )
        return solution[0], np.append(0, solution[1:])

    def value(self, policy):
        levels = policy.act(self.observations)
        return self.solve(np.ravel_multi_index(levels.T, self.actions.max(axis=0) + 1).reshape(FADES, -1))[0]

    def best_constant(self):
        return max(self.solve(np.full(self.rewards.shape[:2], action))[0] for action in range(len(self.actions)))

    def optimum(self):
        """By value iteration, until its lower and its upper bound meet."""
        roundings, values = list(self._roundings(self.sent, self.queues[:, None])), np.zeros(len(self.queues))
        while True:
            after = self.arrivals @ values
            action_values = self.rewards + sum(probability * after[backlog] for probability, backlog in roundings)
            increase = action_values.max(axis=2).mean(axis=0) - values
            if np.ptp(increase) < 1e-9:
                return increase.max()
            values = self.solve(action_values.argmax(axis=2))[1]  # it jumps to the greedy policy's own values

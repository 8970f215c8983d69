"""A plain, dense solution of small scenarios with queues. It shares only the links' model with the solvers."""

from functools import reduce
from itertools import product

import numpy as np
from dense import Dense
from scipy.optimize import linprog
from scipy.stats import poisson


class DenseQueues:
    """`moves` is (states, actions, states). `figures` is (states, actions, [EE, U rates, U queue lengths])."""

    def __init__(self, scenario):
        self.scenario, links, users = scenario, Dense(scenario), scenario.users
        lengths = list(product(range(scenario.buffer_packets + 1), repeat=users))
        circuit = np.repeat(np.full(scenario.cells, scenario.circuit_power_mw), scenario.users_per_cell)
        moves, figures = [], []
        for link, queues, action in product(range(len(links.states)), lengths, range(len(links.actions))):
            each = [self._queue(user, queues[user], links.rates[link, action, user]) for user in range(users)]
            rates = scenario.packet_size * np.array([sent for sent, _ in each])
            moves.append(reduce(np.kron, [links.moves[link], *(law for _, law in each)]))
            figures.append([(rates / (scenario.powers_mw[links.actions[action]] + circuit)).sum(), *rates, *queues])
        shape = (scenario.state_count, scenario.action_count, -1)
        self.moves, self.figures = np.reshape(moves, shape), np.reshape(figures, shape)
        self.states = np.array([[*bins, *queues] for bins in links.states for queues in lengths])
        self.chances = links.chances

    def _queue(self, user, length, rate):
        """The mean packets sent, and the law of the next length."""
        scenario = self.scenario
        if not hasattr(self, "_arrivals"):
            self._arrivals = poisson.pmf(np.arange(80), scenario.loads[:, None] / scenario.packet_size)
        whole, rest = divmod(rate / scenario.packet_size, 1)
        mean, law = 0, np.zeros(scenario.buffer_packets + 1)
        for packets, chance in ((int(whole), 1 - rest), (int(whole) + 1, rest)):
            sent = min(length, packets)
            mean += chance * sent
            np.add.at(law, np.minimum(length - sent + np.arange(80), len(law) - 1), chance * self._arrivals[user])
        return mean, law

    def long_run(self, chances):
        """The figures for probabilities of shape (states, actions)."""
        step = np.einsum("sa,sat->st", chances, self.moves)
        law = np.linalg.solve((np.eye(len(step)) - step + 1).T, np.ones(len(step)))
        return np.einsum("s,sa,saf->f", law, chances, self.figures)

    def optimum(self, min_rate, max_delay):
        """The best EE, or `None` if the limits cannot be met."""
        users, (states, actions, _) = self.scenario.users, self.figures.shape
        efficiency, rates, queues = np.split(self.figures.reshape(states * actions, -1).T, [1, 1 + users])
        rows = np.full(users, min_rate)[:, None] - rates
        if max_delay is not None:
            rows = np.vstack([rows, queues - np.full(users, max_delay)[:, None] * rates / self.scenario.packet_size])
        balance = np.repeat(np.eye(states), actions, axis=1) - self.moves.reshape(-1, states).T
        balance[0] = 1  # one balance row follows from the others
        tight = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
        sides = (0 * rows[:, 0], 1e2 * balance, 1e5 * np.eye(states)[0])
        found = linprog(-1e2 * efficiency[0], 1e2 * rows, *sides, options=tight)
        if found.status == 4:  # undecided, as on some processors: then the least miss of the limits must be positive
            with_miss = np.column_stack([1e2 * rows, -np.ones(len(rows))])
            miss = np.eye(with_miss.shape[1])[-1]
            least = linprog(miss, with_miss, sides[0], np.column_stack([sides[1], np.zeros(states)]), sides[2])
            assert least.status == 0 and least.fun > 1e-3, found.message
            return None
        assert found.status in (0, 2), found.message
        return -found.fun / 1e5 if found.status == 0 else None

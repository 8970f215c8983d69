"""The long run of a queue policy by textbook GTH elimination. It shares only the links' model with the solvers."""

from functools import reduce
from itertools import product

import numpy as np
from dense import Dense
from scipy.stats import poisson


def gth(matrix):
    """The stationary distribution of an irreducible chain, one state at a time and with no subtraction."""
    matrix = np.array(matrix, dtype=float)
    for last in range(len(matrix) - 1, 0, -1):
        matrix[:last, last] /= matrix[last, :last].sum()
        matrix[:last, :last] += np.outer(matrix[:last, last], matrix[last, :last])
    weights = np.ones(len(matrix))
    for state in range(1, len(matrix)):
        weights[state] = weights[:state] @ matrix[:state, state]
    return weights / weights.sum()


def long_run(scenario, policy):
    """The EE, rates and delays of a `TablePolicy`, or of a function from a batch of states to a batch of levels."""
    links, users = Dense(scenario), scenario.users
    states = list(product(range(len(links.states)), product(range(scenario.buffer_packets + 1), repeat=users)))
    if callable(policy):
        levels = policy(np.array([[*links.states[link], *queues] for link, queues in states]))
        mixes = [{action: 1.0} for action in np.ravel_multi_index(levels.T, [scenario.power_levels] * users)]
    else:
        mixes = [policy.randomised.get(state, {action: 1.0}) for state, action in enumerate(policy.actions)]
    counts = np.arange(scenario.buffer_packets + 1)
    means = scenario.loads[:, None] / scenario.packet_size
    arrivals = poisson.pmf(counts, means), poisson.sf(counts - 1, means)
    rows = np.array(
        [
            sum(chance * _slot(scenario, links, arrivals, link, queues, action) for action, chance in mix.items())
            for (link, queues), mix in zip(states, mixes, strict=True)
        ]
    )
    moves, figures = np.hsplit(rows, [len(states)])
    efficiency, sent, queues = np.split(gth(moves) @ figures, [1, 1 + users])
    return np.concatenate([efficiency, scenario.packet_size * sent, queues / sent])


def _slot(scenario, links, arrivals, link, queues, action):
    """The distribution of the next state, then the EE, the packets sent and the queue lengths."""
    room, size = scenario.buffer_packets, scenario.packet_size
    exactly, at_least = arrivals
    following, sent = np.zeros((scenario.users, room + 1)), np.zeros(scenario.users)
    for user, queue in enumerate(queues):
        whole, rest = divmod(links.rates[link, action, user] / size, 1)
        for packets, chance in ((int(whole), 1 - rest), (int(whole) + 1, rest)):
            left = max(queue - packets, 0)
            sent[user] += chance * (queue - left)
            following[user, left:room] += chance * exactly[user, : room - left]
            following[user, room] += chance * at_least[user, room - left]
    efficiency = (size * sent / (scenario.powers_mw[links.actions[action]] + scenario.circuit_power_mw)).sum()
    return np.concatenate([reduce(np.kron, [links.moves[link], *following]), [efficiency], sent, queues])
